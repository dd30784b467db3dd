"""Checks a grid meter against the cars. Each change of setpoints is a step test of the meter.

The meter passes if its reading follows the step. It misses if it stands still or moves the other
way. Loads are arrays of kW, then amps on L1, L2 and L3.
"""

import numpy as np
from msgspec import structs

from app.control.limits.car_loads import MeterLoad
from app.control.regulator.plan import Plan
from app.control.state.regulation import MeterFault, Observation, Regulation, StepTest, Trust
from app.model.arrays import Bools, Floats

ONE_AMP = np.array([0.2, 1, 1, 1]) - 1e-6
"""One amp on one phase, as a load."""
SMALL_STEP: Floats = 2 * ONE_AMP
"""The smallest step that tests a meter which repeats itself or is already in doubt."""
MIN_STEP: Floats = 4 * ONE_AMP
"""The smallest step that tests any other meter."""
NOISE_S, NOISE_FACTOR = 15, 2
"""A step must also be this many times the building's own swing in the seconds before it."""
SHOWN_SHARE = 0.5
"""A meter passes once it has moved by this share of the step."""
MATCH_SHARE = 0.4
"""A meter misses if it is within this share of the step of standing still or mirroring it."""
UNMETERED_WAIT_S, METERED_WAIT_S = 120, 660
"""How long a test stays open: for a slow car, and for a car whose own reading is due."""
CHANGING_READINGS, FROZEN_READINGS, FROZEN_S = 20, 10, 30
"""A meter is frozen if it changed in so many readings in a row, and then repeats this long."""
FINE_CHANGE, NEVER_STILL_KW = np.array([0.005, 0.025, 0.025, 0.025]), 3
"""It is also frozen if it has resolved a change this small, and then repeats a load this large."""
IDLE_BUILDING_KW = 0.1
FIRST_TRIAL_S, TRIAL_S = 120, 900
"""How long the cars stay at their fallback: after a first miss, and after further ones."""
OVERLOAD_SHARE = 1.02
OVERLOAD_HOLD_S, MISWIRED_HOLD_S = 3600, 86_400
"""How long cars count on every phase: after a cut did not help, and after proof of miswiring."""


def falls_back(trust: Trust, now_s: float) -> bool:
    """Return whether the meter counts as stale. One that is not frozen is retried after a while."""
    trial_s = trust.fault_s + (TRIAL_S if confirmed_fault(trust) else FIRST_TRIAL_S)
    return trust.fault == "frozen" or bool(trust.fault and now_s < trial_s)


def confirmed_fault(trust: Trust) -> MeterFault | None:
    """Return the fault if it deserves an alarm. A single miss may be caused by the building."""
    return trust.fault if trust.fault == "frozen" or trust.misses.max() > 1 else None


def margin(shown: Floats, trust: Trust) -> Floats:
    """Return what to add so that export counts as import, where the direction is not verified."""
    return np.where(trust.is_verified, 0, np.abs(shown) - shown)


def share_of(plan: Plan, name: str, meter: Observation) -> MeterLoad:
    """Return the cars' part of this meter's load, as far as the meter can tell phases apart."""
    cars_load = plan.shares[name]
    if not meter.has_amps:
        return cars_load.without_amps()
    return cars_load.on_every_phase() if meter.read_s < meter.trust.any_phase_until_s else cars_load


def fell_to_zero(last: Observation, meter: Observation) -> bool:
    """Return whether the meter fell to exactly zero, as a dead one does and a building does not."""
    is_zero = not meter.shown.any() and meter.storage[0] >= 0  # a battery can balance it exactly
    return is_zero and last.building[-1, 0] > IDLE_BUILDING_KW


def check(
    plan: Plan, state: Regulation, name: str, last: Observation, meter: Observation, fuse: Floats
) -> Trust:
    """Return the trust in a meter after its new reading, `meter`."""
    cars_load, offered_kw = share_of(plan, name, last), plan.by_car(meter.offered_kw)
    trust = _after_repeats(last, meter)
    if trust.fault and not confirmed_fault(trust) and meter.read_s > trust.fault_s + TRIAL_S:
        trust = structs.replace(trust, fault=None, misses=np.zeros(4, int))
    trust = _after_overload(plan, trust, meter, fuse)
    is_mirrored = (last.shown > MIN_STEP) & (np.abs(meter.shown + last.shown) < ONE_AMP)
    trust = structs.replace(trust, is_verified=trust.is_verified & ~is_mirrored)
    if fell_to_zero(last, meter) and cars_load.load(offered_kw)[0] > SMALL_STEP[0]:
        return _frozen(trust, meter.read_s)
    test = _open_test(plan, state, cars_load, last, meter)
    if test is None or trust.fault == "frozen":
        return structs.replace(trust, test=None)
    return _after_test(plan, state, cars_load, last, meter, structs.replace(trust, test=test))


