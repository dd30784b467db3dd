"""Runs the live decision function against a simulated site, with no server."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
from msgspec import Struct, structs

from app.backtest.visit_history import VisitHistory
from app.control import readout
from app.control.state.cars import Cars
from app.control.state.checkpoint import Checkpoint, valid_until_s
from app.control.state.per_car.answered import LimitedBy
from app.control.step import Outcome, step
from app.forecast.prices import forecast_prices
from app.model.arrays import Floats, any_of
from app.model.charging.requests import ArrivalRequest
from app.model.events import Arrival, Departure, Inputs
from app.model.results import Reason
from app.model.site.settings import Site
from app.model.slots import SLOT_S
from app.simulation.by_slot.realism import PollingChargers
from app.simulation.by_slot.site import SimulatedSite
from app.simulation.case import Case

MAX_POLL_ROUNDS = 3
"""Decisions per slot while power is being handed from one charger to another."""
OVERLOAD_TOLERANCE = 0.01
"""In the limit's own unit, kW or A."""


class Simulation(Struct, frozen=True):
    """The schedules that a backtest produced, and counts of what happened on the way."""

    drawn_kw: list[Floats]
    """For each stay, its power in each of its slots."""
    safety_slots: int = 0
    """Slots in which the safety layer overruled the policy."""
    degraded_slots: dict[str, int] = {}
    overload_slots: int = 0
    """Slots that ended with a true load over its limit. Counted only where there are faults."""
    ready_by_s: dict[str, float] = {}
    """The planned departure by session, for the cars that arrived under a weekly plan."""
    batteries_kw: dict[str, Floats] = {}
    """Each battery's power in each slot of the run, by id."""
    held_by_limit: set[str] | None = None
    """Sessions that a limit delayed or promised less. None for a run with no decisions."""


def simulate(
    case: Case,
    site: Site,
    policy: str,
    *,
    keep_promises: bool = True,
    watch: Callable[[int, Checkpoint], None] | None = None,
    simulated: SimulatedSite | None = None,
) -> Simulation:
    """Run a policy over the case, skipping slots with nothing to do.

    `watch` is called with the checkpoint after each decision.
    """
    simulated, checkpoint = simulated or SimulatedSite(case, site), Checkpoint()
    polling, history = simulated.polling, VisitHistory(confirms_plans=case.confirms_plans)
    decide = partial(
        step, site, policy, keep_promises=keep_promises, shows_plan=False, regulates=False
    )
    safety_slots, overload_slots, degraded = 0, 0, Counter[str]()
    held_by_limit = set[str]()
    for slot in range(case.first_slot, case.end_slot):
        events = tuple(
            history.arrival(site, report, slot * SLOT_S)
            if isinstance(report, ArrivalRequest)
            else report
            for report in simulated.events(slot)
        )
        if not (
            events
            or checkpoint.queues.groups
            or any_of(checkpoint.cars.answered.power_kw)
            or any_of(checkpoint.cars.remaining_kwh)
            or any_of(checkpoint.cars.asked.lend_kwh)
        ):
            continue
        inputs = Inputs(slot * SLOT_S, forecast_prices(site, case.known_at(slot), slot), events)
        if polling:
            outcome = _with_polls(site, decide, checkpoint, inputs, polling)
            simulated.charge_cars(slot, polling.applied_kw(slot))
        else:
            outcome = decide(checkpoint, inputs)
            cars = outcome.checkpoint.cars
            power_kw = cars.answered.power_kw - cars.answered.discharge_kw
            simulated.charge_cars(slot, dict(zip(cars.session_id, power_kw.tolist(), strict=True)))
        checkpoint = outcome.checkpoint
        if site.batteries:
            points = readout.battery_setpoints(site, checkpoint.regulation, checkpoint.now_s)
            simulated.run_batteries(slot, {point.id: point.power_kw for point in points})
        held_by_limit.update(_held_by_limit(checkpoint.cars))
        history.learn(outcome.closed)
        safety_slots += outcome.safety_acted
        if case.faults:
            overload_slots += any(
                true.load > true.limit + OVERLOAD_TOLERANCE for true in simulated.loads(slot)
            )
        degraded.update(checkpoint.degraded)
        if watch:
            watch(slot, checkpoint)
    return Simulation(
        simulated.drawn_kw,
        safety_slots,
        dict(degraded),
        overload_slots,
        history.ready_by_s,
        simulated.batteries_by_id_kw(),
        held_by_limit,
    )


def _held_by_limit(cars: Cars) -> list[str]:
    answered = cars.answered
    is_held = (answered.reason == int(Reason.WAITING_FOR_ROOM)) | (answered.at_risk_kwh > 0)
    is_held |= answered.limited_by == int(LimitedBy.LIMIT)
    return [cars.session_id[car] for car in is_held.nonzero()[0].tolist()]


def _with_polls(
    site: Site,
    decide: Callable[[Checkpoint, Inputs], Outcome],
    checkpoint: Checkpoint,
    inputs: Inputs,
    polling: PollingChargers,
) -> Outcome:
    """Decide, let the chargers fetch, and revise for what they fetched, as the service does."""
    left = {event.session_id for event in inputs.events if isinstance(event, Departure)}
    polling.next_slot(set(checkpoint.cars.session_id) - left)
    for event in inputs.events:
        if isinstance(event, Arrival):
            polling.note_arrival(event, valid_until_s(inputs.now_s))
    closed = []
    for _ in range(MAX_POLL_ROUNDS):
        outcome = decide(checkpoint, structs.replace(inputs, polls=polling.polls))
        closed += outcome.closed
        checkpoint, inputs = outcome.checkpoint, structs.replace(inputs, events=())
        polling.fetch(readout.setpoints(site, checkpoint), checkpoint.valid_until_s)
        if not any_of(
            np.isin(checkpoint.cars.answered.reason, (Reason.HANDOVER, Reason.CHARGER_SILENT))
        ):
            break
    return structs.replace(outcome, closed=closed)
