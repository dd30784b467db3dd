"""The open sessions of one run: what was asked, expected, answered, done and metered."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Self

import numpy as np
from msgspec import field

from app.control.state.columns import Columns
from app.control.state.condition import Condition, Stop
from app.control.state.expected import Expected
from app.control.state.loan import Loan
from app.control.state.response import Response
from app.model.arrays import Bools, Floats, Ints
from app.model.events import MAX_STAY_S, Arrival
from app.model.slots import SLOT_S

DONE_KWH = 1e-4
"""A car that lacks no more than this is charged."""
IDLE_KW = 0.01
"""At or below this a car is paused."""
NO_CAP_KWH = 1e8
"""Stands for the request of a car whose driver stated none."""
MEDIAN = np.array([0.5])
ENERGY_QUANTILES = (np.arange(8) + 0.5) / 8
"""The quantiles of a car's need that a plan considers, each as likely."""
FULL_S = 900
"""A car that refuses power for this long is full, not slow to wake."""


class LimitedBy(IntEnum):
    """Why a promise is below the request. Checkpoints hold the numbers."""

    NOTHING = 0
    STAY = 1
    LIMIT = 2
    CHARGER = 3


class Asked(Columns):
    """What the driver asked for."""

    arrival_s: Floats
    departure_s: Floats
    """The limit on stays, for a car that has no departure."""
    request_kwh: Floats
    """What may be promised; zero if nobody said."""
    max_kw: Floats
    min_kw: Floats
    never_pause: Bools
    charge_now: Bools
    first_kwh: Floats
    """The energy that it gets first, whatever the price."""
    priority: Ints
    has_departure: Bools
    stays_open: Bools
    """Nobody has stated its departure, so its session lasts until the car leaves."""
    was_open: Bools
    """Its departure was stated after it came, and its session still lasts until it leaves."""
    is_capped: Bools
    """It gets no more than its request. Only an energy target that the driver stated is a cap."""
    knows_power: Bools
    earlier_kwh: Floats
    """What it had before it was plugged in again. That counts when cars take turns."""
    is_booked: Bools
    target_percent: Floats
    """NaN unless its request is in percent."""
    battery_kwh: Floats
    max_discharge_kw: Floats
    lend_kwh: Floats
    solar_only: Bools

    @classmethod
    def by(cls, arrivals: Sequence[Arrival], now_s: float) -> Self:
        def stated(name: str) -> Bools:
            return np.array([name not in car.unstated for car in arrivals], bool)

        arrival_s = np.array([car.since_s or now_s for car in arrivals], float)
        departure_s = np.array([car.departure_s for car in arrivals], float)
        return cls(
            arrival_s=arrival_s,
            departure_s=np.where(np.isnan(departure_s), arrival_s + MAX_STAY_S, departure_s),
            request_kwh=np.array([car.energy_kwh or 0 for car in arrivals], float),
            max_kw=np.array([car.max_power_kw for car in arrivals], float),
            min_kw=np.array([car.min_power_kw for car in arrivals], float),
            never_pause=np.array([car.never_pause for car in arrivals], bool),
            charge_now=np.array([car.charge_now for car in arrivals], bool),
            first_kwh=np.array([car.first_kwh for car in arrivals], float),
            priority=np.array([car.priority for car in arrivals], int),
            has_departure=~np.isnan(departure_s),
            stays_open=~stated("departure"),
            was_open=np.zeros(len(arrivals), bool),
            is_capped=stated("energy_kwh"),
            knows_power=stated("max_power_kw"),
            earlier_kwh=np.array([car.earlier_kwh for car in arrivals], float),
            is_booked=np.array([car.is_booked for car in arrivals], bool),
            target_percent=np.array([c.target and c.target.soc_percent for c in arrivals], float),
            battery_kwh=np.array([c.target and c.target.battery_kwh for c in arrivals], float),
            max_discharge_kw=np.array([car.max_discharge_kw for car in arrivals], float),
            lend_kwh=np.array([car.lend_kwh for car in arrivals], float),
            solar_only=np.array([car.solar_only for car in arrivals], bool),
        )

    def deadline_s(self, now_s: float) -> Floats:
        """Return when each promise falls due: now, for a car that has no departure."""
        return np.where(self.has_departure, self.departure_s, now_s)

    def closes_s(self, overstay_hours: Floats | float) -> Floats:
        """Return when each car is taken to have left, if nobody says so."""
        late_s = self.departure_s + overstay_hours * 3600
        return np.where(self.stays_open | self.was_open, self.arrival_s + MAX_STAY_S, late_s)


