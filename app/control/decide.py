"""From the cars present to their setpoints: promise, propose, secure, hand over."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from app.control.limits import solar
from app.control.limits.building import building_kw, lacks_phases, meters_ahead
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
from app.control.safety.bookings import reserves_beside
from app.control.safety.bounds import bounds_of
from app.control.safety.connectors import Connectors
from app.control.safety.handover import Handover, Offer
from app.control.safety.promise import promise
from app.control.safety.secure import secure
from app.control.state.batteries import BatteryPlan
from app.control.state.checkpoint import Checkpoint
from app.control.state.regulation import Bounds
from app.model.arrays import Floats
from app.model.charging.car_states import CarState
from app.model.events import Inputs
from app.model.results import SHORT_KWH
from app.model.site.settings import Site
from app.model.slots import SLOT_S, slot_of

TROUBLES = {
    CarState.FAULTED: "faulted_charger",
    CarState.STOPPED_SHORT: "car_stopped_short",
}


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
    """Write the decision into `checkpoint`. True if the safety layer overruled the policy."""
    cars, now_s = checkpoint.cars, checkpoint.now_s
    checkpoint.wake_s = _meter_goes_stale_s(site, checkpoint)
    checkpoint.degraded = _missing_inputs(site, checkpoint, inputs)
    if not (len(cars) or inputs.bookings or inputs.connectors or site.batteries):
        _rest(checkpoint, served)
        checkpoint.bounds = Bounds.of(cars, inputs.grace_s) if regulates else None
        return False

    handover = _handover(site, checkpoint, inputs, None)
    states.note_silence(cars, handover.is_silent, inputs.statuses, now_s)
    states.note_failed_wakes(cars, now_s)
    limits = handover.beside_silent()
    situation = _situation(site, checkpoint, inputs, limits, served, shows_plan=shows_plan)

    reserves = reserves_beside(situation, checkpoint.reserve)
    promise(situation, reserves, to_promise)
    proposal = _propose(checkpoint.policy, situation)
    if proposal.batteries and proposal.batteries.target_kw.min() < 0 and limits.rows:
        # Only now, so that no promise counts on a discharge.
        handover = _handover(site, checkpoint, inputs, proposal.batteries)
        situation = replace(situation, limits=handover.beside_silent())
    owed_kwh = situation.owed_kwh * keep_promises
    secured = secure(situation, proposal, reserves, owed_kwh, inputs.grace_s)
    cars.answered.discharge_kw = to_milliwatts(secured.discharge_kw)
    offer = handover.offer(secured.power_kw, secured.reason, situation.by_laxity)

    at_risk_kwh = secured.unmet_kwh / situation.offered_per_kwh - handover.uncontrolled_kwh
    if cars.condition.stop.any() or cars.condition.is_unreachable.any():
        at_risk_kwh = np.maximum(at_risk_kwh, states.at_risk_kwh(cars, now_s))
    _record_setpoints(checkpoint, offer, at_risk_kwh)
    if not cars.asked.has_departure.all():
        cars.answered.plain_kw = situation.plain_kw
    battery_plan = proposal.batteries or BatteryPlan.self_consumption(site)
    if regulates:
        checkpoint.bounds = bounds_of(situation, secured, handover, battery_plan, inputs.grace_s)
    elif site.batteries:
        _set_batteries(checkpoint, situation, battery_plan)
    _record_queues(checkpoint, situation, proposal)
    if shows_plan:
        _record_plan(checkpoint, situation, proposal)
    checkpoint.reserve = secured.reserve
    checkpoint.degraded += _troubles(checkpoint, proposal, handover)
    return secured.acted


def _handover(
    site: Site, checkpoint: Checkpoint, inputs: Inputs, battery_plan: BatteryPlan | None
) -> Handover:
    """With a plan for the batteries, cars may also use its discharge, once that is measured."""
    cars, now_s, storage = checkpoint.cars, checkpoint.now_s, None
    if own := checkpoint.regulation.batteries:
        rows, timing = wiring_of(site).rows, timing_of(inputs.grace_s)
        storage = batteries.load_beside_cars(site, rows, own, battery_plan, timing, now_s)
    meters, slots = meters_ahead(site, checkpoint), horizon_slots(cars, now_s)
    limits = build_limits(site, cars, meters, now_s, slots, storage)
    connectors = (
        Connectors(site, checkpoint, inputs.connectors, inputs.polls) if inputs.connectors else None
    )
    return Handover(limits, cars, inputs.polls, connectors, now_s)


def _set_batteries(checkpoint: Checkpoint, situation: Situation, plan: BatteryPlan) -> None:
    """Do the regulator's part, for a run that has none."""
    site, now_s, cars, limits = situation.site, situation.now_s, checkpoint.cars, situation.limits
    meters, power_kw = meters_ahead(site, checkpoint), cars.answered.power_kw
    cars_kw = cars.response.gain_kw(power_kw).sum() - cars.answered.discharge_kw.sum()
    rest_kw = None if "stale_meter" in checkpoint.degraded else situation.building_kw[0] + cars_kw
    left = batteries.headroom(site, limits, meters, power_kw, now_s)
    own = checkpoint.regulation.batteries
    own = batteries.follow(site, plan, own, rest_kw, limits, left, INSTANT, now_s)
    checkpoint.regulation = structs.replace(checkpoint.regulation, batteries=own)


