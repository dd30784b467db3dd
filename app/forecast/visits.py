"""How long a car will stay and how much it will take, going by past visits.

Past visits count by how near to this one they began, in the time of day.
The driver's own count in full. Those of the charger and of the site count as a few
visits in all, so they decide only while the driver is new.
"""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from app.forecast.calendar import to_local
from app.model.arrays import Bools, Floats
from app.model.charging.past_sessions import Visit
from app.model.events import Estimate
from app.model.slots import DAY_SLOTS, SLOT_H, SLOT_S, slot_of

LEVELS = np.array(
    [0, 0.003, 0.01, 0.02, 0.035, 0.06, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 1]
)
"""Of the quantiles. They are close at the low end, since an early departure is what hurts."""
MAX_SITE_VISITS, MAX_CHARGER_VISITS, MAX_DRIVER_VISITS = 400, 30, 60
"""How many of the latest visits are looked at."""
MIN_VISITS = 10
"""With fewer, a site knows nobody."""

SITE_WEIGHT, CHARGER_WEIGHT = 0.6, 0.12
"""What the site's visits count together, and what each at the same charger counts."""
NEAR_HOURS = 2.0
"""Visits are alike within about so many hours of the day."""
UNLIKE = 0.04
"""What a visit counts at the least."""
BLUR = np.exp(0.12 * np.array([-1.5, -0.5, 0, 0.5, 1.5]))
"""No visit repeats exactly."""
SAME_TIME_SHARE, LEAST_STAY_H = 0.6, 0.5
"""So much of a visit speaks for its time of leaving, if that is still ahead by this long."""
DOUBT = 0.1
"""The weight, in visits, of "anything may happen"."""
KEPT_SHARE = 0.99
"""A driver who stays or takes this much of what they stated has kept their word."""
_ANY_SHARE = (np.arange(10) + 0.5) / 10


class Past(NamedTuple):
    """The latest visits of each kind. One visit may be in all three."""

    site: Sequence[Visit] = ()
    charger: Sequence[Visit] = ()
    driver: Sequence[Visit] = ()


def estimate(
    timezone: str, past: Past, arrival_s: float, stay_h: float | None, energy_kwh: float | None
) -> Estimate:
    """`stay_h` and `energy_kwh` are what the driver stated, and so the most that counts."""
    if len(past.site) < MIN_VISITS:
        return Estimate(_as_stated(stay_h), None)
    if stay_h and energy_kwh and all(map(_was_as_stated, chain(*past))):
        return Estimate()
    visits = _Visits(timezone, past, arrival_s)
    stays_h = visits.stays_h() if stay_h is None else visits.stays_within_h(stay_h)
    needs_kwh = visits.needs_kwh() if energy_kwh is None else visits.needs_within_kwh(energy_kwh)
    return Estimate(stays_h, needs_kwh)


def within_plan(
    timezone: str, past: Past, arrival_s: float, stay_h: float, stated: Estimate
) -> Estimate:
    """Return the estimate for a weekly plan, which knows nothing of a driver's errands."""
    if len(past.driver) < MIN_VISITS:
        return stated
    stays_h = _Visits(timezone, past, arrival_s).stays_h() or ()
    return Estimate(tuple(min(own_h, stay_h) for own_h in stays_h), stated.energy_kwh)


Quantiles = tuple[float, ...] | None


def _was_as_stated(visit: Visit) -> bool:
    return (
        visit.stay_h > KEPT_SHARE * (visit.stated_stay_h or 0)
        and visit.energy_kwh > KEPT_SHARE * (visit.stated_energy_kwh or 0)
        and visit.stated_stay_h is not None
    )


def _as_stated(stay_h: float | None) -> Quantiles:
    """Until a site knows better, one driver in twenty leaves early."""
    return None if stay_h is None else _rounded(stay_h * np.minimum(20 * LEVELS, 1))


