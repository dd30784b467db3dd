"""The open sessions of one run: what was asked, answered, done and metered, and each response."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Self

import numpy as np

from app.control.state.columns import Columns
from app.control.state.response import Response
from app.model.arrays import Bools, Floats, Ints
from app.model.events import Arrival

DONE_KWH = 1e-4
IDLE_KW = 0.01
"""At or below this a car is paused."""


class LimitedBy(IntEnum):
    """Why a promise is below the request. Checkpoints hold the numbers."""

    NOTHING = 0
    STAY = 1
    LIMIT = 2


class Asked(Columns):
    """What the driver asked for."""

    arrival_s: Floats
    departure_s: Floats
    request_kwh: Floats
    max_kw: Floats
    min_kw: Floats
    never_pause: Bools
    charge_now: Bools

    @classmethod
    def by(cls, arrivals: Sequence[Arrival], now_s: float) -> Self:
        return cls(
            arrival_s=np.full(len(arrivals), now_s, float),
            departure_s=np.array([car.departure_s for car in arrivals], float),
            request_kwh=np.array([car.energy_kwh for car in arrivals], float),
            max_kw=np.array([car.max_power_kw for car in arrivals], float),
            min_kw=np.array([car.min_power_kw for car in arrivals], float),
            never_pause=np.array([car.never_pause for car in arrivals], bool),
            charge_now=np.array([car.charge_now for car in arrivals], bool),
        )


class Answered(Columns):
    """What the last decision answered."""

    promised_kwh: Floats
    limited_by: Ints
    at_risk_kwh: Floats
    power_kw: Floats
    fallback_kw: Floats
    outlasts: Bools
    """Whether the setpoint is valid for a slot longer than the others; see `safety/handover.py`."""
    reason: Ints
    planned_start_s: Floats
    group: list[str]

    @classmethod
    def blank(cls, count: int) -> Self:
        return cls(
            promised_kwh=np.zeros(count),
            limited_by=np.zeros(count, int),
            at_risk_kwh=np.zeros(count),
            power_kw=np.zeros(count),
            fallback_kw=np.zeros(count),
            outlasts=np.zeros(count, bool),
            reason=np.zeros(count, int),
            planned_start_s=np.full(count, np.nan),
            group=[""] * count,
        )


class Done(Columns):
    """What has happened so far."""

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
        )


class Metered(Columns):
    """What the car's meter showed; see `metering/counter.py`."""

    register_s: Floats
    register_kwh: Floats
    """The energy counter's last value that was believed."""
    register_offset_kwh: Floats
    """What turns that value into the session's total."""
    rival_s: Floats
    """The same three for a value that does not fit that one. NaN if there is none."""
    rival_kwh: Floats
    rival_offset_kwh: Floats
    paced_s: Floats
    """From this reading on, the counter's pace is being measured."""
    paced_kwh: Floats
    sampled_s: Floats
    """When its power was last read."""

    @classmethod
    def blank(cls, count: int, now_s: float) -> Self:
        return cls(
            register_s=np.full(count, now_s, float),
            register_kwh=np.zeros(count),
            register_offset_kwh=np.zeros(count),
            rival_s=np.full(count, np.nan),
            rival_kwh=np.zeros(count),
            rival_offset_kwh=np.zeros(count),
            paced_s=np.full(count, now_s, float),
            paced_kwh=np.zeros(count),
            sampled_s=np.zeros(count),
        )


class Cars(Columns):
    """One row per car, oldest arrival first."""

    session_id: list[str]
    charger_id: list[str]
    serial: Ints
    asked: Asked
    answered: Answered
    done: Done
    metered: Metered
    response: Response

    @classmethod
    def arriving(
        cls, arrivals: Sequence[Arrival] = (), now_s: float = 0, first_serial: int = 0
    ) -> Self:
        count = len(arrivals)
        return cls(
            session_id=[car.session_id for car in arrivals],
            charger_id=[car.charger_id for car in arrivals],
            serial=np.arange(first_serial, first_serial + count),
            asked=Asked.by(arrivals, now_s),
            answered=Answered.blank(count),
            done=Done.blank(count, now_s),
            metered=Metered.blank(count, now_s),
            response=Response.blank(count),
        )

    @property
    def is_metered(self) -> Bools:
        return (self.metered.register_s > self.asked.arrival_s) | (self.metered.sampled_s > 0)

    @property
    def wanted_kwh(self) -> Floats:
        """The request, or what the car took before it was full."""
        return np.minimum(self.asked.request_kwh, self.response.full_kwh)

    @property
    def remaining_kwh(self) -> Floats:
        remaining = self.wanted_kwh - self.done.delivered_kwh
        return np.where(remaining > DONE_KWH, remaining, 0.0)

    @property
    def owed_kwh(self) -> Floats:
        """The part of the promise still to deliver."""
        owed = np.minimum(self.answered.promised_kwh, self.wanted_kwh) - self.done.delivered_kwh
        return np.where(owed > DONE_KWH, owed, 0.0)