def _rest(checkpoint: Checkpoint, served: dict[str, float]) -> None:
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
    if inputs.connectors and cars.asked.lend_kwh.any():
        connectors = map(inputs.connectors.get, cars.charger_id)
        may_discharge &= [rating is None or rating.can_discharge for rating in connectors]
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
    # Only the paper's policy plans for booked cars while no car is there.
    plans_for_bookings = policy == "lyapunov-paper" and situation.bookings
    if not (situation.need_kwh.any() or situation.has_storage or plans_for_bookings):
        return Proposal(np.zeros(len(situation.cars)), minds_prices=policy != "greedy")
    try:
        return uncontrolled.around(POLICIES[policy], situation)
    except SolveError as error:
        return structs.replace(greedy.propose(situation), degraded=(str(error),))


def _record_setpoints(checkpoint: Checkpoint, offer: Offer, at_risk_kwh: Floats) -> None:
    answered = checkpoint.cars.answered
    answered.power_kw = to_milliwatts(offer.power_kw)
    answered.fallback_kw = to_milliwatts(offer.fallback_kw)
    checkpoint.shares_kw = offer.shares_kw
    answered.is_extended = offer.is_extended
    answered.reason = offer.reason
    answered.at_risk_kwh = np.where(at_risk_kwh > SHORT_KWH, at_risk_kwh, 0.0)


def _record_queues(checkpoint: Checkpoint, situation: Situation, proposal: Proposal) -> None:
    checkpoint.cars.answered.group = proposal.group or [""] * len(checkpoint.cars)
    checkpoint.queues = proposal.queues or checkpoint.queues.idle(situation.slot, situation.served)


def _record_plan(checkpoint: Checkpoint, situation: Situation, proposal: Proposal) -> None:
    answered = checkpoint.cars.answered
    answered.planned_start_s = _planned_start_s(situation, proposal)
    answered.planned_end_s = _planned_end_s(situation, proposal)
    checkpoint.planned_kw = np.zeros(0) if proposal.planned_kw is None else proposal.planned_kw
    battery_kw = proposal.battery_planned_kw
    checkpoint.battery_planned_kw = np.zeros(0) if battery_kw is None else battery_kw


