"""From posted prices to what the site pays."""

from datetime import time
from typing import get_args

import numpy as np

from app.forecast.calendar import local_slots, weekday
from app.model.arrays import Floats
from app.model.site import Site, Weekday
from app.model.slots import DAY_SLOTS, SLOT_S


def retail_prices(site: Site, first_slot: int, posted: Floats) -> Floats:
    """Time-of-use prices, fees and tax applied to one posted price per slot; NaN where unknown."""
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


def time_of_use(site: Site, first_slot: int, count: int) -> Floats:
    local = local_slots(site.timezone, first_slot, count)
    month = (local // DAY_SLOTS).astype("datetime64[D]").astype("datetime64[M]").astype(
        int
    ) % 12 + 1
    day, clock_s = weekday(local), local % DAY_SLOTS * SLOT_S
    prices = np.full(count, np.nan)
    for period in reversed(site.tariff.periods):
        start_s, end_s = _seconds(period.start), _seconds(period.end)
        after, before = clock_s >= start_s, clock_s < end_s
        applies = after & before if start_s < end_s else after | before
        if period.months:
            applies &= np.array([n in period.months for n in range(13)])[month]
        if period.weekdays:
            applies &= np.array([name in period.weekdays for name in get_args(Weekday)])[day]
        prices[applies] = period.price_per_mwh
    return prices


def _seconds(clock: time) -> int:
    return clock.hour * 3600 + clock.minute * 60 + clock.second
