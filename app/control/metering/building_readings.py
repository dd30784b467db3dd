"""Readings of the building's load and solar output."""

import numpy as np

from app.control.limits.wiring import loads_per_kw
from app.control.metering.accounting import assumed_kw
from app.control.state.checkpoint import Checkpoint
from app.forecast.building import learn
from app.model.events import BuildingReading
from app.model.site import Site


def read(site: Site, checkpoint: Checkpoint, reading: BuildingReading) -> BuildingReading:
    """Apply it unless a newer one covers it. Returns it without the cars' own draw."""
    if reading.includes_chargers:
        reading = _without_chargers(site, checkpoint, reading)
    meters, name = checkpoint.meters, reading.circuit or ""
    if name not in meters or reading.at_s >= meters[name].at_s:
        meters[name] = learn(site, meters.get(name), reading, checkpoint.now_s)
    return reading


def _without_chargers(
    site: Site, checkpoint: Checkpoint, reading: BuildingReading
) -> BuildingReading:
    """The cars' own draw is headroom, not other load."""
    cars = checkpoint.cars
    setpoint_kw = cars.answered.power_kw
    if reading.at_s < checkpoint.now_s:
        # Of those before and after the last change, the lower: an error then leaves less room.
        setpoint_kw = np.minimum(setpoint_kw, cars.done.held_kw)
    drawn_kw = assumed_kw(cars, setpoint_kw) * (cars.remaining_kwh > 0)
    cars_kw, *cars_a = (loads_per_kw(site, reading.circuit, cars.charger_id) @ drawn_kw).tolist()
    load_kw, load_a = reading.load_kw, reading.load_a
    if load_kw is not None:
        load_kw -= cars_kw
    if load_a is not None:
        load_a = load_a[0] - cars_a[0], load_a[1] - cars_a[1], load_a[2] - cars_a[2]
    return BuildingReading(reading.at_s, reading.circuit, load_kw, reading.solar_kw, load_a)