def _frozen(trust: Trust, at_s: float) -> Trust:
    return structs.replace(trust, test=None, fault="frozen", fault_s=at_s)


def _after_repeats(last: Observation, meter: Observation) -> Trust:
    trust = last.trust
    if (meter.shown != last.shown).any():
        fault = trust.fault
        if fault == "frozen":
            fault = "not_following" if trust.misses.any() else None
        changes = 1 if trust.repeats else trust.changes + 1
        is_fine = trust.is_fine or _is_fine_change(last, meter)
        return structs.replace(trust, fault=fault, changes=changes, repeats=0, is_fine=is_fine)
    trust = structs.replace(trust, repeats=trust.repeats + 1)
    repeats_s = trust.repeats * (meter.read_s - last.read_s)
    has_stopped = trust.repeats >= FROZEN_READINGS and repeats_s >= FROZEN_S
    should_move = trust.changes >= CHANGING_READINGS or (
        trust.is_fine and abs(meter.shown[0]) >= NEVER_STILL_KW
    )
    return _frozen(trust, meter.read_s) if has_stopped and should_move else trust


def _is_fine_change(last: Observation, meter: Observation) -> bool:
    """Return whether the meter has resolved a few watts that no setpoint explains."""
    change = np.abs(meter.shown - last.shown)
    is_fine = (change > 1e-6) & (change < FINE_CHANGE)
    return bool(is_fine.any()) and meter.offered_kw == last.offered_kw


def _after_overload(plan: Plan, trust: Trust, meter: Observation, fuse: Floats) -> Trust:
    """Count the cars on every phase if an overload persists after a cut. They may be miswired."""
    at_s, since_s = meter.read_s, trust.overloaded_s
    if not (meter.shown > OVERLOAD_SHARE * fuse)[1:].any():
        return structs.replace(trust, overloaded_s=None)
    if since_s is None:
        return structs.replace(trust, overloaded_s=at_s)
    if at_s <= since_s + plan.timing.cut_s or not any(meter.offered_kw.values()):
        return trust
    until_s = max(trust.any_phase_until_s, at_s + OVERLOAD_HOLD_S)
    return structs.replace(trust, any_phase_until_s=until_s)


def _open_test(
    plan: Plan, state: Regulation, cars_load: MeterLoad, last: Observation, meter: Observation
) -> StepTest | None:
    """Return the open step test, if any. A new one starts only while the cars are steady."""
    test = last.trust.test
    before, now = (cars_load.load(plan.by_car(each.offered_kw)) for each in (last, meter))
    if test is None:
        rows = state.log.rows(last.read_s - plan.timing.cut_s, last.read_s - 1e-3)
        was_steady = last.is_settled[-1] or (last.trust.fault and rows.stop - rows.start <= 1)
        if was_steady and (np.abs(now - before) >= ONE_AMP).any():
            none = np.zeros(4, bool)
            return StepTest(last.read_s, last.shown, last.offered_kw, none, none, last.storage)
        return None
    so_far = before - cars_load.load(plan.by_car(test.offered_kw))
    turns_back = so_far * (now - before) < -MATCH_SHARE * so_far**2 - 1e-6
    if (meter.shown == test.shown).all():
        return test
    is_void = test.is_void | turns_back | (state.departure_s > test.since_s)
    return structs.replace(test, is_void=is_void)