class Answered(Columns):
    """What the last decision answered."""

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


class Metered(Columns):
    """What the car's meter showed; see `metering/counter.py`."""

    register_s: Floats
    register_kwh: Floats
    """The energy counter's last value that was believed."""
    register_offset_kwh: Floats
    """What is added to that value to give the session's total."""
    candidate_s: Floats = field(name="rival_s")
    """The same three fields for a value that does not fit the believed one. NaN if there is none.
    """
    candidate_kwh: Floats = field(name="rival_kwh")
    candidate_offset_kwh: Floats = field(name="rival_offset_kwh")
    paced_s: Floats
    """The reading from which the counter's rate is being measured."""
    paced_kwh: Floats
    sampled_s: Floats
    """When its power was last read."""
    shown_s: Floats
    shown_kw: Floats
    """Its latest power, by a reading or by the counter's rate. NaN if there is none."""
    counted_kw: Floats
    """The counter's rate between its last two values, and when the first of them was read."""
    counted_since_s: Floats
    unchanged_s: Floats
    """Since when both the counter and the power have stood still."""
    doubted_kw: Floats
    """A power that the counter has shown to be false. NaN if there is none."""

    @classmethod
    def blank(cls, arrival_s: Floats) -> Self:
        count = len(arrival_s)
        return cls(
            register_s=arrival_s.copy(),
            register_kwh=np.zeros(count),
            register_offset_kwh=np.zeros(count),
            candidate_s=np.full(count, np.nan),
            candidate_kwh=np.zeros(count),
            candidate_offset_kwh=np.zeros(count),
            paced_s=arrival_s.copy(),
            paced_kwh=np.zeros(count),
            sampled_s=np.zeros(count),
            shown_s=np.zeros(count),
            shown_kw=np.full(count, np.nan),
            counted_kw=np.zeros(count),
            counted_since_s=arrival_s.copy(),
            unchanged_s=arrival_s.copy(),
            doubted_kw=np.full(count, np.nan),
        )


