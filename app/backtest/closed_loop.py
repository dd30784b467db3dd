"""The control code as the controller of a second-by-second simulation, with no server."""

from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np

from app.backtest.memory import Memory
from app.control import readout
from app.control.state.checkpoint import Checkpoint
from app.control.step import step
from app.model.arrays import Floats
from app.model.events import BuildingReading, CarReading, Departure, Event, Inputs, MeterAdded
from app.model.prices import HORIZON_SLOTS, PriceOutlook
from app.model.requests import ArrivalRequest
from app.model.site import Site
from app.model.slots import SLOT_S
from app.simulation.car import KW_PER_A, Car
from app.simulation.site import MAIN, Scenario

START_S = datetime(2030, 6, 3, 10, tzinfo=UTC).timestamp()
GRACE_S = 30
BATCH_S = 15
"""Chargers' readings are applied together this often, as the OCPP gateway does."""
PRICE_PER_MWH = 100.0


class ClosedLoop:
    """Does what the service does on the wall clock, at a flat price."""

    def __init__(self, scenario: Scenario, site: Site | None = None) -> None:
        self.site, self.checkpoint = site or scenario.settings(), Checkpoint()
        self.decisions = 0
        self._memory = Memory()
        self._present: dict[str, Car] = {}
        self._batch: list[Event] = []
        self._limits_a: dict[str, float] = {}
        self._decide(START_S, [MeterAdded(MAIN)])

    def hear(self, second: int, cars: list[Car], grid_a: Floats | None) -> Mapping[str, float]:
        now_s = START_S + second
        events = self._comings_and_goings(cars, now_s)
        self._batch += [_reading(car, now_s) for car in cars if _reports(car, second)]
        if events or second % BATCH_S == 0:
            events, self._batch = self._batch + events, []
        if grid_a is not None:
            l1, l2, l3 = grid_a.tolist()
            events.append(BuildingReading(now_s, MAIN, None, None, (l1, l2, l3), True))
        if events or now_s % SLOT_S == 0:
            self._decide(now_s, events)
        return self._limits_a

    def _comings_and_goings(self, cars: list[Car], now_s: float) -> list[Event]:
        before, self._present = self._present, {car.session_id: car for car in cars}
        events: list[Event] = [Departure(name) for name in before if name not in self._present]
        for car in cars:
            if car.session_id not in before:
                events.append(self._memory.arrival(self.site, _request(car), now_s))
        return events

    def _decide(self, now_s: float, events: list[Event]) -> None:
        prices = PriceOutlook(np.full(HORIZON_SLOTS, PRICE_PER_MWH))
        inputs = Inputs(now_s, prices, tuple(events), grace_s=GRACE_S)
        outcome = step(self.site, self.site.policy, self.checkpoint, inputs, shows_plan=False)
        self.checkpoint = outcome.checkpoint
        self.decisions += 1
        points = readout.setpoints(self.site, self.checkpoint)
        self._limits_a = {point.charger_id: point.current_a or 0 for point in points}


def _request(car: Car) -> ArrivalRequest:
    visit = car.visit
    if not visit.states_need:
        return ArrivalRequest(session_id=car.session_id, charger_id=visit.charger_id)
    return ArrivalRequest(
        session_id=car.session_id,
        charger_id=visit.charger_id,
        departure_s=START_S + visit.leaves_s,
        energy_kwh=visit.needs_kwh,
        max_power_kw=visit.max_a * len(visit.lines) * KW_PER_A,
    )


def _reports(car: Car, second: int) -> bool:
    every_s, since_s = car.visit.reports_every_s, second - car.visit.arrives_s
    return bool(every_s and since_s and since_s % every_s == 0)


def _reading(car: Car, now_s: float) -> CarReading:
    legs_a = tuple(car.current_a * (leg < len(car.visit.lines)) for leg in range(3))
    return CarReading(car.session_id, now_s, car.energy_kwh, car.power_kw, legs_a)
