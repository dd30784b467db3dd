"""How drivers differ from what they say: they leave early, ask for too much, and taper."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct, field

from app.model.arrays import Floats, Ints
from app.model.results import Session

BINS = 20
MEMORY_CARS = 500
STAY_CLASSES_H = np.array([5, 10.5])
CHARGE_CLASSES_H = np.array([1.5, 5])
"""A driver who asks for much is further off than one who asks for little."""
TAPER_COVERED, TAPER_MARGIN = 0.9, 0.1
PRIOR_CARS, PRIOR_EARLY_SHARE, PRIOR_TAPER_SHARE = 2.0, 0.05, 0.3
"""What a site assumes until its own drivers have shown otherwise."""
POOLED_CARS = 20
"""The weight of all the site's drivers against those of one class."""
_SHARES = np.linspace(0, 1, BINS + 1)


def _no_cars() -> Floats:
    return np.zeros((3, BINS + 1))


class DriverHabits(Struct, frozen=True):
    """Counts of cars by class, and by the share of what they stated. The last bin is all of it."""

    stayed: Floats = field(default_factory=_no_cars)
    took: Floats = field(default_factory=_no_cars)
    taper: Floats = field(default_factory=lambda: np.zeros(BINS + 1))
    """Metered cars by the time that they lost to taper, as a share of their charging time."""

    def after(self, closed: Sequence[Session], tapered_s: Floats) -> "DriverHabits":
        """`tapered_s` is NaN for a car that had no meter."""
        stayed, took, taper = self.stayed.copy(), self.took.copy(), self.taper.copy()
        for car, lost_s in zip(closed, tapered_s.tolist(), strict=True):
            said_h = max(car.departure_s - car.arrival_s, 1) / 3600
            stay_h = ((car.closed_s or car.departure_s) - car.arrival_s) / 3600
            _count(stayed[STAY_CLASSES_H.searchsorted(said_h)], stay_h / said_h)
            if car.energy_kwh > 0 and not car.short_kwh:  # a short car does not show its appetite
                kind = CHARGE_CLASSES_H.searchsorted(car.energy_kwh / car.max_power_kw)
                _count(took[kind], car.delivered_kwh / car.energy_kwh)
            if car.delivered_kwh > 0 and (lost_s > 0 or (lost_s == 0 and not car.short_kwh)):
                _count(taper, lost_s / 3600 / (car.delivered_kwh / car.max_power_kw))
        return DriverHabits(stayed, took, taper)

    @property
    def taper_share(self) -> float:
        """The extra charging time to allow a metered car: enough for nearly all of the site's."""
        counts = self.taper.copy()
        counts[round(PRIOR_TAPER_SHARE * BINS)] += PRIOR_CARS
        share = _SHARES[counts.cumsum().searchsorted(TAPER_COVERED * counts.sum())]
        return float(share and share + TAPER_MARGIN)

    @property
    def taper_chance(self) -> float:
        """The share of metered cars that slow down. Until some have left, all may."""
        return float((self.taper[1:].sum() + PRIOR_CARS) / (self.taper.sum() + PRIOR_CARS))

    @property
    def overstate(self) -> bool:
        return bool(self.took[:, :-1].any())

    def gone_by(self, arrival_s: Floats, end_s: Floats, now_s: float, times_s: Floats) -> Floats:
        """Cars × times: the chance that a car which is here now will have left early by then."""
        said_s = end_s - arrival_s
        shares = (np.append(now_s, times_s) - arrival_s[:, None]) / said_s[:, None]
        kind = STAY_CLASSES_H.searchsorted(said_s / 3600)
        here = 1 - _look_up(_below(self.stayed, PRIOR_EARLY_SHARE), kind, shares)
        gone: Floats = 1 - here[:, 1:] / here[:, :1]
        return gone

    def share_wanted(self, charge_h: Floats, share_delivered: Floats, count: int) -> Floats:
        """Cars × count: equally likely values for the share of its request that a car takes."""
        kind, below = CHARGE_CLASSES_H.searchsorted(charge_h), _below(self.took, 0)
        passed = _look_up(below, kind, share_delivered[:, None])
        ranks = passed + (1 - passed) * (np.arange(count) + 0.5) / count
        shares = np.empty_like(ranks)
        for place, curve in enumerate(below):
            shares[kind == place] = np.interp(ranks[kind == place], curve, _SHARES)
        return shares


def _count(counts: Floats, share: float) -> None:
    counts *= 1 - 1 / MEMORY_CARS
    counts[min(int(share * BINS + 0.01), BINS)] += 1


def _below(counts: Floats, prior_share: float) -> Floats:
    """Per class: the part of its cars below each of `_SHARES`."""
    below = counts.cumsum(axis=1) - counts
    pooled = (below.sum(axis=0) + PRIOR_CARS * prior_share * _SHARES) / (counts.sum() + PRIOR_CARS)
    curves: Floats = (below + POOLED_CARS * pooled) / (counts.sum(axis=1)[:, None] + POOLED_CARS)
    return curves


def _look_up(curves: Floats, kind: Ints, shares: Floats) -> Floats:
    """Row by row, the class's curve at the shares. The curves are laid end to end for one pass."""
    places = _SHARES + 2 * np.arange(len(curves))[:, None]
    return np.interp(np.minimum(shares, 1) + 2 * kind[:, None], places.ravel(), curves.ravel())
