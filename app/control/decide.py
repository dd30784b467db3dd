"""From the cars present to their setpoints.

A decision makes the promises, asks the policy for a proposal, passes that through the safety layer,
and releases each raise once other chargers have freed the power.
"""

from dataclasses import replace

import numpy as np
from msgspec import structs

from app.control import degraded, shown_plan
from app.control.limits import solar
from app.control.limits.building import Meters, building_kw, meters_ahead
from app.control.limits.limits import Limits, build_limits, horizon_slots, to_milliwatts
from app.control.limits.wiring import wiring_of
from app.control.metering import states
from app.control.planning import uncontrolled
from app.control.planning.proposal import Proposal
from app.control.planning.situation import Situation
from app.control.planning.solver.highs import SolveError
from app.control.policies import POLICIES, USE_ESTIMATES, greedy
from app.control.regulator import batteries
from app.control.regulator.timing import INSTANT, timing_of
from app.control.safety.bookings import reserves_after_bookings
from app.control.safety.bounds import bounds_of
from app.control.safety.connectors import Connectors
from app.control.safety.handover import Handover
from app.control.safety.promise import promise
from app.control.safety.secure import Secured, secure
from app.control.state.batteries import BatteryPlan
from app.control.state.checkpoint import Checkpoint
from app.control.state.per_car.condition import UNREACHABLE
from app.control.state.regulation import Bounds
from app.model.arrays import Floats, all_of, any_of
from app.model.events import Inputs
from app.model.results import SHORT_KWH
from app.model.site.settings import Site
from app.model.slots import SLOT_S, slot_of


def decide(
    site: Site,
    checkpoint: Checkpoint,
    inputs: Inputs,
    to_promise: list[int],
    served: dict[str, float],
    *,
    keep_promises: bool,
    shows_plan: bool,
    regulates: bool,
) -> bool:
    """Write the decision into `checkpoint`. Return whether the safety layer overruled the policy.

    `to_promise` has the rows of the cars that need a promise. `served` is what each group drew
    since the last decision. The options are those of `step`.
    """
    cars, now_s = checkpoint.cars, checkpoint.now_s
    checkpoint.wake_s = _meter_goes_stale_s(site, checkpoint)
    checkpoint.degraded = degraded.missing_inputs(site, checkpoint, inputs)
    if not (len(cars) or inputs.bookings or inputs.connectors or site.batteries):
        _record_idle(checkpoint, served)
        checkpoint.bounds = Bounds.of(cars, inputs.grace_s) if regulates else None
        return False

    meters = meters_ahead(site, checkpoint)
    handover = _handover(site, checkpoint, inputs, meters, None)
    states.note_silence(cars, handover.is_silent, inputs.statuses, now_s)
    states.note_failed_wakes(cars, now_s)
    limits = handover.limits_less_silent()
    situation = _situation(site, checkpoint, inputs, limits, served, shows_plan=shows_plan)

    reserves = reserves_after_bookings(situation, checkpoint.reserve)
    promise(situation, reserves, to_promise)
    proposal = _propose(checkpoint.policy, situation)
    if proposal.batteries and proposal.batteries.target_kw.min() < 0 and limits.rows:
        # The discharge is counted only now, so that no promise depends on it.
        handover = _handover(site, checkpoint, inputs, meters, proposal.batteries)
        situation = replace(situation, limits=handover.limits_less_silent())
    owed_kwh = situation.owed_kwh * keep_promises
    secured = secure(situation, proposal, reserves, owed_kwh, inputs.grace_s)

    _record_setpoints(checkpoint, situation, secured, handover)
    battery_plan = proposal.batteries or BatteryPlan.self_consumption(site)
    if regulates:
        checkpoint.bounds = bounds_of(situation, secured, handover, battery_plan, inputs.grace_s)
    elif site.batteries:
        _set_batteries(checkpoint, situation, meters, battery_plan)
    _record_queues(checkpoint, situation, proposal)
    if shows_plan:
        shown_plan.record(checkpoint, situation, proposal)
    checkpoint.reserve = secured.reserve
    checkpoint.degraded += degraded.faults(checkpoint, proposal, handover)
    return secured.acted


def _handover(
    site: Site,
    checkpoint: Checkpoint,
    inputs: Inputs,
    meters: Meters,
    battery_plan: BatteryPlan | None,
) -> Handover:
    """Build the limits, and the handover of power within them.

    With a plan for the batteries, cars may also use its discharge, once that is measured.
    """
    cars, now_s, storage = checkpoint.cars, checkpoint.now_s, None
    if battery_states := checkpoint.regulation.batteries:
        rows, timing = wiring_of(site).rows, timing_of(inputs.grace_s)
        storage = batteries.load_beside_cars(
            site, rows, battery_states, battery_plan, timing, now_s
        )
    limits = build_limits(site, cars, meters, now_s, horizon_slots(cars, now_s), storage)
    connectors = (
        Connectors(site, checkpoint, inputs.connectors, inputs.polls) if inputs.connectors else None
    )
    return Handover(limits, cars, inputs.polls, connectors, now_s)


