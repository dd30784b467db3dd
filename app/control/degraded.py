"""The names in `degraded`: what a decision lacked, and what went wrong in it."""

from app.control.limits.building import lacks_phases
from app.control.planning.proposal import Proposal
from app.control.regulator import batteries
from app.control.safety.handover import Handover
from app.control.state.checkpoint import Checkpoint
from app.model.arrays import any_of
from app.model.charging.car_states import CarState
from app.model.events import Inputs
from app.model.site.settings import Site

FAULT_OF_STATE = {
    CarState.FAULTED: "faulted_charger",
    CarState.STOPPED_SHORT: "car_stopped_short",
}


def missing_inputs(site: Site, checkpoint: Checkpoint, inputs: Inputs) -> tuple[str, ...]:
    """Name the prices and readings that are missing, stale or in doubt."""
    missing = [inputs.prices.degraded] if inputs.prices.degraded else []
    if any(meter.is_stale(site, checkpoint.now_s) for meter in checkpoint.meters.values()):
        missing.append("stale_meter")
    is_doubted = any_of(checkpoint.cars.response.disobedience_is_doubted)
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


def faults(checkpoint: Checkpoint, proposal: Proposal, handover: Handover) -> tuple[str, ...]:
    """Name the faults of the solver, the chargers and the cars, and any promise at risk."""
    found = list(proposal.degraded)
    if any_of(handover.is_silent) or checkpoint.cars.condition.has_any(CarState.OFFLINE):
        found.append("silent_charger")
    for state, fault in FAULT_OF_STATE.items():
        if checkpoint.cars.condition.has_any(state):
            found.append(fault)
    if any_of(checkpoint.cars.response.uncontrolled_kw):
        found.append("disobedient_charger")
    if any_of(checkpoint.cars.answered.at_risk_kwh):
        found.append("promise_at_risk")
    return tuple(found)
