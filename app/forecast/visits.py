"""Estimates how long a car will stay and how much energy it will take, from past visits.

A past visit weighs more the closer its time of arrival is to this one's time of day. The driver's
own visits count in full. Those at the charger and the site count as only a few visits in all, so
they matter only while the driver is new.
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
"""The quantiles' levels. They are dense at the low end, since early departures do the harm."""
MAX_SITE_VISITS, MAX_CHARGER_VISITS, MAX_DRIVER_VISITS = 400, 30, 60
"""How many of the latest visits are used."""
MIN_VISITS = 10
"""With fewer visits at the site, no estimate is made from them."""

SITE_WEIGHT, CHARGER_WEIGHT = 0.6, 0.12
"""The weight of all the site's visits together, and of each visit at the same charger."""
NEAR_HOURS = 2.0
"""Visits are similar if they began within about this many hours of the same time of day."""
MIN_WEIGHT = 0.04
"""The weight of a visit at a completely different time of day."""
BLUR = np.exp(0.12 * np.array([-1.5, -0.5, 0, 0.5, 1.5]))
"""Factors by which each past value is spread, since no visit repeats exactly."""
SAME_TIME_SHARE, MIN_STAY_H = 0.6, 0.5
"""The share of a visit's weight that predicts the same time of departure, not the same length of
stay. It applies if that time is at least `MIN_STAY_H` away.
"""
DOUBT = 0.1
"""The weight, in visits, of a prior under which any shorter stay or smaller need is possible."""
KEPT_SHARE = 0.99
"""A driver who stays or takes this share of what they stated has done as they stated."""
EARLY_ONE_IN = 20
"""Until a site has enough visits, one driver in this many is assumed to leave early."""
_ANY_SHARE = (np.arange(10) + 0.5) / 10


class Past(NamedTuple):
    """The latest visits of each kind. One visit may be in all three."""

    site: Sequence[Visit] = ()
    charger: Sequence[Visit] = ()
    driver: Sequence[Visit] = ()


def estimate(
    timezone: str, past: Past, arrival_s: float, stay_h: float | None, energy_kwh: float | None
) -> Estimate:
    """Estimate a car's stay and energy. `stay_h` and `energy_kwh`, if stated, are upper bounds."""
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
    """Return the estimate for a car on a weekly plan, whose driver may well leave earlier."""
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
    """Return the quantiles of a stated stay at a site that has too few visits."""
    return None if stay_h is None else _rounded(stay_h * np.minimum(EARLY_ONE_IN * LEVELS, 1))


class _Visits:
    """Past visits as arrays, weighted for one arrival."""

    def __init__(self, timezone: str, past: Past, arrival_s: float) -> None:
        table = np.array([visit[2:] for kind in past for visit in kind], float).T
        times_s, self._stay_h, self._kwh, was_full, self._stated_h, self._stated_kwh = table
        self._was_full: Bools = was_full > 0
        kind = np.repeat([0, 1, 2], [len(visits) for visits in past])
        self._is_of_site: Bools = kind == 0

        local = to_local(timezone, np.append(times_s // SLOT_S, slot_of(arrival_s)).astype(int))
        later_slots = (local[-1] - local[:-1] + DAY_SLOTS // 2) % DAY_SLOTS - DAY_SLOTS // 2
        self._time_similarity = MIN_WEIGHT + np.exp(-((later_slots * SLOT_H / NEAR_HOURS) ** 2) / 2)
        self._later_h = later_slots * SLOT_H
        self._weight = np.where(kind == 1, CHARGER_WEIGHT, 1)

    def stays_h(self) -> Quantiles:
        """Estimate the stay. A driver may stay as long as before, or leave at the same time."""
        until_h = self._stay_h - np.maximum(self._later_h, 0)
        weight = self._weights(self._time_similarity)
        same_time_weight = SAME_TIME_SHARE * weight * (until_h > MIN_STAY_H)
        stays_h = np.outer(np.append(self._stay_h, until_h.clip(MIN_STAY_H)), BLUR)
        return _quantiles(
            stays_h, np.append(weight - same_time_weight, same_time_weight), self._stay_h.max()
        )

    def needs_kwh(self) -> Quantiles:
        """Estimate the energy. A car that left unfilled is assumed to lack half a usual charge."""
        needs_kwh = self._kwh + ~self._was_full * np.median(self._kwh) / 2
        weight = self._weights(np.sqrt(self._time_similarity))
        return _quantiles(np.outer(needs_kwh, BLUR), weight, needs_kwh.max())

    def stays_within_h(self, stated_h: float) -> Quantiles:
        weight = self._weights((self._stated_h > 0) * np.sqrt(self._time_similarity))
        return _shares_of(stated_h, self._stay_h / self._stated_h, weight) or _as_stated(stated_h)

    def needs_within_kwh(self, stated_kwh: float) -> Quantiles:
        """Estimate the energy within a stated need, from the visits that ended with a full car."""
        if not stated_kwh:
            return None
        weight = self._weights(1.0 * (self._stated_kwh > 0) * self._was_full)
        return _shares_of(stated_kwh, self._kwh / self._stated_kwh, weight)

    def _weights(self, similarity: Floats) -> Floats:
        weight: Floats = self._weight * similarity
        weight[self._is_of_site] *= SITE_WEIGHT / max(weight[self._is_of_site].sum(), SITE_WEIGHT)
        return weight


def _shares_of(stated: float, shares: Floats, weight: Floats) -> Quantiles:
    if not weight.any():
        return None
    shares, weight = np.minimum(shares[weight > 0], 1), weight[weight > 0]
    # Visits that went as stated are not blurred.
    blurred = np.where(shares[:, None] > KEPT_SHARE, 1, np.minimum(np.outer(shares, BLUR), 1))
    return _quantiles(stated * blurred, weight, None)


def _quantiles(values: Floats, weight: Floats, any_up_to: float | None) -> Quantiles:
    """Return weighted quantiles. `values` has a row for each weight.

    With `any_up_to`, the prior of weight `DOUBT` is added over the values up to that.
    """
    weight, values = np.repeat(weight / values.shape[1], values.shape[1]), values.ravel()
    if any_up_to is not None:
        values = np.append(values, any_up_to * _ANY_SHARE**3)
        weight = np.append(weight, np.full(len(_ANY_SHARE), DOUBT / len(_ANY_SHARE)))
    order = values.argsort()
    below = weight[order].cumsum() - weight[order] / 2
    return _rounded(np.interp(LEVELS * weight.sum(), below, values[order]))


def _rounded(values: Floats) -> tuple[float, ...]:
    return tuple(values.round(4).tolist())
