"""How much time a site's cars lose by slowing down near the end."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct, field

from app.model.arrays import Floats
from app.model.results import Session

BINS = 20
MEMORY_CARS = 500
COVERED, MARGIN = 0.9, 0.1
PRIOR_CARS, PRIOR_SHARE = 2.0, 0.3
"""What a site assumes until its own cars have shown otherwise."""


class TaperHabits(Struct, frozen=True):
    counts: Floats = field(name="taper", default_factory=lambda: np.zeros(BINS + 1))
    """Metered cars by the time that they lost, as a share of their charging time."""

    def after(self, closed: Sequence[Session], tapered_s: Floats) -> "TaperHabits":
        """`tapered_s` is NaN for a car that had no meter."""
        counts = self.counts.copy()
        for car, lost_s in zip(closed, tapered_s.tolist(), strict=True):
            if car.delivered_kwh > 0 and (lost_s > 0 or (lost_s == 0 and not car.short_kwh)):
                share = lost_s / 3600 / (car.delivered_kwh / car.max_power_kw)
                counts *= 1 - 1 / MEMORY_CARS
                counts[min(int(share * BINS + 0.01), BINS)] += 1
        return TaperHabits(counts)

    @property
    def share(self) -> float:
        """The extra charging time to allow a metered car: enough for nearly all of the site's."""
        counts = self.counts.copy()
        counts[round(PRIOR_SHARE * BINS)] += PRIOR_CARS
        share = counts.cumsum().searchsorted(COVERED * counts.sum()) / BINS
        return float(share and share + MARGIN)

    @property
    def chance(self) -> float:
        """The share of metered cars that slow down. Until some have left, all may."""
        return float((self.counts[1:].sum() + PRIOR_CARS) / (self.counts.sum() + PRIOR_CARS))
