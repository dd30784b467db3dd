"""The live decision function against simulated cars, with no server."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
from msgspec import Struct, structs

from app.backtest.memory import Memory
from app.control import readout
from app.control.state.cars import Cars
from app.control.state.checkpoint import Checkpoint, valid_until_s
from app.control.state.per_car.answered import LimitedBy
from app.control.step import Outcome, step
from app.forecast.prices import forecast_prices
from app.model.arrays import Floats
from app.model.charging.requests import ArrivalRequest
from app.model.events import Arrival, Departure, Inputs
from app.model.results import Reason
from app.model.site.settings import Site
from app.model.slots import SLOT_S
from app.simulation.by_slot.realism import Links
from app.simulation.by_slot.site import World
from app.simulation.case import Case

POLL_ROUNDS = 3


class Simulation(Struct, frozen=True):
    drawn_kw: list[Floats]
    """For each stay, its power in each of its slots."""
    safety_slots: int = 0
    """Slots in which the safety layer overruled the policy."""
    degraded_slots: dict[str, int] = {}
    overload_slots: int = 0
    """Slots that ended with a true load over its limit. Counted only where there are faults."""
    ready_by_s: dict[str, float] = {}
    """By session, for the cars that came under a weekly plan."""
    batteries_kw: dict[str, Floats] = {}
    """By id: its power in each slot of the run."""
    held_by_limit: set[str] | None = None
    """Sessions that a limit made wait, or cut the promise of. None for a run with no decisions."""


def simulate(
    case: Case,
    site: Site,
    policy: str,
    *,
    keep_promises: bool = True,
    watch: Callable[[int, Checkpoint], None] | None = None,
    world: World | None = None,
) -> Simulation:
    """`watch` sees the checkpoint after each decision. Slots with nothing to do are skipped."""
    world, checkpoint = world or World(case, site), Checkpoint()
    links, memory = world.links, Memory(confirms_plans=case.confirms_plans)
    decide = partial(
        step, site, policy, keep_promises=keep_promises, shows_plan=False, regulates=False
    )
    safety_slots, overload_slots, degraded = 0, 0, Counter[str]()
    held_by_limit = set[str]()
    for slot in range(case.first_slot, case.end_slot):
        events = tuple(
            memory.arrival(site, report, slot * SLOT_S)
            if isinstance(report, ArrivalRequest)
            else report
            for report in world.events(slot)
        )
        if not (
            events
            or checkpoint.queues.groups
            or checkpoint.cars.answered.power_kw.any()
            or checkpoint.cars.remaining_kwh.any()
            or checkpoint.cars.asked.lend_kwh.any()
        ):
            continue
        inputs = Inputs(slot * SLOT_S, forecast_prices(site, case.known_at(slot), slot), events)
        if links:
            outcome = _with_polls(site, decide, checkpoint, inputs, links)
            world.draw(slot, links.applied_kw(slot))
        else:
            outcome = decide(checkpoint, inputs)
            cars = outcome.checkpoint.cars
            power_kw = cars.answered.power_kw - cars.answered.discharge_kw
            world.draw(slot, dict(zip(cars.session_id, power_kw.tolist(), strict=True)))
        checkpoint = outcome.checkpoint
        if site.batteries:
            points = readout.battery_setpoints(site, checkpoint.regulation, checkpoint.now_s)
            world.store(slot, {point.id: point.power_kw for point in points})
        held_by_limit.update(_held_by_limit(checkpoint.cars))
        memory.learn(outcome.closed)
        safety_slots += outcome.safety_acted
        if case.faults:
            overload_slots += any(true.load > true.limit + 0.01 for true in world.loads(slot))
        degraded.update(checkpoint.degraded)
        if watch:
            watch(slot, checkpoint)
    return Simulation(
        world.drawn_kw,
        safety_slots,
        dict(degraded),
        overload_slots,
        memory.ready_by_s,
        world.batteries_by_id_kw(),
        held_by_limit,
    )


def _held_by_limit(cars: Cars) -> list[str]:
    told = cars.answered
    is_held = (told.reason == int(Reason.WAITING_FOR_ROOM)) | (told.at_risk_kwh > 0)
    is_held |= told.limited_by == int(LimitedBy.LIMIT)
    return [cars.session_id[car] for car in np.flatnonzero(is_held).tolist()]


def _with_polls(
    site: Site,
    decide: Callable[[Checkpoint, Inputs], Outcome],
    checkpoint: Checkpoint,
    inputs: Inputs,
    links: Links,
) -> Outcome:
    """Decide, let the chargers fetch, and revise for what they fetched, as the service does."""
    left = {event.session_id for event in inputs.events if isinstance(event, Departure)}
    links.move_on(set(checkpoint.cars.session_id) - left)
    for event in inputs.events:
        if isinstance(event, Arrival):
            links.report(event, valid_until_s(inputs.now_s))
    closed = []
    for _ in range(POLL_ROUNDS):
        outcome = decide(checkpoint, structs.replace(inputs, polls=links.polls))
        closed += outcome.closed
        checkpoint, inputs = outcome.checkpoint, structs.replace(inputs, events=())
        links.fetch(readout.setpoints(site, checkpoint), checkpoint.valid_until_s)
        if not np.isin(
            checkpoint.cars.answered.reason, (Reason.HANDOVER, Reason.CHARGER_SILENT)
        ).any():
            break
    return structs.replace(outcome, closed=closed)
