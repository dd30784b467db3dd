"""The checkpoint: all that one policy's run of one site carries from a decision to the next."""

from typing import Any

import numpy as np
from msgspec import Struct, field, structs

from app.control.state.cars import Cars
from app.control.state.peak import Peak
from app.control.state.queues import Queues
from app.forecast.arrivals import ArrivalHabits
from app.forecast.building import Meter
from app.forecast.drivers import DriverHabits
from app.model.arrays import Floats, Ints
from app.model.slots import SLOT_S, slot_of

VALID_PAST_SLOT_S = SLOT_S + 60
"""A setpoint outlasts one missed slot, and then a minute in which to make room for its fallback."""


class Reserve(Struct, frozen=True):
    """A schedule that keeps every promise; see `safety/reserve.py`."""

    edges: Ints
    """The slots at which blocks of constant power begin, and the end of the last."""
    serial: Ints
    power_kw: Floats
    """Blocks × cars."""


class Checkpoint(Struct):
    now_s: float = 0
    policy: str = ""
    cars: Cars = field(default_factory=Cars.arriving)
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

    def rewound(self, now_s: float) -> "Checkpoint":
        """As of an earlier time, for a clock that was set back. No energy moves."""
        cars = self.cars.copy()
        for times_s in (
            cars.asked.arrival_s,
            cars.done.held_since_s,
            cars.done.switched_s,
            cars.done.last_draw_s,
            cars.metered.register_s,
            cars.metered.sampled_s,
        ):
            np.minimum(times_s, now_s, out=times_s)
        meters = {
            name: structs.replace(meter, at_s=min(meter.at_s, now_s))
            for name, meter in self.meters.items()
        }
        peak = Peak(self.peak.period_start_s, settled_kw=self.peak_kw, paid_kw=self.peak_kw)
        return structs.replace(
            self, now_s=now_s, cars=cars, queues=Queues(), reserve=None, meters=meters, peak=peak
        )

    @staticmethod
    def upgrade(stored: dict[str, Any], _version: int) -> dict[str, Any]:
        """Version 1 kept the cars' columns side by side. Each part picks its own from them."""
        columns = stored["cars"]
        parts = dict.fromkeys(("asked", "answered", "done", "metered"), columns)
        return stored | {"cars": columns | parts}
