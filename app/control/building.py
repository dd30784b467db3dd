"""The regulator's part in a decision: apply the building's readings, and regulate the result."""

import numpy as np
from msgspec import structs

from app.control.metering import building_readings, solar_readings, states
from app.control.metering.accounting import Ledger
from app.control.regulator import feedback
from app.control.regulator.observe import observe, takes_solar
from app.control.regulator.plan import plan_of
from app.control.regulator.regulate import reasons, regulate
from app.control.state.checkpoint import Checkpoint
from app.control.state.fetched import Fetched
from app.control.state.regulation import Bounds
from app.forecast import solar
from app.model.events import BuildingReading, Inputs, MeterAdded
from app.model.site.settings import Site


def apply_directly(
    site: Site, checkpoint: Checkpoint, inputs: Inputs, ledger: Ledger
) -> list[BuildingReading]:
    """Apply readings that exclude the cars, for a run with no regulator. Return the shadows'."""
    solar_readings.account(site, checkpoint, ledger)
    applied, outputs = [], dict[str, solar.Output]()
    for reading in _readings(inputs):
        if reading.solar_id is None:
            applied.append(building_readings.read(site, checkpoint, reading, ledger))
        has_solar = reading.solar_kw or (checkpoint.solar and not reading.is_from_grid_meter)
        if has_solar or reading.solar_id is not None:
            outputs = solar.with_reading(site, outputs, reading)
    return [*filter(None, applied), *solar_readings.take(site, checkpoint, outputs)]


def apply_regulated(
    site: Site, checkpoint: Checkpoint, inputs: Inputs, ledger: Ledger
) -> list[BuildingReading]:
    """Observe the readings, and learn the building's load. Return the shadows' readings."""
    solar_readings.account(site, checkpoint, ledger)
    for_shadows = _observe(site, checkpoint, inputs, ledger)
    return for_shadows + solar_readings.take(site, checkpoint, checkpoint.regulation.solar)


def _observe(
    site: Site, checkpoint: Checkpoint, inputs: Inputs, ledger: Ledger
) -> list[BuildingReading]:
    readings, cars, state = _readings(inputs), checkpoint.cars, checkpoint.regulation
    for circuit in {reading.circuit for reading in readings if reading.has_load}:
        building_readings.add_meter(checkpoint, MeterAdded(circuit))
    if not (checkpoint.meters or readings):
        return []
    checkpoint.regulation = structs.replace(
        state,
        log=state.log.for_cars(cars.session_id, cars.answered.power_kw),
        meters={name: meter for name, meter in state.meters.items() if name in checkpoint.meters},
    )
    bounds = Bounds.of(cars, inputs.grace_s)
    plan = plan_of(site, checkpoint, bounds) if readings else None
    for_shadows = feedback.update_meters(site, checkpoint, bounds, ledger)
    for reading in readings:
        assert plan
        checkpoint.regulation = observe(site, plan, checkpoint.regulation, reading)
        if reading.has_load:
            for_shadows += feedback.update_meters(site, checkpoint, bounds, ledger, reading)
        elif takes_solar(checkpoint.regulation, reading):
            for_shadows += filter(None, [building_readings.read(site, checkpoint, reading, ledger)])
    return for_shadows


def regulate_decision(site: Site, checkpoint: Checkpoint, inputs: Inputs) -> None:
    """Replace the planned setpoints with the regulated ones."""
    if checkpoint.bounds is None:
        checkpoint.regulation = checkpoint.regulation.emptied()
        return
    cars, plan = checkpoint.cars, plan_of(site, checkpoint, checkpoint.bounds)
    fetched_kw = Fetched.by(cars.charger_id, inputs.polls).power_kw
    checkpoint.regulation = regulate(site, plan, checkpoint.regulation, fetched_kw, plan.at_s)
    cars.answered.power_kw = np.array(checkpoint.regulation.log.offered_kw[-1])
    cars.answered.reason = reasons(plan.bounds, checkpoint.regulation)


def as_regulated(site: Site, checkpoint: Checkpoint) -> Checkpoint:
    """Return a copy that shows the regulator's latest setpoints and readings."""
    if checkpoint.bounds is None:
        return checkpoint
    cars, state = checkpoint.cars.copy(), checkpoint.regulation
    if state.log.session_id == cars.session_id:  # or else this decision is not published yet
        cars.answered.power_kw = state.log.offered_kw[-1]
        cars.answered.reason = reasons(checkpoint.bounds, state)
        states.note_offers(cars, max(checkpoint.now_s, state.log.times_s[-1]))
    meters = {
        name: feedback.with_reading(site, meter, state.meters[name])
        if name in state.meters
        else meter
        for name, meter in checkpoint.meters.items()
    }
    return structs.replace(checkpoint, cars=cars, meters=meters)


def _readings(inputs: Inputs) -> list[BuildingReading]:
    return [
        structs.replace(event, at_s=min(event.at_s, inputs.now_s))
        for event in inputs.events
        if isinstance(event, BuildingReading)
    ]
