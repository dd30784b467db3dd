"""The one decision function. The ticker, the shadow runs and the backtests all call it."""

from collections import defaultdict

import numpy as np
from msgspec import Struct, structs

from app.control import batteries, building, readout
from app.control.decide import decide
from app.control.metering import shadow_cars, states
from app.control.metering.accounting import Ledger, account_building, account_cars
from app.control.metering.car_readings import taper_loss_s
from app.control.planning import hindsight
from app.control.sessions import Changes, apply_events
from app.control.state.cars import Cars
from app.control.state.checkpoint import Checkpoint
from app.control.state.queues import Queues
from app.model.events import Event, Inputs
from app.model.results import Draw, Session, Usage
from app.model.site.settings import Site
from app.model.slots import SLOT_H


class Outcome(Struct, frozen=True):
    """The new checkpoint, and what happened since the last one."""

    checkpoint: Checkpoint
    usage: list[Usage]
    closed: list[Session]
    shadow_events: tuple[Event, ...]
    """What a shadow run gets in place of the inputs' events."""
    safety_acted: bool
    draws: list[Draw]
    """The cars' part of `usage`, by session."""
    loans: list[Draw]
    """The energy that cars lent, by session."""


def step(
    site: Site,
    policy: str,
    before: Checkpoint,
    inputs: Inputs,
    *,
    keep_promises: bool = True,
    shows_plan: bool = True,
    regulates: bool = True,
) -> Outcome:
    """Account for the time since the last decision, apply the events, and decide.

    The first call in a slot is its tick; later ones revise it. Events at one instant give the same
    result in one call as in several. Only a backtest turns `keep_promises` off; limits always hold.
    The plan that is shown to people changes no setpoint, so backtests turn `shows_plan` off.
    Simulated cars that need no regulator, as in shadows and backtests, turn `regulates` off.
    """
    checkpoint, ledger = _writable_copy(site, policy, before, inputs.now_s), Ledger()

    if not regulates:
        checkpoint.regulation = checkpoint.regulation.emptied()
    account_cars(site, before, checkpoint, inputs.polls, ledger)
    account_building(site, checkpoint.meters, ledger, before.now_s, checkpoint.now_s)
    changes = apply_events(site, checkpoint, inputs, ledger)
    changes.shadow_events += batteries.apply_readings(
        site, checkpoint, inputs, ledger, before.now_s
    )
    apply_readings = building.apply_regulated if regulates else building.apply_directly
    changes.shadow_events += apply_readings(site, checkpoint, inputs, ledger)

    usage = ledger.usage()
    checkpoint.peak = before.peak.after(site, usage, checkpoint.now_s)
    checkpoint.past_days = hindsight.remember(site, before, checkpoint, inputs.prices, usage)
    served = _served_by_group(before.cars, checkpoint.cars)
    closed, to_promise = _close_sessions(site, checkpoint, changes)

    checkpoint.bounds, regulates = None, regulates and bool(checkpoint.meters or site.batteries)
    options = {"keep_promises": keep_promises, "shows_plan": shows_plan, "regulates": regulates}
    acted = decide(site, checkpoint, inputs, to_promise, served, **options)
    building.regulate_decision(site, checkpoint, inputs)
    states.note_offers(checkpoint.cars, checkpoint.now_s)
    for_shadows = (*changes.shadow_events, *shadow_cars.outages(site, before.cars, checkpoint.cars))
    return Outcome(checkpoint, usage, closed, for_shadows, acted, ledger.draws, ledger.loans)


def _writable_copy(site: Site, policy: str, before: Checkpoint, now_s: float) -> Checkpoint:
    """Copy the checkpoint, without another policy's queues or a removed circuit's meter."""
    circuits = {"", *(circuit.id for circuit in site.circuits)}
    return structs.replace(
        before,
        now_s=max(now_s, before.now_s),
        policy=policy,
        cars=before.cars.copy(),
        meters={name: meter for name, meter in before.meters.items() if name in circuits},
        building_forecasts={n: f for n, f in before.building_forecasts.items() if n in circuits},
        queues=before.queues if policy == before.policy else Queues(),
    )


def _served_by_group(before: Cars, after: Cars) -> dict[str, float]:
    """Return what each group drew, in kW-slots. The first rows of `after` are `before`'s cars."""
    served: dict[str, float] = defaultdict(float)
    drawn_kwh = after.done.delivered_kwh[: len(before)] - before.done.delivered_kwh
    for group, energy_kwh in zip(before.answered.group, drawn_kwh.tolist(), strict=True):
        served[group] += energy_kwh / SLOT_H
    return served


def _close_sessions(
    site: Site, checkpoint: Checkpoint, changes: Changes
) -> tuple[list[Session], list[int]]:
    """Remove the cars that have left. Return their sessions, and the new rows of `to_promise`."""
    if not changes.closed_by:
        return [], list(changes.to_promise)
    rows = np.array(sorted(changes.closed_by))
    gone = checkpoint.cars.take(rows)
    causes = [changes.closed_by[row] for row in rows]
    closed = readout.closed_sessions(gone, checkpoint.now_s, causes)
    checkpoint.taper = checkpoint.taper.after(closed, taper_loss_s(gone))
    checkpoint.let_downs = checkpoint.let_downs.after(site, gone)

    staying = np.delete(np.arange(len(checkpoint.cars)), rows)
    checkpoint.cars = checkpoint.cars.take(staying)
    to_promise = [row for row in changes.to_promise if row not in changes.closed_by]
    return closed, np.searchsorted(staying, to_promise).tolist()