class Cars(Columns):
    """One row per car, oldest arrival first."""

    session_id: list[str]
    charger_id: list[str]
    serial: Ints
    """A number that rises with each arrival, by which the reserve knows its cars."""
    asked: Asked
    expected: Expected
    answered: Answered
    done: Done
    metered: Metered
    response: Response
    condition: Condition
    loan: Loan

    @classmethod
    def arriving(
        cls, arrivals: Sequence[Arrival] = (), now_s: float = 0, first_serial: int = 0
    ) -> Self:
        """Build the rows of cars that have just arrived."""
        count, asked = len(arrivals), Asked.by(arrivals, now_s)
        done = Done.blank(count, now_s)
        for column in (
            done.delivered_kwh,
            done.slot_start_kwh,
            done.held_since_kwh,
            done.plain_kwh,
        ):
            column[:] = [car.resumed_kwh for car in arrivals]
        done.lent_kwh[:] = [car.resumed_lent_kwh for car in arrivals]
        done.refill_kwh[:] = [car.resumed_refill_kwh for car in arrivals]
        return cls(
            session_id=[car.session_id for car in arrivals],
            charger_id=[car.charger_id for car in arrivals],
            serial=np.arange(first_serial, first_serial + count),
            asked=asked,
            expected=Expected.of([car.estimate for car in arrivals]),
            answered=Answered.blank(count),
            done=done,
            metered=Metered.blank(asked.arrival_s),
            response=Response.blank(count),
            condition=Condition.blank(count, now_s),
            loan=Loan.of(arrivals, asked.arrival_s),
        )

    def session_on(self, charger_id: str) -> str | None:
        """Return the id of the session that is open on a charger."""
        if charger_id not in self.charger_id:
            return None
        return self.session_id[self.charger_id.index(charger_id)]

    def is_bidirectional(self, car: int) -> bool:
        """Return whether it can discharge, or could earlier in its stay."""
        return bool(
            self.asked.max_discharge_kw[car] or self.loan.asked_kwh[car] or self.loan.stop[car]
        )

    @property
    def is_metered(self) -> Bools:
        return (self.metered.register_s > self.asked.arrival_s) | (self.metered.sampled_s > 0)

    @property
    def was_full(self) -> Bools:
        return self.done.full_for_s >= FULL_S

    @property
    def gained_kwh(self) -> Floats:
        """How far it is above its level on arrival, in kWh at the meter."""
        return self.done.delivered_kwh - self.done.refill_kwh

    @property
    def has_failed(self) -> Bools:
        """Cars that take nothing, and are surely not full."""
        return self.condition.stop >= Stop.AFTER_OUR_CHANGE

    @property
    def wanted_kwh(self) -> Floats:
        """The most that it may have: its cap, or what it took before it was full."""
        return np.minimum(self._cap_kwh, self.response.full_kwh)

    @property
    def _cap_kwh(self) -> Floats:
        return np.where(self.asked.is_capped, self.asked.request_kwh, NO_CAP_KWH)

    @property
    def remaining_kwh(self) -> Floats:
        """What it may still take."""
        return self._short_of(self._cap_kwh)

    @property
    def lacking_kwh(self) -> Floats:
        """The part of the request still to deliver."""
        return self._short_of(self.asked.request_kwh)

    @property
    def owed_kwh(self) -> Floats:
        """The part of the promise still to deliver."""
        return self._short_of(np.minimum(self.answered.promised_kwh, self.asked.request_kwh))

    @property
    def first_left_kwh(self) -> Floats:
        """The part of `first_kwh` still to deliver."""
        return self._short_of(self.asked.first_kwh - self.done.refill_kwh)

    @property
    def likely_kwh(self) -> Floats:
        """The request, or else the median of what the car will have taken in the end."""
        if self.asked.is_capped.all():
            return self.asked.request_kwh
        delivered_kwh = self.done.delivered_kwh
        more_kwh = self.expected.kwh_left(delivered_kwh, MEDIAN)[:, 0]
        total_kwh = delivered_kwh + more_kwh * ((self.remaining_kwh > 0) & ~self.was_full)
        return np.where(self.has_request, self.asked.request_kwh, total_kwh.round(3))

    @property
    def has_request(self) -> Bools:
        return self.asked.is_capped | (self.asked.request_kwh > 0)

    def likely_departure_s(self, now_s: float) -> Floats:
        """Return each car's departure, or else the median of when it will leave."""
        asked = self.asked
        if asked.has_departure.all():
            return asked.departure_s
        left_h = self.expected.hours_left((now_s - asked.arrival_s) / 3600, MEDIAN)[:, 0]
        median_s = np.ceil((now_s + 3600 * left_h + 1) / SLOT_S) * SLOT_S
        return np.minimum(np.where(asked.has_departure, np.inf, median_s), asked.departure_s)

    def _short_of(self, total_kwh: Floats) -> Floats:
        """Return what each car lacks of a total, after giving back its loan; zero if it is full."""
        done = self.done
        short_kwh = (
            np.minimum(total_kwh + done.refill_kwh, self.response.full_kwh) - done.delivered_kwh
        )
        short_kwh[short_kwh <= DONE_KWH] = 0
        return short_kwh
