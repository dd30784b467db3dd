"""Learns how much time a site's cars lose by tapering: charging more slowly when nearly full."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct, field

from app.model.arrays import Floats
from app.model.results import Session

BINS = 20
MEMORY_CARS = 500
COVERED_SHARE, MARGIN_SHARE = 0.9, 0.1
"""The allowance covers this share of the cars, plus a margin as a share of the charging time."""
PRIOR_CARS, PRIOR_SHARE = 2.0, 0.3
"""A new site is assumed to have seen so many cars that each lost this share of their time."""


class TaperHabits(Struct, frozen=True):
    counts: Floats = field(name="taper", default_factory=lambda: np.zeros(BINS + 1))
    """A histogram of metered cars by the time they lost, as a share of their charging time."""

    def after(self, closed: Sequence[Session], tapered_s: Floats) -> "TaperHabits":
        """Return the habits with these closed sessions added. `tapered_s` is NaN if unmetered."""
        counts = self.counts.copy()
        for car, lost_s in zip(closed, tapered_s.tolist(), strict=True):
            if car.delivered_kwh > 0 and (lost_s > 0 or (lost_s == 0 and not car.short_kwh)):
                share = lost_s / 3600 / (car.delivered_kwh / car.max_power_kw)
                counts *= 1 - 1 / MEMORY_CARS
                counts[min(int(share * BINS + 0.01), BINS)] += 1
        return TaperHabits(counts)

    @property
    def share(self) -> float:
        """The extra charging time to allow a metered car, as a share: enough for nearly all."""
        counts = self.counts.copy()
        counts[round(PRIOR_SHARE * BINS)] += PRIOR_CARS
        share = counts.cumsum().searchsorted(COVERED_SHARE * counts.sum()) / BINS
        return float(share and share + MARGIN_SHARE)

    @property
    def chance(self) -> float:
        """The share of metered cars that taper. It is 1 until some have left."""
        return float((self.counts[1:].sum() + PRIOR_CARS) / (self.counts.sum() + PRIOR_CARS))
