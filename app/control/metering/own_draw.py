"""How much of what a grid meter shows is surely the cars'. Too little only leaves less room."""

import numpy as np

from app.control.limits.building import amps_per_kw
from app.control.limits.wiring import currents_by_circuit, wiring_of
from app.control.state.checkpoint import Checkpoint
from app.control.state.response import Response
from app.model.arrays import Floats
from app.model.site import Charger, Site


def cars_on(
    site: Site, checkpoint: Checkpoint, circuit_id: str | None, at_s: float
) -> tuple[float, Floats]:
    """Their draw through the circuit at that time: in kW, and in amps on each line."""
    cars, wiring = checkpoint.cars, wiring_of(site)
    offer_kw = _offers_kw(checkpoint, at_s)
    drawn_kw = cars.response.gain_kw(offer_kw * (cars.remaining_kwh > 0))
    if circuit_id is None:
        return float(drawn_kw.sum()), np.zeros(3)

    kinds = wiring.kinds(cars.charger_id)
    total_kw, phasors = 0.0, np.zeros(3, complex)
    for kind in np.unique(kinds[(kinds >= 0) & (drawn_kw > 0)]).tolist():
        charger, own = wiring.models[kind], np.flatnonzero(kinds == kind)
        if currents := currents_by_circuit(site, charger).get(circuit_id):
            legs_a = _legs_a(charger, cars.response.take(own), offer_kw[own], drawn_kw[own])
            phasors += currents.amps @ legs_a.sum(axis=0)
            total_kw += drawn_kw[own].sum()
    # An undeclared charger is surely behind a meter only if that is on the one main circuit.
    mains = [circuit.id for circuit in site.circuits if circuit.parent is None]
    undeclared_kw = drawn_kw[kinds < 0].sum() if mains == [circuit_id] else 0
    amps = np.abs(phasors) + undeclared_kw * amps_per_kw(site, circuit_id)
    return float(total_kw + undeclared_kw), amps


def _offers_kw(checkpoint: Checkpoint, at_s: float) -> Floats:
    """Of the setpoints that may have held at that time, the lowest."""
    offer_kw, done = checkpoint.cars.answered.power_kw, checkpoint.cars.done
    if at_s >= checkpoint.now_s:
        return offer_kw
    earlier_kw = np.where(at_s < done.earlier_since_s, 0, done.earlier_kw)
    held_kw = np.where(at_s < done.held_since_s, np.minimum(earlier_kw, done.held_kw), done.held_kw)
    return np.minimum(offer_kw, held_kw)


def _legs_a(charger: Charger, response: Response, offer_kw: Floats, drawn_kw: Floats) -> Floats:
    """Cars × legs: the least current that each car must have on each."""
    legs = charger.legs
    total_a = drawn_kw / charger.kw_per_a * legs
    is_read = response.legs[:, None] >> np.arange(3) & 1
    as_read_a = is_read * (total_a / np.maximum(is_read.sum(axis=1), 1))[:, None]
    # Any one leg has at least what the others cannot carry.
    most_a = np.maximum(offer_kw, response.defiant_offer_kw) / charger.kw_per_a
    least_a = np.where(response.leg_share == 1, total_a / legs, total_a - (legs - 1) * most_a)
    unread_a = np.clip(least_a, 0, total_a / legs)[:, None] * (np.arange(3) < legs)
    amps: Floats = np.where(response.legs[:, None] > 0, as_read_a, unread_a)
    return amps