class _Visits:
    """The past as arrays, seen from one arrival."""

    def __init__(self, timezone: str, past: Past, arrival_s: float) -> None:
        table = np.array([visit[2:] for kind in past for visit in kind], float).T
        times_s, self._stay_h, self._kwh, was_full, self._stated_h, self._stated_kwh = table
        self._was_full: Bools = was_full > 0
        kind = np.repeat([0, 1, 2], [len(visits) for visits in past])
        self._is_of_site: Bools = kind == 0

        local = to_local(timezone, np.append(times_s // SLOT_S, slot_of(arrival_s)).astype(int))
        later_slots = (local[-1] - local[:-1] + DAY_SLOTS // 2) % DAY_SLOTS - DAY_SLOTS // 2
        self._is_alike_in_time = UNLIKE + np.exp(-((later_slots * SLOT_H / NEAR_HOURS) ** 2) / 2)
        self._later_h = later_slots * SLOT_H
        self._weight = np.where(kind == 1, CHARGER_WEIGHT, 1)

    def stays_h(self) -> Quantiles:
        """A driver may stay as long as before, or come later and yet leave at the same time."""
        until_h = self._stay_h - np.maximum(self._later_h, 0)
        weight = self._weighed(self._is_alike_in_time)
        of_time = SAME_TIME_SHARE * weight * (until_h > LEAST_STAY_H)
        stays_h = np.outer(np.append(self._stay_h, until_h.clip(LEAST_STAY_H)), BLUR)
        return _quantiles(stays_h, np.append(weight - of_time, of_time), self._stay_h.max())

    def needs_kwh(self) -> Quantiles:
        """A car that left before it was full is taken to have lacked half a usual charge."""
        needs_kwh = self._kwh + ~self._was_full * np.median(self._kwh) / 2
        weight = self._weighed(np.sqrt(self._is_alike_in_time))
        return _quantiles(np.outer(needs_kwh, BLUR), weight, needs_kwh.max())

    def stays_within_h(self, stated_h: float) -> Quantiles:
        weight = self._weighed((self._stated_h > 0) * np.sqrt(self._is_alike_in_time))
        return _shares_of(stated_h, self._stay_h / self._stated_h, weight) or _as_stated(stated_h)

    def needs_within_kwh(self, stated_kwh: float) -> Quantiles:
        """A car that left short does not show its appetite."""
        if not stated_kwh:
            return None
        weight = self._weighed(1.0 * (self._stated_kwh > 0) * self._was_full)
        return _shares_of(stated_kwh, self._kwh / self._stated_kwh, weight)

    def _weighed(self, is_alike: Floats) -> Floats:
        weight: Floats = self._weight * is_alike
        weight[self._is_of_site] *= SITE_WEIGHT / max(weight[self._is_of_site].sum(), SITE_WEIGHT)
        return weight


def _shares_of(stated: float, shares: Floats, weight: Floats) -> Quantiles:
    if not weight.any():
        return None
    shares, weight = np.minimum(shares[weight > 0], 1), weight[weight > 0]
    # Those who kept their word did so exactly.
    blurred = np.where(shares[:, None] > KEPT_SHARE, 1, np.minimum(np.outer(shares, BLUR), 1))
    return _quantiles(stated * blurred, weight, None)


def _quantiles(values: Floats, weight: Floats, any_up_to: float | None) -> Quantiles:
    """`values` has a row for each weight."""
    weight, values = np.repeat(weight / values.shape[1], values.shape[1]), values.ravel()
    if any_up_to is not None:
        values = np.append(values, any_up_to * _ANY_SHARE**3)
        weight = np.append(weight, np.full(len(_ANY_SHARE), DOUBT / len(_ANY_SHARE)))
    order = values.argsort()
    below = weight[order].cumsum() - weight[order] / 2
    return _rounded(np.interp(LEVELS * weight.sum(), below, values[order]))


def _rounded(values: Floats) -> tuple[float, ...]:
    return tuple(values.round(4).tolist())
