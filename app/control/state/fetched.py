"""The setpoint that each charger last fetched."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import structs

from app.model.arrays import Bools, Floats
from app.model.events import Poll


class Fetched(NamedTuple):
    """What each charger last fetched under its own id; NaN if it does not poll that way."""

    power_kw: Floats
    fallback_kw: Floats
    valid_until_s: Floats
    power_until_s: Floats

    @classmethod
    def by(cls, charger_ids: Sequence[str], polls: Mapping[str, Poll]) -> "Fetched":
        table = np.full((4, len(charger_ids)), np.nan)
        for car, name in enumerate(charger_ids if polls else ()):
            if poll := polls.get(name):
                table[:, car] = structs.astuple(poll)
        table[0] = np.maximum(table[0], 0)  # a discharge frees no headroom
        return cls(*table)

    def silent(self, slot_end_s: float) -> Bools:
        """Mark the chargers whose setpoint runs out before the next tick."""
        return self.valid_until_s < slot_end_s

    def worst_kw(self, now_s: float) -> Floats:
        """Return the most that a silent charger may draw from now on."""
        may_hold = np.maximum(self.valid_until_s, self.power_until_s) > now_s
        return np.maximum(np.where(may_hold, self.power_kw, 0), self.fallback_kw)
