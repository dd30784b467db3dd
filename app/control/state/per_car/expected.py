"""What past visits suggested of each car when it came, and what is left of that now."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from app.control.state.per_car.columns import Columns
from app.forecast.visits import LEVELS
from app.model.arrays import Bools, Floats, any_of
from app.model.events import Estimate

ANY_STAY_H, ANY_KWH = 16, 40
"""Where nothing is known, any stay and any need up to these is as likely."""


class Expected(Columns):
    """Each car's estimated stay and need, as quantiles at `LEVELS`; NaN where there are none."""

    stay_h: Floats
    energy_kwh: Floats

    @classmethod
    def of(cls, estimates: Sequence[Estimate]) -> Self:
        expected = cls(*np.full((2, len(estimates), len(LEVELS)), np.nan, np.float32))
        for car, estimate in enumerate(estimates):
            expected.put(car, estimate)
        return expected

    def put(self, car: int, estimate: Estimate) -> None:
        self.stay_h[car] = estimate.stay_h or np.nan
        self.energy_kwh[car] = estimate.energy_kwh or np.nan

    def doubts(self, stay_h: Floats, energy_kwh: Floats) -> bool:
        """Return whether any car may stay or take less than this."""
        is_less = self.stay_h[:, 0] < stay_h - 1e-3, self.energy_kwh[:, 0] < energy_kwh - 1e-3
        return any_of(is_less[0] | is_less[1])

    def knows_stay(self, stayed_h: Floats) -> Bools:
        """Mark the cars that have an estimated stay, and have not stayed beyond all of it."""
        return self.stay_h[:, -1] > stayed_h

    def knows_need(self, delivered_kwh: Floats) -> Bools:
        """Mark the cars that have an estimated need, and have not taken more than all of it."""
        return self.energy_kwh[:, -1] > delivered_kwh

    def hours_left(self, stayed_h: Floats, levels: Floats) -> Floats:
        """Return the stay left, as cars × levels, given that each is still here."""
        return _beyond(self.stay_h, stayed_h, levels, ANY_STAY_H)

    def kwh_left(self, delivered_kwh: Floats, levels: Floats) -> Floats:
        """Return the need left, as cars × levels, given that none is full yet."""
        return _beyond(self.energy_kwh, delivered_kwh, levels, ANY_KWH)


def _beyond(quantiles: Floats, reached: Floats, levels: Floats, any_up_to: float) -> Floats:
    """Return each row's quantiles of what lies beyond the value reached."""
    left = quantiles - reached[:, None]
    left = np.where(left[:, -1:] > 0, left, any_up_to * LEVELS)
    passed = interpolate(np.zeros((len(left), 1)), left, LEVELS)
    return np.maximum(interpolate(passed + (1 - passed) * levels, LEVELS, left), 0)


def interpolate(x: Floats, known_x: Floats, known_y: Floats) -> Floats:
    """Apply `np.interp` to each row. The rows are laid end to end, for one pass."""
    rows = len(known_x if known_x.ndim == 2 else known_y)
    if not (known_x.size and known_y.size):
        return np.zeros((0, x.shape[-1]))
    span = known_x.max() - known_x.min() + 1
    known_x = known_x + span * 1e-9 * np.arange(known_x.shape[-1])  # so that none are equal
    x = np.minimum(np.maximum(x, known_x[..., :1]), known_x[..., -1:])
    offset = 2 * span * np.arange(rows)[:, None]
    y: Floats = np.interp(x + offset, (known_x + offset).ravel(), (known_y + 0 * offset).ravel())
    return y
