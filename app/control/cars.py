"""The open sessions of one run, in columns, so that ten thousand cost little more than ten."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from msgspec import Struct, field, structs

from app.model.arrays import Bools, Floats, Ints
from app.model.events import Arrival

DONE_KWH = 1e-4
IDLE_KW = 0.01
"""At or below this a car is paused."""


def _column(dtype: type = float) -> Any:
    return field(default_factory=lambda: np.zeros(0, dtype))


class Cars(Struct):
    """One entry per car, oldest arrival first."""

    session_id: list[str] = []
    charger_id: list[str] = []
    group: list[str] = []
    serial: Ints = _column(int)

    # What the driver asked for
    arrival_s: Floats = _column()
    departure_s: Floats = _column()
    request_kwh: Floats = _column()
    max_kw: Floats = _column()
    min_kw: Floats = _column()
    never_pause: Bools = _column(bool)
    charge_now: Bools = _column(bool)

    # What we answered
    promised_kwh: Floats = _column()
    limited_by: Ints = _column(int)
    at_risk_kwh: Floats = _column()
    power_kw: Floats = _column()
    fallback_kw: Floats = _column()
    reason: Ints = _column(int)
    planned_start_s: Floats = _column()

    # What happened. "Held" is the last setpoint under which any time passed.
    delivered_kwh: Floats = _column()
    slot_start_kwh: Floats = _column()
    held_kw: Floats = _column()
    held_since_s: Floats = _column()
    held_since_kwh: Floats = _column()
    switched_s: Floats = _column()
    last_draw_s: Floats = _column()
    pauses: Ints = _column(int)

    # What its meter showed
    register_s: Floats = _column()
    register_kwh: Floats = _column()
    register_offset_kwh: Floats = _column()
    sampled_s: Floats = _column()
    draw_share: Floats = _column()
    takes_kw: Floats = _column()
    highest_kw: Floats = _column()
    full_kwh: Floats = _column()
    tapered_s: Floats = _column()
    """Charging time lost because the car took less than it had before."""

    def __len__(self) -> int:
        return len(self.session_id)

    @property
    def wanted_kwh(self) -> Floats:
        """The request, or what the car took before it was full."""
        return np.minimum(self.request_kwh, self.full_kwh)

    @property
    def remaining_kwh(self) -> Floats:
        remaining = self.wanted_kwh - self.delivered_kwh
        return np.where(remaining > DONE_KWH, remaining, 0.0)

    @property
    def owed_kwh(self) -> Floats:
        """The part of the promise still to deliver."""
        owed = np.minimum(self.promised_kwh, self.wanted_kwh) - self.delivered_kwh
        return np.where(owed > DONE_KWH, owed, 0.0)

    def copy(self) -> Self:
        return type(self)(*(column.copy() for column in structs.astuple(self)))

    def take(self, rows: Ints) -> Self:
        columns: list[Any] = [
            [column[row] for row in rows] if isinstance(column, list) else column[rows]
            for column in structs.astuple(self)
        ]
        return type(self)(*columns)

    def joined_by(self, arrivals: Sequence[Arrival], now_s: float, first_serial: int) -> Self:
        count = len(arrivals)
        given: dict[str, Any] = {
            "session_id": [a.session_id for a in arrivals],
            "charger_id": [a.charger_id for a in arrivals],
            "group": [""] * count,
            "serial": np.arange(first_serial, first_serial + count),
            "departure_s": [a.departure_s for a in arrivals],
            "request_kwh": [a.energy_kwh for a in arrivals],
            "max_kw": [a.max_power_kw for a in arrivals],
            "min_kw": [a.min_power_kw for a in arrivals],
            "never_pause": [a.never_pause for a in arrivals],
            "charge_now": [a.charge_now for a in arrivals],
            **dict.fromkeys(("arrival_s", "held_since_s", "switched_s", "register_s"), now_s),
            **dict.fromkeys(("planned_start_s", "last_draw_s"), np.nan),
            **dict.fromkeys(("takes_kw", "full_kwh"), np.inf),
            "draw_share": 1,
        }
        columns: list[Any] = [
            column + given[name]
            if isinstance(column, list)
            else np.concatenate([column, np.full(count, given.get(name, 0), column.dtype)])
            for name, column in structs.asdict(self).items()
        ]
        return type(self)(*columns)
