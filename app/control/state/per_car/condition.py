"""What each car is doing, by what evidence, and since when."""

from enum import IntEnum
from typing import Self

import numpy as np

from app.control.state.per_car.columns import Columns
from app.model.arrays import Bools, Floats, Ints
from app.model.charging.car_states import CarState, Evidence

UNREACHABLE = CarState.FAULTED, CarState.OFFLINE


class Stop(IntEnum):
    """How a car last stopped drawing. Checkpoints hold the numbers."""

    NOT_STOPPED = 0
    FULL = 1
    BY_ITSELF = 2
    """In the middle of a charge, with no sign of being full."""
    AFTER_OUR_CHANGE = 3
    """It has taken nothing since we paused or throttled it."""
    NEVER_STARTED = 4


class Condition(Columns):
    """Each car's `CarState`, and what that is judged by; see `metering/states.py`."""

    state: Ints
    evidence: Ints
    since_s: Floats
    """When it entered its state."""
    heard_s: Floats
    """When the latest evidence for that state came."""

    status: list[str]
    """What its charger last said, as OCPP names it, or `Offline`. Empty if nothing."""
    error: list[str]
    soc_percent: Floats

    drew_s: Floats
    """When it was last seen to draw. Zero if never."""
    least_taken_kw: Floats
    """The lowest offer under which it has drawn. Infinite if none."""
    stop: Ints
    stopped_kwh: Floats
    refused_kw: Floats
    """The highest offer that it has refused since it last drew."""
    refused_s: Floats
    wake_tries: Ints

    @classmethod
    def blank(cls, count: int, now_s: float) -> Self:
        return cls(
            state=np.full(count, int(CarState.NOT_KNOWN)),
            evidence=np.full(count, int(Evidence.NO_READING)),
            since_s=np.full(count, now_s, float),
            heard_s=np.full(count, now_s, float),
            status=[""] * count,
            error=[""] * count,
            soc_percent=np.full(count, np.nan),
            drew_s=np.zeros(count),
            least_taken_kw=np.full(count, np.inf),
            stop=np.zeros(count, int),
            stopped_kwh=np.zeros(count),
            refused_kw=np.zeros(count),
            refused_s=np.zeros(count),
            wake_tries=np.zeros(count, int),
        )

    def is_in(self, *states: CarState) -> Bools:
        found = self.state == int(states[0])
        for state in states[1:]:
            found |= self.state == int(state)
        return np.asarray(found)

    def has_any(self, *states: CarState) -> bool:
        """Return whether any car is in one of these states."""
        return not set(self.state.tolist()).isdisjoint(states)

    @property
    def is_unreachable(self) -> Bools:
        """Cars whose charger is faulted or offline."""
        return self.is_in(*UNREACHABLE)
