"""The checkpoint: all that one policy's run of one site carries from a decision to the next."""

import numpy as np
from msgspec import Struct, field

from app.control.billing import Peak
from app.control.cars import Cars
from app.control.queues import Queues
from app.control.reserve import Reserve
from app.forecast.arrivals import ArrivalHabits
from app.forecast.building import Meter
from app.forecast.drivers import DriverHabits
from app.model.arrays import Floats
from app.model.slots import SLOT_S, slot_of

VALID_PAST_SLOT_S = SLOT_S + 60
"""A setpoint outlasts one missed slot, and then a minute in which to make room for its fallback."""


class Run(Struct):
    now_s: float = 0
    policy: str = ""
    cars: Cars = field(default_factory=Cars)
    next_serial: int = 0
    queues: Queues = field(default_factory=Queues)
    reserve: Reserve | None = None
    meters: dict[str, Meter] = {}
    """By circuit; the empty name is the whole site."""
    peak: Peak = field(default_factory=Peak)
    arrivals: ArrivalHabits = field(default_factory=ArrivalHabits)
    drivers: DriverHabits = field(default_factory=DriverHabits)
    planned_kw: Floats = field(default_factory=lambda: np.zeros(0))
    degraded: tuple[str, ...] = ()
    wake_s: float | None = None
    """A time before the next tick at which the setpoints need revising."""

    @property
    def valid_until_s(self) -> float:
        return (slot_of(self.now_s) + 1) * SLOT_S + VALID_PAST_SLOT_S

    @property
    def peak_kw(self) -> float:
        return self.peak.paid_kw
