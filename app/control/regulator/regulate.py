"""The regulator: what each car may draw in this second.

It follows one rule: a command is not a measurement. A cut goes out immediately. A raise goes only
into headroom that a meter has shown, less the raises that the meter may not have seen yet.
"""

from itertools import compress

import numpy as np
from msgspec import structs

from app.control.limits import batteries as battery_loads
from app.control.limits.car_loads import on_every_phase
from app.control.limits.limits import Limits, to_milliwatts
from app.control.limits.sharing import fill
from app.control.regulator import batteries, headroom
from app.control.regulator.plan import Plan
from app.control.state.regulation import Bounds, Pause, Regulation
from app.model.arrays import Bools, Floats, Ints
from app.model.results import Reason
from app.model.site.settings import Site

MAX_LOG_S = 1800
OF_THE_CAR = (Reason.CAR_FULL, Reason.CAR_PAUSED, Reason.STOPPED_SHORT, Reason.CHARGER_SILENT)
"""Reasons that describe the car or its charger, and so apply whatever it is offered."""


def regulate(
    site: Site, plan: Plan, before: Regulation, fetched_kw: Floats, now_s: float
) -> Regulation:
    """Return the regulator's next state. The last row of its log has the setpoints.

    `fetched_kw` is the setpoint that each charger last fetched, or NaN where that is not known.
    """
    present = {name: own for name, own in before.batteries.items() if site.battery(name)}
    state = adopt(plan, structs.replace(before, batteries=present), now_s)
    limits, offered_kw = _limits(plan, state, now_s), state.log.offered_kw[-1]
    allowance = headroom.beside_building(site, plan, state, now_s)
    wanted_kw = _allocate(plan, limits, allowance, offered_kw, _must_stay_off(plan, state, now_s))

    # A charger that has yet to fetch its cut may still be drawing what it had.
    kept_kw = np.minimum(offered_kw, wanted_kw)
    held_kw = np.where(np.isnan(fetched_kw), kept_kw, np.maximum(fetched_kw, offered_kw))
    shown = headroom.on_meters(site, plan, state, limits, now_s)
    raise_to = np.minimum(allowance, limits.draw @ held_kw + shown)
    if state.batteries:
        state = _with_battery_setpoints(site, plan, state, wanted_kw, now_s)
        raise_to = raise_to - _uncut_charging(site, plan, state, now_s)
    raised_kw = fill(limits, held_kw, wanted_kw, plan.bounds.order, raise_to)
    power_kw = to_milliwatts(np.minimum(raised_kw, wanted_kw))

    applied_kw = np.where(np.isnan(fetched_kw), power_kw, fetched_kw)
    log = state.log.after(now_s, power_kw, applied_kw, _needed_since_s(plan, state, now_s))
    is_stopped = (offered_kw > 0) & (power_kw == 0) & (plan.bounds.ceiling_kw > 0)
    pauses = _pauses(site, plan, state, is_stopped, now_s)
    waiting = frozenset(compress(plan.session_id, power_kw < wanted_kw - 1e-3))
    return structs.replace(state, log=log, pauses=pauses, waiting=waiting)


def adopt(plan: Plan, state: Regulation, now_s: float) -> Regulation:
    """Return the state with the plan's cars and meters, and no others."""
    meters = {name: meter for name, meter in state.meters.items() if name in plan.shares}
    if state.log.session_id == plan.session_id:
        return structs.replace(state, meters=meters)
    present = set(plan.session_id)
    has_left = np.array([name not in present for name in state.log.session_id], bool)
    _, highest_kw = state.log.between(now_s - plan.timing.cut_s, now_s)
    return Regulation(
        log=state.log.for_cars(plan.session_id),
        meters=meters,
        solar=state.solar,
        batteries=state.batteries,
        pauses={name: pause for name, pause in state.pauses.items() if name in present},
        departure_s=now_s if highest_kw[:, has_left].any() else state.departure_s,
    )


def reasons(bounds: Bounds, state: Regulation) -> Ints:
    """Return the plan's reasons, changed where the regulator has stopped, started or held a car."""
    power_kw = state.log.offered_kw[-1]
    is_overruled = ((power_kw > 0) != (bounds.target_kw > 0)) & ~bounds.is_uncontrolled
    own = np.where(power_kw > 0, int(Reason.AT_ONCE), int(Reason.WAITING_FOR_ROOM))
    is_waiting = [name in state.waiting for name in state.log.session_id]
    reason = np.where(is_waiting, int(Reason.HANDOVER), np.where(is_overruled, own, bounds.reason))
    return np.where(np.isin(bounds.reason, OF_THE_CAR), bounds.reason, reason)


