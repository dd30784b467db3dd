"""What energy and peaks cost."""

from calendar import monthrange
from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from app.model.arrays import Floats
from app.model.site import Site
from app.model.slots import SLOT_H, SLOT_S, slot_of, slot_start


def energy_cost(
    cars_kwh: Floats, building_kwh: Floats, price_per_mwh: Floats, export_per_mwh: Floats | float
) -> Floats:
    """The cars' cost in each slot. Surplus solar costs what exporting it would have earned."""
    solar_kwh = np.clip(-building_kwh, 0, np.maximum(cars_kwh, 0))
    return ((cars_kwh - solar_kwh) * price_per_mwh + solar_kwh * export_per_mwh) / 1000


def peak_kw(site: Site, first_slot: int, total_kwh: Floats) -> float:
    """The highest mean power over a metering window."""
    width = site.demand_window_minutes * 60 // SLOT_S
    window = (first_slot % width + np.arange(len(total_kwh))) // width
    return float(np.bincount(window, total_kwh).max(initial=0) / (width * SLOT_H))


def period_start_s(site: Site, time_s: float) -> float:
    """When the billing period that holds `time_s` began."""
    return _period_s(site.timezone, site.billing_day, slot_of(time_s))[0]


def period_left_s(site: Site, time_s: float) -> float:
    """How long a higher peak would serve. A peak that never resets is weighed month by month."""
    return _period_s(site.timezone, site.billing_day or 1, slot_of(time_s))[1] - time_s


@lru_cache(maxsize=1024)
def _period_s(timezone: str, billing_day: int | None, slot: int) -> tuple[float, float]:
    if billing_day is None:
        return 0, np.inf
    local = slot_start(slot).astimezone(ZoneInfo(timezone))
    starts = []
    for shift in (-1, 0, 1):
        year, month = divmod(local.year * 12 + local.month - 1 + shift, 12)
        day = min(billing_day, monthrange(year, month + 1)[1])
        starts.append(datetime(year, month + 1, day, tzinfo=local.tzinfo).timestamp())
    return (starts[1], starts[2]) if slot * SLOT_S >= starts[1] else (starts[0], starts[1])
