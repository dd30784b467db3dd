"""Runs the real control code against the second-by-second simulation, with no server."""

from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np
from msgspec import structs

from app.backtest.visit_history import VisitHistory
from app.control.regulator import batteries, feedback
from app.control.regulator.observe import observe
from app.control.regulator.plan import plan_of
from app.control.regulator.regulate import regulate
from app.control.state.checkpoint import Checkpoint
from app.control.state.regulation import Regulation
from app.control.step import step
from app.model.arrays import Floats
from app.model.charging.requests import ArrivalRequest
from app.model.energy.meters import timeout_s
from app.model.events import (
    BatteryReading,
    BuildingReading,
    CarReading,
    Departure,
    Event,
    Inputs,
    MeterAdded,
)
from app.model.pricing.prices import HORIZON_SLOTS, PriceOutlook
from app.model.site.settings import Site
from app.model.slots import SLOT_S, slot_of
from app.simulation.by_second.car import KW_PER_A, Car
from app.simulation.by_second.site import MAIN, Scenario

START_S = datetime(2030, 6, 3, 10, tzinfo=UTC).timestamp()
GRACE_S = 30
BATCH_S = 15
"""Chargers' readings are applied together this often, as the OCPP gateway does."""
PRICE_PER_MWH = 100.0


class ClosedLoop:
    """A `Controller` that calls the planner and the regulator as the live service does."""

    def __init__(
        self, scenario: Scenario, site: Site | None = None, prices: Floats | None = None
    ) -> None:
        """Start the controller. `prices` are by slot from the start, and the last one repeats."""
        self._prices = np.array([PRICE_PER_MWH]) if prices is None else prices
        self.site, self.checkpoint = site or scenario.settings(), Checkpoint()
        self.decisions = 0
        self.faults: list[tuple[float, str]] = []
        """Each second at which the controller began to distrust the meter, with the reason."""
        self._history, self._last_fault = VisitHistory(), ""
        self._present: dict[str, Car] = {}
        self._batch: list[Event] = []
        self._state, self._timeout_s = Regulation(), timeout_s(scenario.meter.every_s)
        self._decide(START_S, [MeterAdded(MAIN)])

    def charger_limits_a(
        self, second: int, cars: list[Car], grid_a: Floats | None
    ) -> Mapping[str, float]:
        now_s = START_S + second
        events = self._arrivals_and_departures(cars, now_s)
        self._batch += [_reading(car, now_s) for car in cars if _reports(car, second)]
        if events or second % BATCH_S == 0:
            events, self._batch = self._batch + events, []
        if grid_a is not None:
            l1, l2, l3 = grid_a.tolist()
            self._regulate(
                now_s, BuildingReading(now_s, MAIN, None, None, (l1, l2, l3), True, self._timeout_s)
            )
        elif (meter := self._state.meters.get(MAIN)) and now_s == meter.read_s + self._timeout_s:
            self._regulate(now_s, None)
        if events or now_s % SLOT_S == 0:
            self._decide(now_s, events)
        amps = self._state.log.offered_kw[-1] / (3 * KW_PER_A)
        return dict(zip(self._plan.charger_id, amps.round(2).tolist(), strict=True))

    def battery_setpoint_kw(self, second: int, report: tuple[float, float] | None) -> float:
        name, now_s, own = self.site.batteries[0].id, START_S + second, self._state.batteries
        if report:
            reading = BatteryReading(name, now_s, *report)
            own = batteries.observe(self.site, own, reading, self._plan.timing)
            self._state = structs.replace(self._state, batteries=own)
            self._regulate(now_s, None)
        return self._state.batteries[name].setpoint_kw if name in own else 0

    def _regulate(self, now_s: float, reading: BuildingReading | None) -> None:
        site, plan = self.site, self._plan
        state = observe(site, plan, self._state, reading) if reading else self._state
        self._state = regulate(site, plan, state, np.full(len(plan.session_id), np.nan), now_s)
        if feedback.needs_new_plan(site, plan, self._state, now_s):
            self._decide(now_s, [])

    def _arrivals_and_departures(self, cars: list[Car], now_s: float) -> list[Event]:
        before, self._present = self._present, {car.session_id: car for car in cars}
        events: list[Event] = [Departure(name) for name in before if name not in self._present]
        for car in cars:
            if car.session_id not in before:
                events.append(self._history.arrival(self.site, _request(car), now_s))
        return events

    def _decide(self, now_s: float, events: list[Event]) -> None:
        slots = slot_of(now_s - START_S) + np.arange(HORIZON_SLOTS)
        prices = PriceOutlook(self._prices.take(slots, mode="clip"))
        inputs = Inputs(now_s, prices, tuple(events), grace_s=GRACE_S)
        before = structs.replace(self.checkpoint, regulation=self._state)
        self.checkpoint = step(self.site, self.site.policy, before, inputs).checkpoint
        assert self.checkpoint.bounds
        self._plan = plan_of(self.site, self.checkpoint, self.checkpoint.bounds)
        self._state = self.checkpoint.regulation
        self.decisions += 1
        meter = self.checkpoint.meters[MAIN]
        if (fault := meter.fault or "doubted" * meter.is_distrusted) != self._last_fault and fault:
            self.faults.append((now_s - START_S, fault))
        self._last_fault = fault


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
    phase_currents_a = tuple(car.current_a * (phase < len(car.visit.lines)) for phase in range(3))
    if car.trouble == "reads_zero":
        return CarReading(car.session_id, now_s, car.energy_kwh, 0, (0, 0, 0))
    status = "Faulted" if car.trouble == "ground_fault" else None
    return CarReading(
        car.session_id, now_s, car.energy_kwh, car.power_kw, phase_currents_a, None, status
    )
