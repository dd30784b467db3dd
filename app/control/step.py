"""The one decision function. The ticker, the shadow runs and the backtests all call it."""

from collections import defaultdict

import numpy as np
from msgspec import Struct, structs

from app.control import views
from app.control.accounting import Ledger, account
from app.control.billing import Peak
from app.control.decide import decide
from app.control.handover import Fetched
from app.control.meters import account_building, taper_loss_s
from app.control.queues import Queues
from app.control.run import Run
from app.control.sessions import apply_events
from app.model.events import Event, Inputs
from app.model.results import Session, Usage
from app.model.site import Site
from app.model.slots import SLOT_H


class Outcome(Struct, frozen=True):
    run: Run
    usage: list[Usage]
    closed: list[Session]
    shadow_events: tuple[Event, ...]
    """What a shadow run gets in place of the inputs' events."""
    safety_acted: bool


def step(
    site: Site, policy: str, run: Run, inputs: Inputs, *, keep_promises: bool = True
) -> Outcome:
    """Account for the time since the last decision, apply the events, and decide.

    The first call in a slot is its tick; later ones revise it. Events at one instant give the same
    result in one call as in several. Only a backtest turns `keep_promises` off; limits always hold.
    """
    before, ledger = run, Ledger()
    now_s = max(inputs.now_s, before.now_s)
    circuits = {"", *(circuit.id for circuit in site.circuits)}
    run = structs.replace(
        before,
        now_s=now_s,
        policy=policy,
        cars=before.cars.copy(),
        meters={name: meter for name, meter in before.meters.items() if name in circuits},
        queues=before.queues if policy == before.policy else Queues(),
    )

    if len(run.cars):
        fetched = Fetched.by(run.cars, inputs.polls)
        gone_s = run.cars.departure_s + site.overstay_hours * 3600
        account(run.cars, ledger, fetched, (before.now_s, now_s), before.valid_until_s, gone_s)
    account_building(site, run.meters, ledger, before.now_s, now_s)
    changes = apply_events(site, run, inputs, ledger)
    usage = ledger.usage()
    run.peak = before.peak.after(site, usage, now_s)

    served: dict[str, float] = defaultdict(float)
    drawn_kwh = run.cars.delivered_kwh[: len(before.cars)] - before.cars.delivered_kwh
    for group, energy_kwh in zip(before.cars.group, drawn_kwh.tolist(), strict=True):
        served[group] += energy_kwh / SLOT_H

    closed, askers = [], list(changes.askers)
    if changes.closed_by:
        rows = np.array(sorted(changes.closed_by))
        left = run.cars.take(rows)
        closed = views.closed_sessions(left, now_s, [changes.closed_by[row] for row in rows])
        run.drivers = run.drivers.after(closed, taper_loss_s(left))
        staying = np.setdiff1d(np.arange(len(run.cars)), rows)
        askers = np.searchsorted(
            staying, [c for c in askers if c not in changes.closed_by]
        ).tolist()
        run.cars = run.cars.take(staying)

    acted = decide(site, run, inputs, askers, served, keep_promises=keep_promises)
    return Outcome(run, usage, closed, tuple(changes.shadow_events), acted)


def rewind(run: Run, now_s: float) -> Run:
    """The checkpoint as of an earlier time, for a clock that was set back. No energy moves."""
    cars = run.cars.copy()
    for times_s in (
        *(cars.arrival_s, cars.held_since_s, cars.switched_s),
        *(cars.last_draw_s, cars.register_s, cars.sampled_s),
    ):
        np.minimum(times_s, now_s, out=times_s)
    meters = {name: structs.replace(m, at_s=min(m.at_s, now_s)) for name, m in run.meters.items()}
    peak = Peak(run.peak.period_start_s, run.peak_kw, {}, run.peak_kw)
    return structs.replace(
        run, now_s=now_s, cars=cars, queues=Queues(), reserve=None, meters=meters, peak=peak
    )