def _after_test(
    plan: Plan,
    state: Regulation,
    cars_load: MeterLoad,
    last: Observation,
    meter: Observation,
    trust: Trust,
) -> Trust:
    """Judge the open step test: a pass, a miss, a frozen meter, miswiring, or not yet clear."""
    test, at_s = trust.test, meter.read_s
    assert test
    before_kw, offered_kw = plan.by_car(test.offered_kw), plan.by_car(meter.offered_kw)
    # A battery that compensates for the cars leaves nothing for the meter to show.
    of_storage, moved = meter.storage - test.storage, meter.shown - test.shown
    step = cars_load.load(offered_kw) - cars_load.load(before_kw) + of_storage
    is_tested = np.abs(step) >= (_min_step(last, test) if moved.any() else ONE_AMP)
    is_tested &= ~test.is_void
    has_moved = test.has_moved | is_tested & (moved * step >= SHOWN_SHARE * step**2)
    is_missing = is_tested & ~has_moved
    trust = _after_passes(trust, has_moved)
    if not is_missing.any():
        return structs.replace(trust, test=None)

    trust = structs.replace(trust, test=structs.replace(test, has_moved=has_moved))
    is_followed, is_confirmed = _evidence(plan, state, at_s)
    confirmed = of_storage + _confirmed_step(
        plan, cars_load, before_kw, np.where(is_confirmed, offered_kw, before_kw)
    )
    is_sure = is_missing & (confirmed * step >= SHOWN_SHARE * step**2)
    if not moved.any():
        return _frozen(trust, at_s) if (np.abs(confirmed) >= SMALL_STEP).any() else trust
    # Any other movement is the building's own, and proves nothing.
    is_reversed = is_missing & (np.abs(moved + step) <= MATCH_SHARE * np.abs(step))
    is_still = is_sure & (np.abs(moved) <= MATCH_SHARE * np.abs(step))
    if is_reversed.any() and is_followed[offered_kw != before_kw].all():
        return _after_miss(trust, "reversed", is_reversed, at_s)
    if is_sure.any() and _is_on_other_phases(step, moved, is_sure):
        until_s = at_s + MISWIRED_HOLD_S
        return structs.replace(trust, test=None, is_miswired=True, any_phase_until_s=until_s)
    if is_still.any():
        return _after_miss(trust, "not_following", is_still, at_s)
    is_awaited = (offered_kw != before_kw) & (plan.evidence.measured_s > 0) & ~is_confirmed
    wait_s = METERED_WAIT_S if is_awaited.any() else UNMETERED_WAIT_S
    return trust if at_s < test.since_s + wait_s else structs.replace(trust, test=None)


def _min_step(last: Observation, test: StepTest) -> Floats:
    is_before = (last.times_s <= test.since_s) & (last.times_s >= test.since_s - NOISE_S)
    swings = np.abs(np.diff(last.building[is_before], axis=0))
    min_step: Floats = np.maximum(MIN_STEP, NOISE_FACTOR * swings.max(axis=0, initial=0))
    if last.trust.fault and len(swings):  # the largest swings may be the meter's own fault
        min_step = np.maximum(SMALL_STEP, 2 * NOISE_FACTOR * np.median(swings, axis=0))
    return min_step


def _evidence(plan: Plan, state: Regulation, at_s: float) -> tuple[Bools, Bools]:
    """Mark the cars that have had time to follow, and those whose own meter has been read since."""
    log = state.log
    rows = log.rows(-np.inf, at_s)
    differs = (log.offered_kw[rows] != log.offered_at(at_s)) | (
        log.fetched_kw[rows] != log.offered_at(at_s)
    )
    ends_s = np.append(log.times_s[rows][1:], np.inf)
    followed_s = np.where(differs, ends_s[:, None], 0).max(axis=0) + plan.timing.follow_s
    return at_s >= followed_s, np.minimum(plan.evidence.measured_s, at_s) > followed_s


def _confirmed_step(
    plan: Plan, cars_load: MeterLoad, before_kw: Floats, after_kw: Floats
) -> Floats:
    """Return a step's load. Its amps count only for cars whose phases are known."""
    step = cars_load.load(np.where(plan.evidence.knows_phases, after_kw, before_kw))
    step[0] = cars_load.load(after_kw)[0]
    return step - cars_load.load(before_kw)


def _is_on_other_phases(step: Floats, moved: Floats, is_missing: Bools) -> bool:
    """Return whether the current that is missing on some phases has appeared on the others."""
    lacking_a, extra_a = (step - moved)[1:][is_missing[1:]], (moved - step)[1:][~is_missing[1:]]
    return (
        not is_missing[0] and extra_a.sum() * lacking_a.sum() > SHOWN_SHARE * lacking_a.sum() ** 2
    )


def _after_passes(trust: Trust, has_moved: Bools) -> Trust:
    misses = trust.misses * ~has_moved
    return structs.replace(
        trust,
        is_verified=trust.is_verified | has_moved,
        misses=misses,
        fault=trust.fault if misses.any() else None,
    )


def _after_miss(trust: Trust, fault: MeterFault, is_missing: Bools, at_s: float) -> Trust:
    return structs.replace(
        trust,
        test=None,
        is_verified=trust.is_verified & ~is_missing,
        misses=trust.misses + is_missing,
        fault=fault,
        fault_s=at_s,
    )
