"""The open sessions of one run: what was asked, expected, answered, done and metered."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from app.control.state.per_car.answered import Answered
from app.control.state.per_car.asked import Asked
from app.control.state.per_car.columns import Columns
from app.control.state.per_car.condition import Condition, Stop
from app.control.state.per_car.done import Done
from app.control.state.per_car.expected import Expected
from app.control.state.per_car.loan import Loan
from app.control.state.per_car.metered import Metered
from app.control.state.per_car.response import Response
from app.model.arrays import Bools, Floats, Ints, all_of
from app.model.events import Arrival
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
        return self.condition.stop >= int(Stop.AFTER_OUR_CHANGE)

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
        if all_of(self.asked.is_capped):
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
        if all_of(asked.has_departure):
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
