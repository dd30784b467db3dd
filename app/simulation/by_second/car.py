"""A simulated car on an AC charger. It follows its limit late, and ramps up."""

from typing import Literal, Self

import numpy as np
from msgspec import Struct

VOLTAGE_V = 230
KW_PER_A = VOLTAGE_V / 1000
"""The power of one amp on one phase."""
MINIMUM_A = 6


Trouble = Literal["ground_fault", "stops", "sleeps", "needs_8_a", "reads_zero"]
"""A fault that starts at `trouble_s`.

`ground_fault`: the charger trips.
`stops`: the car stops charging for good.
`sleeps`: the car does not resume after a pause.
`needs_8_a`: the car draws nothing under 8 A.
`reads_zero`: the charger reports no power while its energy register counts.
"""


class Lag(Struct, frozen=True):
    """How long a car takes to follow a new limit. IEC 61851 allows 5 s for a cut."""

    cut_s: float = 3
    raise_s: float = 6
    start_s: float = 12
    ramp_a_per_s: float = 4

    @classmethod
    def random(cls, rng: np.random.Generator) -> Self:
        return cls(rng.uniform(1, 5), rng.uniform(2, 10), rng.uniform(5, 25), rng.uniform(2, 16))


class Follower:
    """The current that a car would draw, some seconds behind its limit."""

    def __init__(self, lag: Lag, current_a: float = 0) -> None:
        self._lag = lag
        self._limit_a = self._goal_a = self._current_a = current_a
        self._pending: list[tuple[float, float]] = []

    def follow(self, limit_a: float, now_s: float) -> float:
        """Return the current in this second. Call it once a second."""
        limit_a = limit_a if limit_a >= MINIMUM_A else 0
        if limit_a != self._limit_a:
            due_s = now_s + self._delay_s(limit_a)
            # A cut overtakes the raises that are still on their way.
            earlier = [(at_s, min(amps, limit_a)) for at_s, amps in self._pending if at_s < due_s]
            self._pending, self._limit_a = [*earlier, (due_s, limit_a)], limit_a
        while self._pending and self._pending[0][0] <= now_s:
            self._goal_a = self._pending.pop(0)[1]
        self._current_a = min(self._goal_a, self._current_a + self._lag.ramp_a_per_s)
        return self._current_a

    def _delay_s(self, limit_a: float) -> float:
        if limit_a < self._goal_a:
            return self._lag.cut_s
        return self._lag.raise_s if self._goal_a else self._lag.start_s


class Visit(Struct, frozen=True):
    """One car's stay. Times are seconds from the start of the simulation."""

    charger_id: str
    arrives_s: int = 0
    leaves_s: float = 86_400
    needs_kwh: float = 100
    lines: tuple[int, ...] = (0, 1, 2)
    """The supply's phases that it really loads, in the order of its charger's terminals."""
    max_a: float = 16
    lag: Lag = Lag()
    reports_every_s: int | None = 60
    """How often its charger sends a reading; None for one with no meter."""
    states_need: bool = False
    """Whether the driver states a departure time and an energy target."""
    trouble: Trouble | None = None
    trouble_s: float = 0


class Car:
    def __init__(self, visit: Visit) -> None:
        self.visit = visit
        self.session_id = f"{visit.charger_id}@{visit.arrives_s}"
        self.current_a = self.energy_kwh = 0.0
        self.trouble: Trouble | None = None
        self._follower, self._is_asleep = Follower(visit.lag), False

    @property
    def wants_a(self) -> float:
        return self.visit.max_a if self.energy_kwh < self.visit.needs_kwh else 0

    @property
    def power_kw(self) -> float:
        return self.current_a * len(self.visit.lines) * KW_PER_A

    def charge(self, limit_a: float, now_s: float) -> None:
        """Simulate one second under this limit."""
        self.trouble = self.visit.trouble if now_s >= self.visit.trouble_s else None
        self._is_asleep |= self.trouble == "sleeps" and limit_a < MINIMUM_A
        is_too_low = self.trouble == "needs_8_a" and limit_a < 8
        if self._is_asleep or is_too_low or self.trouble in ("ground_fault", "stops"):
            limit_a = 0
        self.current_a = min(self._follower.follow(limit_a, now_s), self.wants_a)
        self.energy_kwh += self.power_kw / 3600