def _with_battery_setpoints(
    site: Site, plan: Plan, state: Regulation, cars_kw: Floats, now_s: float
) -> Regulation:
    """Leave headroom for `cars_kw`, and for the cars that may still be following a cut."""
    assert plan.whole and plan.bounds.batteries
    bounds, meters = plan.bounds, headroom.reserved_loads(site, plan, state, now_s)
    recent_kw = state.log.between(now_s - plan.timing.cut_s, now_s)[1].max(axis=0)
    highest_kw = np.maximum(cars_kw, recent_kw) if plan.timing.cut_s else cars_kw
    limits = _limits(plan, state, now_s)
    left = batteries.headroom(site, limits, meters, highest_kw, now_s) - bounds.set_aside
    if (other_kw := headroom.import_kw(site, plan, state, now_s)) is not None:
        other_kw += plan.whole.load(cars_kw)[0]
        other_kw -= 0 if bounds.discharge_kw is None else bounds.discharge_kw.sum()
    states = batteries.follow(
        site, plan.bounds.batteries, state.batteries, other_kw, limits, left, plan.timing, now_s
    )
    return structs.replace(state, batteries=states)


def _uncut_charging(site: Site, plan: Plan, state: Regulation, now_s: float) -> Floats:
    """Return the load on each row of the batteries that may still be following a cut."""
    uncut_kw = np.zeros(len(site.batteries))
    for place, _, own, takes_setpoints in batteries.known(site, state.batteries, now_s):
        uncut_kw[place] = takes_setpoints * max(own.range_kw(now_s)[1] - max(own.setpoint_kw, 0), 0)
    load: Floats = battery_loads.on_rows(site, plan.limits.rows) @ uncut_kw
    return load


def _limits(plan: Plan, state: Regulation, now_s: float) -> Limits:
    limits, draw = plan.limits, plan.limits.draw * ~plan.bounds.is_uncontrolled
    if any(now_s < meter.trust.any_phase_until_s for meter in state.meters.values()):
        draw = on_every_phase(limits.rows, draw)
    return structs.replace(limits, draw=draw, max_kw=plan.bounds.ceiling_kw)


def _allocate(
    plan: Plan, limits: Limits, allowance: Floats, offered_kw: Floats, stays_off: Bools
) -> Floats:
    """Divide the allowance by rank: minimums first, then targets, then ceilings."""
    bounds, is_running = plan.bounds, offered_kw > 0
    target_kw, ceiling_kw = bounds.target_kw * ~stays_off, bounds.ceiling_kw * ~stays_off
    floor_kw = np.minimum(limits.min_kw, target_kw)
    power_kw = np.zeros(len(offered_kw))
    for want_kw in (
        floor_kw * is_running,
        floor_kw,
        target_kw,
        ceiling_kw * is_running,
        ceiling_kw,
    ):
        power_kw = fill(limits, power_kw, want_kw, bounds.order, allowance)
    is_on_full_row = (plan.limits.draw[allowance <= 0] > 0).any(axis=0)
    return np.where(bounds.is_uncontrolled, bounds.target_kw * ~is_on_full_row, power_kw)


def _must_stay_off(plan: Plan, state: Regulation, now_s: float) -> Bools:
    return now_s < plan.by_car({name: p.rests_until_s for name, p in state.pauses.items()})


def _pauses(
    site: Site, plan: Plan, state: Regulation, is_stopped: Bools, now_s: float
) -> dict[str, Pause]:
    """Record the stopped cars. Cars tolerate few restarts, so a second stop keeps a car off."""
    pauses, stay_off_s = dict(state.pauses), plan.timing.stay_off_s
    for name in (plan.session_id[car] for car in np.flatnonzero(is_stopped)):
        is_repeat = name in pauses and now_s < pauses[name].rests_until_s + 2 * stay_off_s
        pauses[name] = Pause(now_s, now_s + max(60 * site.min_off_minutes, stay_off_s * is_repeat))
    return pauses


def _needed_since_s(plan: Plan, state: Regulation, now_s: float) -> float:
    """Return the time from which the next decision and the next readings need the setpoint log."""
    oldest_s = min([plan.at_s, *(meter.read_s for meter in state.meters.values())])
    return max(oldest_s - plan.timing.follow_s, now_s - MAX_LOG_S)