def _planned_start_s(situation: Situation, proposal: Proposal) -> Floats:
    """By the plan, or as late as a whole promise allows. Else it is not known."""
    cars = situation.cars
    is_promised = cars.answered.promised_kwh > np.maximum(cars.asked.request_kwh - SHORT_KWH, 0)
    is_sure = is_promised & (cars.answered.at_risk_kwh == 0)
    start_s = np.where(is_sure, situation.latest_start_s, np.nan)
    if proposal.start_s is not None:
        start_s = np.fmin(start_s, proposal.start_s)
    waits = (situation.need_kwh > 0) & (cars.answered.power_kw == 0)
    return np.where(waits, np.maximum(start_s, (situation.slot + 1) * SLOT_S), np.nan)


def _planned_end_s(situation: Situation, proposal: Proposal) -> Floats:
    """At the power that it has now, if nothing is put off; else by the plan, or the departure."""
    power_kw = situation.cars.answered.power_kw
    need_kwh = situation.need_kwh
    if situation.plans_for_most.any():  # a driver is told what is likely
        likely_kwh = np.minimum(
            situation.expected_kwh.mean(axis=1) * situation.offered_per_kwh, need_kwh
        )
        need_kwh = np.where(situation.plans_for_most, likely_kwh, need_kwh)
    left_s = 3600 * need_kwh / np.where(power_kw > 0, power_kw, np.nan)
    end_s = situation.end_s
    if proposal.end_s is not None:
        end_s = np.maximum(np.fmin(proposal.end_s, end_s), situation.now_s + situation.charge_s)
    is_immediate = (situation.immediate_kwh >= situation.need_kwh) | (not proposal.minds_prices)
    end_s = np.minimum(np.where(is_immediate, situation.now_s + left_s, end_s), situation.end_s)
    return np.where(situation.need_kwh > 0, end_s, np.nan)


def _meter_goes_stale_s(site: Site, checkpoint: Checkpoint) -> float | None:
    """The first time before the next tick at which one does."""
    next_tick_s = (slot_of(checkpoint.now_s) + 1) * SLOT_S
    # One with a timeout of its own is nearly always about to, and the regulator watches it.
    watched = {name for name, meter in checkpoint.regulation.meters.items() if meter.timeout_s}
    times_s = (
        m.fresh_until_s(site) for name, m in checkpoint.meters.items() if name not in watched
    )
    return min((at_s for at_s in times_s if checkpoint.now_s < at_s < next_tick_s), default=None)


def _missing_inputs(site: Site, checkpoint: Checkpoint, inputs: Inputs) -> tuple[str, ...]:
    missing = [inputs.prices.degraded] if inputs.prices.degraded else []
    if any(meter.is_stale(site, checkpoint.now_s) for meter in checkpoint.meters.values()):
        missing.append("stale_meter")
    is_doubted = checkpoint.cars.response.disobedience_is_doubted.any()
    if is_doubted or any(
        meter.doubt_in_force(site, checkpoint.now_s) or meter.is_distrusted or meter.fault
        for meter in checkpoint.meters.values()
    ):
        missing.append("doubtful_reading")
    if any(lacks_phases(site, name, meter) for name, meter in checkpoint.meters.items()):
        missing.append("meter_without_phases")
    known = list(batteries.known(site, checkpoint.regulation.batteries, checkpoint.now_s))
    if len(known) < len(site.batteries):
        missing.append("stale_battery")
    if any(each.battery.controlled and not each.takes_setpoints for each in known):
        missing.append("disobedient_battery")
    return tuple(missing)


def _troubles(checkpoint: Checkpoint, proposal: Proposal, handover: Handover) -> tuple[str, ...]:
    troubles = list(proposal.degraded)
    if (handover.is_silent | checkpoint.cars.condition.is_in(CarState.OFFLINE)).any():
        troubles.append("silent_charger")
    for state, trouble in TROUBLES.items():
        if checkpoint.cars.condition.is_in(state).any():
            troubles.append(trouble)
    if checkpoint.cars.response.uncontrolled_kw.any():
        troubles.append("disobedient_charger")
    if checkpoint.cars.answered.at_risk_kwh.any():
        troubles.append("promise_at_risk")
    return tuple(troubles)
