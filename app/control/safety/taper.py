"""Promises to cars that slow down near the end, at a site that is short of headroom.

A slow finish takes little power but much time, and time lost in it is never made up. So promises
leave an allowance for it, a car that is slowing down is not paused, and promised energy goes first.
"""

import numpy as np

from app.control.planning.situation import Situation
from app.model.arrays import Bools, Floats, Ints

TAPER_FROM_SHARE = 0.7
"""The share of its request up to which a car is taken not to taper."""
SLOW_FINISH_SHARE = 0.4
"""A car that tapers is allowed this much longer than its energy takes at full power."""
MIN_EXTRA_SHARE = 0.05
"""Below this `extra_share`, the site's cars have shown that they do not taper."""


def extra_share(situation: Situation) -> Floats:
    """Return each car's allowance for a slow finish, as a share of its promise."""
    if not situation.limits.rows:
        return np.zeros(len(situation.cars))
    return np.where(situation.may_be_metered, SLOW_FINISH_SHARE * situation.taper.chance, 0.0)


def allowance_kwh(situation: Situation) -> Floats:
    """Return the allowance that is still to be held on top of each promise."""
    cars = situation.cars
    promised_kwh = cars.answered.promised_kwh
    reaches_taper = (promised_kwh > TAPER_FROM_SHARE * cars.asked.request_kwh) & (cars.owed_kwh > 0)
    allowed_h = extra_share(situation) * promised_kwh / cars.asked.max_kw
    left_h = np.maximum(allowed_h - cars.response.tapered_s / 3600, 0)
    return np.where(reaches_taper, left_h * situation.limits.max_kw, 0.0)


def may_taper(situation: Situation, owed_kwh: Floats) -> Bools:
    return (owed_kwh > 0) & (extra_share(situation) > MIN_EXTRA_SHARE)


def finishing_order(situation: Situation, owed_kwh: Floats) -> Ints:
    """Return the cars by priority, then those that are slowing, then by their latest start."""
    cars, max_kw = situation.cars, situation.limits.max_kw
    needs_s = 3600 * (owed_kwh + allowance_kwh(situation)) / np.maximum(max_kw, 1e-9)
    latest_s = np.where(cars.response.is_slowing, -np.inf, cars.asked.departure_s - needs_s)
    return np.lexsort((latest_s.round(3), -cars.asked.priority))
