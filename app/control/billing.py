"""What energy and peaks cost. A day is a local date, as days since 1 January 1970."""

from calendar import monthrange
from collections import defaultdict
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from app.forecast.calendar import local_day, to_local
from app.forecast.tariff import within
from app.model.arrays import Bools, Floats, Ints
from app.model.pricing.tariffs import DemandCharge
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, SLOT_H, slot_of

DailyPeaks = dict[int, float]
"""The highest mean power of a metering window, by day."""
_EPOCH = date(1970, 1, 1)


def energy_cost(
    cars_kwh: Floats, building_kwh: Floats, price_per_mwh: Floats, export_per_mwh: Floats | float
) -> Floats:
    """Return the cars' cost in each slot.

    Surplus solar costs what exporting it would have earned.
    """
    solar_kwh = np.clip(-building_kwh, 0, np.maximum(cars_kwh, 0))
    return ((cars_kwh - solar_kwh) * price_per_mwh + solar_kwh * export_per_mwh) / 1000


def storage_cost(
    storage_kwh: Floats, other_kwh: Floats, price_per_mwh: Floats, export_per_mwh: Floats | float
) -> Floats:
    """Return what storage adds to the bill in each slot, beside the building and the cars.

    `storage_kwh` is negative where it discharges. `other_kwh` is the building's and the cars'.
    """
    bought_kwh = np.maximum(other_kwh + storage_kwh, 0) - np.maximum(other_kwh, 0)
    cost: Floats = (bought_kwh * price_per_mwh + (storage_kwh - bought_kwh) * export_per_mwh) / 1000
    return cost


def peak_kw(site: Site, first_slot: int, total_kwh: Floats) -> float:
    """Return the highest mean power over a metering window."""
    width = site.window_width_slots
    window = (first_slot % width + np.arange(len(total_kwh))) // width
    return float(np.bincount(window, total_kwh).max(initial=0) / (width * SLOT_H))


def counts(site: Site, charge: DemandCharge, slots: Ints) -> Bools:
    """Mark the slots whose metering window begins within the charge's hours."""
    if charge.start == charge.end and not (charge.months or charge.weekdays):
        return np.ones(len(slots), bool)
    return within(site, charge, to_local(site.timezone, slots - slots % site.window_width_slots))


def daily_peaks(site: Site, charge: DemandCharge, slots: Ints, total_kwh: Floats) -> DailyPeaks:
    """Return each day's peak within the charge's hours. `slots` must be in order."""
    width, counted = site.window_width_slots, counts(site, charge, slots)
    slots, total_kwh = slots[counted], total_kwh[counted]
    _, first, window = np.unique(slots // width, return_index=True, return_inverse=True)
    days = to_local(site.timezone, slots[first]) // DAY_SLOTS
    mean_kw = np.bincount(window, total_kwh) / (width * SLOT_H)
    return highest(zip(days.tolist(), mean_kw.tolist(), strict=True))


def highest(peaks: Iterable[tuple[int, float]]) -> DailyPeaks:
    """Return each day's highest power, from pairs of a day and a power."""
    by_day: DailyPeaks = {}
    for day, kw in peaks:
        by_day[day] = max(by_day.get(day, 0.0), kw)
    return by_day


def by_period(site: Site, peaks: DailyPeaks) -> dict[int, list[float]]:
    """Return each billing period's daily peaks, the highest first."""
    periods = defaultdict[int, list[float]](list)
    for day in sorted(peaks, key=peaks.__getitem__, reverse=True):
        periods[period_of(site.billing_day, day)].append(peaks[day])
    return periods


def measured_kw(charge: DemandCharge, highest_first: list[float]) -> float:
    """Return a period's own peak: the mean of its top days. Days still to come count as zero."""
    return sum(highest_first[: charge.top_days]) / charge.top_days


def earlier_kw(charge: DemandCharge, periods: dict[int, list[float]], period: int) -> float:
    """Return the highest peak of the earlier periods that the charge's ratchet covers."""
    before = range(period - charge.ratchet_months, period)
    return max(
        (measured_kw(charge, periods[each]) for each in periods if each in before), default=0
    )


def min_billed_kw(charge: DemandCharge, periods: dict[int, list[float]], period: int) -> float:
    """Return the power that is billed whatever the peak: the minimum, or the ratchet's."""
    return max(charge.min_kw, charge.ratchet_percent / 100 * earlier_kw(charge, periods, period))


def billed_kw(charge: DemandCharge, periods: dict[int, list[float]], period: int) -> float:
    own_kw = measured_kw(charge, periods.get(period, []))
    return round(max(own_kw, min_billed_kw(charge, periods, period)), 9)


def demand_cost(site: Site, charge: DemandCharge, peaks: DailyPeaks, period: int) -> float:
    if not is_billed(site, charge, period):
        return 0
    kw = billed_kw(charge, by_period(site, peaks), period)
    return charge.price_per_kw * kw + charge.step_price(kw)


def is_billed(site: Site, charge: DemandCharge, period: int) -> bool:
    """Return whether the period begins or ends in one of the charge's months."""
    if site.billing_day is None or not charge.months:
        return True
    days = period_days(site.billing_day, period)
    return any(_date(day).month in charge.months for day in (days[0], days[-1]))


@lru_cache(maxsize=4096)
def period_of(billing_day: int | None, day: int) -> int:
    """Return the number of the billing period that holds `day`.

    Periods are numbered by the month in which they begin. With no billing day there is one period.
    """
    if billing_day is None:
        return 0
    month = _date(day).year * 12 + _date(day).month - 1
    return month if day >= _first_day(billing_day, month) else month - 1


def period_days(billing_day: int, period: int) -> range:
    return range(_first_day(billing_day, period), _first_day(billing_day, period + 1))


def days_left(site: Site, day: int) -> int:
    """Return the days left in the period after `day`. With no billing day, use the month."""
    billing_day = site.billing_day or 1
    return period_days(billing_day, period_of(billing_day, day))[-1] - day


def period_start_s(site: Site, time_s: float) -> float:
    """Return when the billing period that holds `time_s` began."""
    if site.billing_day is None:
        return 0
    period = period_of(site.billing_day, local_day(site.timezone, slot_of(time_s)))
    return _start_s(site.timezone, site.billing_day, period)


@lru_cache(maxsize=1024)
def _start_s(timezone: str, billing_day: int, period: int) -> float:
    first = _date(_first_day(billing_day, period))
    return datetime.combine(first, time(0), ZoneInfo(timezone)).timestamp()


@lru_cache(maxsize=1024)
def _first_day(billing_day: int, period: int) -> int:
    year, month = divmod(period, 12)
    return (date(year, month + 1, min(billing_day, monthrange(year, month + 1)[1])) - _EPOCH).days


def _date(day: int) -> date:
    return _EPOCH + timedelta(day)
