"""What has happened to each car so far: its energy, setpoints and pauses."""

from typing import Self

import numpy as np

from app.control.state.per_car.columns import Columns
from app.model.arrays import Floats, Ints


class Done(Columns):
    delivered_kwh: Floats
    slot_start_kwh: Floats
    held_kw: Floats
    """The last setpoint under which any time passed."""
    held_since_s: Floats
    held_since_kwh: Floats
    earlier_kw: Floats
    """The setpoint that held before that one."""
    earlier_since_s: Floats
    switched_s: Floats
    """When it last went on or off."""
    last_draw_s: Floats
    pauses: Ints
    full_for_s: Floats
    """How long it has refused power, having had some."""
    plain_kwh: Floats
    """What plain load balancing would have offered it."""
    lent_kwh: Floats
    refill_kwh: Floats
    """What it takes to give back what it lent. That comes on top of the request."""

    @classmethod
    def blank(cls, count: int, now_s: float) -> Self:
        return cls(
            delivered_kwh=np.zeros(count),
            slot_start_kwh=np.zeros(count),
            held_kw=np.zeros(count),
            held_since_s=np.full(count, now_s, float),
            held_since_kwh=np.zeros(count),
            earlier_kw=np.zeros(count),
            earlier_since_s=np.full(count, now_s, float),
            switched_s=np.full(count, now_s, float),
            last_draw_s=np.full(count, np.nan),
            pauses=np.zeros(count, int),
            full_for_s=np.zeros(count),
            plain_kwh=np.zeros(count),
            lent_kwh=np.zeros(count),
            refill_kwh=np.zeros(count),
        )
