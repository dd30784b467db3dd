"""What the last decision gave each car: its promise, setpoint and planned times."""

from enum import IntEnum
from typing import Self

import numpy as np
from msgspec import field

from app.control.state.per_car.columns import Columns
from app.model.arrays import Bools, Floats, Ints


class LimitedBy(IntEnum):
    """Why a promise is below the request. Checkpoints hold the numbers."""

    NOTHING = 0
    STAY = 1
    LIMIT = 2
    CHARGER = 3


class Answered(Columns):
    promised_kwh: Floats
    limited_by: Ints
    at_risk_kwh: Floats
    power_kw: Floats
    fallback_kw: Floats
    """What its charger applies once the setpoint has expired."""
    is_extended: Bools = field(name="outlasts")
    """Whether the setpoint is valid for a slot longer than the others; see `safety/handover.py`."""
    reason: Ints
    planned_start_s: Floats
    planned_end_s: Floats
    group: list[str]
    plain_kw: Floats
    """What plain load balancing would give it."""
    discharge_kw: Floats
    """What it is to lend. Its `power_kw` is then zero."""

    @classmethod
    def blank(cls, count: int) -> Self:
        return cls(
            promised_kwh=np.zeros(count),
            limited_by=np.zeros(count, int),
            at_risk_kwh=np.zeros(count),
            power_kw=np.zeros(count),
            fallback_kw=np.zeros(count),
            is_extended=np.zeros(count, bool),
            reason=np.zeros(count, int),
            planned_start_s=np.full(count, np.nan),
            planned_end_s=np.full(count, np.nan),
            group=[""] * count,
            plain_kw=np.zeros(count),
            discharge_kw=np.zeros(count),
        )
