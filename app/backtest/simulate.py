"""The live decision function against simulated cars, with no server."""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
from msgspec import Struct, structs

from app.backtest.case import Case
from app.backtest.realism import Links
from app.backtest.world import World
from app.control import views
from app.control.run import Run
from app.control.step import Outcome, step
from app.forecast.prices import forecast_prices
from app.model.arrays import Floats
from app.model.events import Departure, Inputs
from app.model.results import Reason
from app.model.site import Site
from app.model.slots import SLOT_S

POLL_ROUNDS = 3


class Simulation(Struct, frozen=True):
    drawn_kw: list[Floats]
    """For each stay, its power in each of its slots."""
    safety_slots: int = 0
    """Slots in which the safety layer overruled the policy."""
    degraded_slots: dict[str, int] = {}


def simulate(
    case: Case,
    site: Site,
    policy: str,
    *,
    keep_promises: bool = True,
    watch: Callable[[int, Run], None] | None = None,
) -> Simulation:
    """`watch` sees the checkpoint after each decision. Slots with nothing to do are skipped."""
    world, run = World(case), Run()
    links = Links(case.lost_polls) if case.lost_polls else None
    decide = partial(step, site, policy, keep_promises=keep_promises)
    safety_slots, degraded = 0, Counter[str]()
    for slot in range(case.first_slot, case.end_slot):
        events = world.events(slot)
        if not (
            events or run.cars.remaining_kwh.any() or run.cars.power_kw.any() or run.queues.groups
        ):
            continue
        inputs = Inputs(slot * SLOT_S, forecast_prices(site, case.known_at(slot), slot), events)
        if links:
            outcome = _with_polls(site, decide, run, inputs, links)
            world.draw(slot, links.applied_kw(slot))
        else:
            outcome = decide(run, inputs)
            cars = outcome.run.cars
            world.draw(slot, dict(zip(cars.session_id, cars.power_kw.tolist(), strict=True)))
        run = outcome.run
        safety_slots += outcome.safety_acted
        degraded.update(run.degraded)
        if watch:
            watch(slot, run)
    return Simulation(world.drawn_kw, safety_slots, dict(degraded))


def _with_polls(
    site: Site, decide: Callable[[Run, Inputs], Outcome], run: Run, inputs: Inputs, links: Links
) -> Outcome:
    """Decide, let the chargers fetch, and revise for what they fetched, as the service does."""
    left = {event.session_id for event in inputs.events if isinstance(event, Departure)}
    links.move_on(set(run.cars.session_id) - left)
    for _ in range(POLL_ROUNDS):
        outcome = decide(run, structs.replace(inputs, polls=links.polls))
        run, inputs = outcome.run, structs.replace(inputs, events=())
        links.fetch(views.setpoints(site, run))
        if not np.isin(run.cars.reason, (Reason.HANDOVER, Reason.CHARGER_SILENT)).any():
            break
    return outcome
