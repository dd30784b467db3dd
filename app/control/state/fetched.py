"""What each car's charger has heard."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from app.control.state.cars import Cars
from app.model.arrays import Bools, Floats
from app.model.events import Poll


class Fetched(NamedTuple):
    """What each car's charger last fetched under its own id; NaN if it does not poll that way."""

    power_kw: Floats
    fallback_kw: Floats
    valid_until_s: Floats

    @classmethod
    def by(cls, cars: Cars, polls: Mapping[str, Poll]) -> "Fetched":
        table = np.full((3, len(cars)), np.nan)
        for car, name in enumerate(cars.charger_id if polls else ()):
            if poll := polls.get(name):
                table[:, car] = poll.power_kw, poll.fallback_kw, poll.valid_until_s
        return cls(*table)

    def silent(self, slot_end_s: float) -> Bools:
        """Chargers whose setpoint runs out before the next tick."""
        return self.valid_until_s < slot_end_s

    def worst_kw(self, now_s: float) -> Floats:
        """The most that a silent charger may draw from now on."""
        return np.maximum(np.where(self.valid_until_s > now_s, self.power_kw, 0), self.fallback_kw)
