"""From the cars present to their setpoints: promise, propose, secure, hand over."""

import numpy as np
from msgspec import structs

from app.control import handover
from app.control.cars import Cars
from app.control.lp import SolveError
from app.control.policies import POLICIES, greedy
from app.control.promise import promise
from app.control.reserve import Planner
from app.control.run import Run
from app.control.safety import secure
from app.control.view import Proposal, View
from app.control.wiring import Grid, build_grid, building_kw, horizon_slots
from app.model.arrays import Bools, Floats
from app.model.events import Inputs
from app.model.prices import HORIZON_SLOTS
from app.model.results import SHORT_KWH, Reason
from app.model.site import Site
from app.model.slots import SLOT_S, slot_of


def decide(
    site: Site,
    run: Run,
    inputs: Inputs,
    askers: list[int],
    served: dict[str, float],
    *,
    keep_promises: bool,
) -> bool:
    """Write the decision into `run`. True if the safety layer overruled the policy."""
    cars, now_s = run.cars, run.now_s
    slot = slot_of(now_s)
    stale_s = [meter.at_s + site.meter_timeout_s for meter in run.meters.values()]
    run.wake_s = min((s for s in stale_s if now_s < s < (slot + 1) * SLOT_S), default=None)
    troubles = {inputs.prices.degraded: True, "stale_meter": any(s <= now_s for s in stale_s)}
    acted = False
    if len(cars) or inputs.bookings:
        acted = _decide_cars(site, run, inputs, askers, served, keep_promises, troubles)
    else:
        run.queues, run.reserve, run.planned_kw = run.queues.idle(slot, served), None, np.zeros(0)
    run.degraded = tuple(name for name, applies in troubles.items() if name and applies)
    return acted


def _decide_cars(
    site: Site,
    run: Run,
    inputs: Inputs,
    askers: list[int],
    served: dict[str, float],
    keep_promises: bool,
    troubles: dict[str | None, bool],
) -> bool:
    cars, now_s = run.cars, run.now_s
    slots = horizon_slots(cars, now_s, HORIZON_SLOTS)
    whole_grid = build_grid(site, cars, run.meters, now_s, slots)
    fetched = handover.Fetched.by(cars, inputs.polls)
    is_silent = fetched.silent((slot_of(now_s) + 1) * SLOT_S)
    silent_kw = np.where(is_silent, fetched.worst_kw(now_s), 0.0)
    grid = _beside_silent(whole_grid, cars, is_silent, silent_kw, now_s)

    # A tapering car needs room for what it is offered, but gains only what it takes.
    stretch = np.maximum(grid.max_kw / np.where(cars.takes_kw > 0, cars.takes_kw, np.inf), 1)
    planner = Planner(cars, grid, now_s, run.reserve)
    if askers:
        promise(planner, askers, stretch)
    is_planned = (cars.departure_s > now_s) & (grid.max_kw > 0)
    view = View(
        site=site,
        now_s=now_s,
        cars=cars,
        grid=grid,
        need_kwh=cars.remaining_kwh * stretch * is_planned,
        prices=inputs.prices,
        bookings=inputs.bookings,
        building_kw=building_kw(site, run.meters, now_s, slots),
        paid_peak_kw=run.peak.paid_kw,
        arrivals=run.arrivals,
        drivers=run.drivers,
        queues=run.queues,
        served=served,
    )
    proposal = _propose(run.policy, view)
    owed_kwh = cars.owed_kwh * stretch * keep_promises
    secured = secure(view, proposal, planner, owed_kwh, inputs.grace_s)

    order, power_kw, reason = view.by_laxity, secured.power_kw, secured.reason
    fallback_kw = handover.fallbacks_kw(whole_grid, cars.remaining_kwh > 0, order)
    if inputs.polls:
        # A silent charger that wakes may keep what is set aside for it, and no more.
        target_kw = np.where(is_silent, whole_grid.round_down(silent_kw), power_kw)
        held_kw = np.where(is_silent, silent_kw, fetched.power_kw)
        room = whole_grid.room[:, 0]
        power_kw = handover.release(whole_grid, target_kw, held_kw, cars.power_kw, order, room)
        fallback_kw = handover.release(
            whole_grid, fallback_kw, fetched.fallback_kw, cars.fallback_kw, order, grid.blind_room
        )
        reason[power_kw < target_kw - 1e-3] = Reason.HANDOVER
        reason[is_silent] = Reason.CHARGER_SILENT
    if run.policy == "greedy" or inputs.prices.degraded == "no_prices" or proposal.degraded:
        reason[reason == Reason.CHEAP] = Reason.AT_ONCE

    cars.power_kw, cars.fallback_kw = _to_milliwatts(power_kw), _to_milliwatts(fallback_kw)
    cars.reason, cars.group = reason, proposal.group or [""] * len(cars)
    coasting_kwh = np.where(is_silent, fetched.fallback_kw, 0) * planner.stay_h
    at_risk_kwh = secured.unmet_kwh / stretch - coasting_kwh
    cars.at_risk_kwh = np.where(at_risk_kwh > SHORT_KWH, at_risk_kwh, 0.0)
    start_s = view.latest_start_s
    if proposal.start_s is not None:
        start_s = np.fmin(start_s, proposal.start_s)
    waits = (view.need_kwh > 0) & (cars.power_kw == 0)
    cars.planned_start_s = np.where(waits, np.maximum(start_s, (view.slot + 1) * SLOT_S), np.nan)

    run.queues = proposal.queues or run.queues.idle(view.slot, served)
    run.reserve = secured.reserve
    run.planned_kw = np.zeros(0) if proposal.planned_kw is None else proposal.planned_kw
    troubles |= dict.fromkeys(proposal.degraded, True)
    troubles["silent_charger"] = bool(is_silent.any())
    troubles["promise_at_risk"] = bool(cars.at_risk_kwh.any())
    return secured.acted


def _propose(policy: str, view: View) -> Proposal:
    # Only the paper's policy plans for booked cars while no car is there.
    if not (view.need_kwh.any() or (view.bookings and policy == "lyapunov-paper")):
        return Proposal(np.zeros(len(view.cars)))
    try:
        return POLICIES[policy](view)
    except SolveError as error:
        return structs.replace(greedy.propose(view), degraded=(str(error),))


def _beside_silent(
    grid: Grid, cars: Cars, is_silent: Bools, silent_kw: Floats, now_s: float
) -> Grid:
    """The grid for the chargers that listen: silent ones are a load until their cars leave."""
    if not is_silent.any():
        return grid
    starts_s = (slot_of(now_s) + np.arange(grid.room.shape[1])) * SLOT_S
    is_there = starts_s < np.maximum(cars.departure_s[is_silent, None], now_s + 1)
    room = grid.room - (grid.draw * silent_kw)[:, is_silent] @ is_there
    return structs.replace(grid, room=np.maximum(room, 0), max_kw=grid.max_kw * ~is_silent)


def _to_milliwatts(power_kw: Floats) -> Floats:
    """Rounded down, so that float noise never carries a sum over a limit."""
    return np.floor(power_kw * 1e6 + 1e-4) / 1e6
