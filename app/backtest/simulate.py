"""The live decision function against simulated cars, with no server."""

from collections import Counter
from collections.abc import Callable

from msgspec import Struct

from app.backtest.case import Case
from app.backtest.world import World
from app.control.run import Run
from app.control.step import step
from app.forecast.prices import forecast_prices
from app.model.arrays import Floats
from app.model.events import Inputs
from app.model.site import Site
from app.model.slots import SLOT_S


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
    """`watch` sees the checkpoint after each slot's decision, except while the site is empty."""
    world, run = World(case), Run()
    safety_slots, degraded = 0, Counter[str]()
    for slot in range(case.first_slot, case.end_slot):
        if world.is_idle(slot):
            continue
        prices = forecast_prices(site, case.known_at(slot), slot)
        inputs = Inputs(slot * SLOT_S, prices, world.events(slot))
        outcome = step(site, policy, run, inputs, keep_promises=keep_promises)
        run = outcome.run
        world.draw(slot, dict(zip(run.cars.session_id, run.cars.power_kw.tolist(), strict=True)))
        safety_slots += outcome.safety_acted
        degraded.update(run.degraded)
        if watch:
            watch(slot, run)
    return Simulation(world.drawn_kw, safety_slots, dict(degraded))
