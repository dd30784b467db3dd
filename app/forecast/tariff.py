"""Converts posted prices into what the site pays and earns."""

from datetime import time
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from app.forecast.calendar import local_slots, weekday
from app.model.arrays import Bools, Floats, Ints
from app.model.pricing.tariffs import Hours, Tariff, Weekday
from app.model.public_holidays import public_holidays
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, SLOT_S

_SUNDAY = get_args(Weekday).index("sun")


def retail_prices(site: Site, first_slot: int, posted: Floats) -> Floats:
    """Apply time-of-use prices, fees and tax to one posted price per slot; NaN where unknown."""
    tariff = site.tariff
    if tariff.periods:
        by_time = time_of_use(site, first_slot, posted.shape[-1])
        if tariff.adds_to_spot:
            posted = posted + np.nan_to_num(by_time)
        else:
            posted = np.where(np.isnan(by_time), posted, by_time)
    if tariff.fee_per_mwh or tariff.tax_percent:
        return (posted + tariff.fee_per_mwh) * (1 + tariff.tax_percent / 100)
    return posted


def export_prices(site: Site, posted: Floats) -> Floats:
    """Return what exported power earns in each slot. An unknown posted price counts as zero."""
    tariff = site.tariff
    return tariff.export_price_per_mwh + tariff.export_at_spot * np.nan_to_num(posted)


def time_of_use(site: Site, first_slot: int, count: int) -> Floats:
    """Return each slot's time-of-use price; NaN where no period of the tariff applies."""
    calendar = _Calendar(site.tariff, local_slots(site.timezone, first_slot, count))
    prices = np.full(count, np.nan)
    for period in reversed(site.tariff.periods):
        prices[calendar.within(period)] = period.price_per_mwh
    return prices


def within(site: Site, hours: Hours, local: Ints) -> Bools:
    """Mark the local slots that lie within `hours`."""
    return _Calendar(site.tariff, local).within(hours)


class _Calendar:
    def __init__(self, tariff: Tariff, local: Ints) -> None:
        dates = (local // DAY_SLOTS).astype("datetime64[D]")
        self._month = dates.astype("datetime64[M]").astype(int) % 12 + 1
        self._weekday, self._clock_s = weekday(local), local % DAY_SLOTS * SLOT_S
        if len(local) and (tariff.holidays or tariff.holiday_country):
            years = range(dates.min().item().year, dates.max().item().year + 1)
            self._weekday[np.isin(dates, _holidays(tariff, years))] = _SUNDAY

    def within(self, hours: Hours) -> Bools:
        start_s, end_s = _seconds(hours.start), _seconds(hours.end)
        after, before = self._clock_s >= start_s, self._clock_s < end_s
        applies: Bools = after & before if start_s < end_s else after | before
        if hours.months:
            applies &= np.array([n in hours.months for n in range(13)])[self._month]
        if hours.weekdays:
            applies &= np.array([day in hours.weekdays for day in get_args(Weekday)])[self._weekday]
        return applies


def _holidays(tariff: Tariff, years: range) -> NDArray[np.datetime64]:
    code = tariff.holiday_country
    public = [day for year in years for day in public_holidays(code, year)] if code else []
    return np.array([*tariff.holidays, *public], "datetime64[D]")


def _seconds(clock: time) -> int:
    return clock.hour * 3600 + clock.minute * 60 + clock.second