def _set_batteries(
    checkpoint: Checkpoint, situation: Situation, meters: Meters, plan: BatteryPlan
) -> None:
    """Set the batteries' setpoints, for a run that has no regulator to do it."""
    site, now_s, cars, limits = situation.site, situation.now_s, checkpoint.cars, situation.limits
    power_kw = cars.answered.power_kw
    cars_kw = cars.response.gain_kw(power_kw).sum() - cars.answered.discharge_kw.sum()
    other_kw = None if "stale_meter" in checkpoint.degraded else situation.building_kw[0] + cars_kw
    headroom = batteries.headroom(site, limits, meters, power_kw, now_s)
    battery_states = checkpoint.regulation.batteries
    battery_states = batteries.follow(
        site, plan, battery_states, other_kw, limits, headroom, INSTANT, now_s
    )
    checkpoint.regulation = structs.replace(checkpoint.regulation, batteries=battery_states)


def _record_idle(checkpoint: Checkpoint, served: dict[str, float]) -> None:
    """Clear the reserve and the plan of a site that has nothing to control."""
    checkpoint.queues = checkpoint.queues.idle(slot_of(checkpoint.now_s), served)
    checkpoint.reserve, checkpoint.shares_kw = None, {}
    checkpoint.planned_kw = checkpoint.battery_planned_kw = np.zeros(0)


def _situation(
    site: Site,
    checkpoint: Checkpoint,
    inputs: Inputs,
    limits: Limits,
    served: dict[str, float],
    *,
    shows_plan: bool,
) -> Situation:
    plans_ahead, cars = checkpoint.policy in USE_ESTIMATES, checkpoint.cars
    known = batteries.known(site, checkpoint.regulation.batteries, checkpoint.now_s)
    may_discharge = np.full(len(cars), plans_ahead)
    if inputs.connectors and any_of(cars.asked.lend_kwh):
        ratings = map(inputs.connectors.get, cars.charger_id)
        may_discharge &= [rating is None or rating.can_discharge for rating in ratings]
    return Situation(
        site=site,
        now_s=checkpoint.now_s,
        cars=checkpoint.cars,
        limits=limits,
        prices=inputs.prices,
        bookings=inputs.bookings,
        building_kw=building_kw(site, checkpoint, limits.headroom.shape[1]),
        solar_kw=solar.expected_kw(site, checkpoint, limits.headroom.shape[1]),
        peak=checkpoint.peak,
        past_days=checkpoint.past_days,
        arrivals=checkpoint.arrivals,
        taper=checkpoint.taper,
        let_downs=checkpoint.let_downs,
        queues=checkpoint.queues,
        served=served,
        uses_estimates=plans_ahead,
        batteries=tuple(
            (k.battery, k.state.stored_kwh) for k in known if k.takes_setpoints and plans_ahead
        ),
        may_discharge=may_discharge,
        shows_plan=shows_plan,
    )


def _propose(policy: str, situation: Situation) -> Proposal:
    """Ask the policy for its proposal. If its solver fails, `greedy` answers instead."""
    # Only the paper's policy plans for booked cars while no car is there.
    plans_for_bookings = policy == "lyapunov-paper" and situation.bookings
    if not (any_of(situation.need_kwh) or situation.has_storage or plans_for_bookings):
        return Proposal(np.zeros(len(situation.cars)), minds_prices=policy != "greedy")
    try:
        return uncontrolled.around(POLICIES[policy], situation)
    except SolveError as error:
        return structs.replace(greedy.propose(situation), degraded=(str(error),))


def _record_setpoints(
    checkpoint: Checkpoint, situation: Situation, secured: Secured, handover: Handover
) -> None:
    """Write each car's setpoint, as far as the handover releases it, and its energy at risk."""
    cars, answered = checkpoint.cars, checkpoint.cars.answered
    answered.discharge_kw = to_milliwatts(secured.discharge_kw)
    offer = handover.offer(secured.power_kw, secured.reason, situation.by_laxity)
    answered.at_risk_kwh = _at_risk_kwh(situation, secured, handover)
    answered.power_kw = to_milliwatts(offer.power_kw)
    answered.fallback_kw = to_milliwatts(offer.fallback_kw)
    answered.is_extended = offer.is_extended
    answered.reason = offer.reason
    checkpoint.shares_kw = offer.shares_kw
    if not all_of(cars.asked.has_departure):
        answered.plain_kw = situation.plain_kw


def _at_risk_kwh(situation: Situation, secured: Secured, handover: Handover) -> Floats:
    """Return the part of each promise that can no longer be delivered."""
    cars = situation.cars
    at_risk_kwh = secured.unmet_kwh / situation.offered_per_kwh - handover.uncontrolled_kwh
    if any_of(cars.condition.stop) or cars.condition.has_any(*UNREACHABLE):
        at_risk_kwh = np.maximum(at_risk_kwh, states.at_risk_kwh(cars, situation.now_s))
    return np.where(at_risk_kwh > SHORT_KWH, at_risk_kwh, 0.0)


def _record_queues(checkpoint: Checkpoint, situation: Situation, proposal: Proposal) -> None:
    checkpoint.cars.answered.group = proposal.group or [""] * len(checkpoint.cars)
    checkpoint.queues = proposal.queues or checkpoint.queues.idle(situation.slot, situation.served)


def _meter_goes_stale_s(site: Site, checkpoint: Checkpoint) -> float | None:
    """Return when the first meter goes stale, if that is before the next tick."""
    next_tick_s = (slot_of(checkpoint.now_s) + 1) * SLOT_S
    # One with a timeout of its own is nearly always about to go stale; the regulator watches it.
    watched = {name for name, meter in checkpoint.regulation.meters.items() if meter.timeout_s}
    times_s = (
        m.fresh_until_s(site) for name, m in checkpoint.meters.items() if name not in watched
    )
    return min((at_s for at_s in times_s if checkpoint.now_s < at_s < next_tick_s), default=None)
