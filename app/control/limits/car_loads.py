"""The load that each car puts on each limit and each meter."""

from typing import NamedTuple, Self

import numpy as np

from app.control.limits import phasors
from app.control.limits.building import amps_per_kw
from app.control.limits.wiring import Row, Wiring, currents_by_circuit, wiring_of
from app.control.state.cars import Cars
from app.model.arrays import Bools, Floats, Ints
from app.model.site.settings import Site

OVERDRAW_STEP = 0.025
"""Overdraw is rounded up to this share, so that similar cars stay in one planning group."""
TWO_PHASES_KW = 7.8
"""Two phases of 16 A, with an allowance for the voltage."""
ONE_PHASE_MARGIN = 1.05
"""A car uses several phases if its stated power is this many times what one phase gives."""
NO_CEILING_KW = 1e9
ALL_PHASES_SHARE = 0.72
"""A car that draws more than this share of its offer must be using all its phases."""


def per_kw_offered(wiring: Wiring, cars: Cars, kinds: Ints) -> Floats:
    """Return the worst load of each kW offered, as limit rows × cars."""
    draw, response = wiring.draw[:, kinds], cars.response
    if not wiring.rows:
        return draw
    if len(known := np.flatnonzero(response.phase_share < 1)):
        draw[:, known] = _on_its_own_phases(wiring, cars, kinds, known)
    if wiring.is_imbalance.any():
        draw[np.ix_(wiring.is_imbalance, is_balanced(wiring, cars, kinds))] = 0
    if (response.draw_share > 1).any():
        steps = np.ceil((response.draw_share - 1) / OVERDRAW_STEP - 1e-6)
        draw = draw * (1 + OVERDRAW_STEP * np.maximum(steps, 0))
    return draw


def _on_its_own_phases(wiring: Wiring, cars: Cars, kinds: Ints, known: Ints) -> Floats:
    """Return the load per kW of the cars that use only some of their charger's phases.

    Readings in kW show how many phases a car uses. Only readings in amps show which.
    """
    response, kinds = cars.response, kinds[known]
    bits = response.used_phases[known, None]
    may_use = (bits == 0) | (bits >> np.arange(3) & 1 == 1)
    draw: Floats = (wiring.phase_draw[:, kinds] * may_use).sum(axis=2)
    draw[wiring.is_kw] = wiring.draw[wiring.is_kw][:, kinds] * response.phase_share[known]
    return draw


def is_balanced(wiring: Wiring, cars: Cars, kinds: Ints) -> Bools:
    """Mark the cars that draw on all of several phases, by their readings or stated power."""
    response, phase_count = cars.response, wiring.phase_count[kinds]
    one_phase_kw = ONE_PHASE_MARGIN * wiring.max_kw[kinds] / phase_count
    is_balanced_by_rating = cars.asked.max_kw > np.maximum(
        one_phase_kw, np.where(phase_count == 3, TWO_PHASES_KW, 0)
    )
    is_doubted = (response.last_drawn_kw > 0) & (response.best_share < ALL_PHASES_SHARE)
    is_unread = np.isnan(response.phase_share)
    balanced: Bools = (phase_count > 1) & (
        (response.phase_share == 1) | is_unread & is_balanced_by_rating & ~is_doubted
    )
    return balanced


def of_disobedient(wiring: Wiring, cars: Cars, draw: Floats) -> Floats:
    """Return the load of chargers that exceed their setpoint, as limit rows × cars."""
    response = cars.response
    in_kw = (draw > 0) * response.disobedient_kw
    return np.where(wiring.is_kw[:, None], in_kw, draw * response.disobedient_offer_kw)


def on_every_phase(rows: tuple[Row, ...], draw: Floats) -> Floats:
    """Return rows × cars, with each car's highest current counted on every phase."""
    draw = draw.copy()
    for circuit in {row.circuit for row in rows}:
        own = [row.circuit == circuit and row.kind == "amps" for row in rows]
        draw[own] = draw[own].max(axis=0, initial=0)
    return draw


class MeterLoad(NamedTuple):
    """The cars' part of one meter's load. Each table is (kW, L1, L2, L3) × cars."""

    per_kw_offered: Floats
    min_load: Floats
    """What a charger that ignores its setpoint draws, whatever it is offered."""
    max_load: Floats
    """The most that a car draws if it limits itself, as when it tapers."""

    def load(self, offer_kw: Floats) -> Floats:
        by_car = np.maximum(
            np.minimum(self.per_kw_offered * offer_kw, self.max_load), self.min_load
        )
        load: Floats = by_car.sum(axis=1)
        return load

    def without_amps(self) -> Self:
        return type(self)(*(table * [[1], [0], [0], [0]] for table in self))

    def on_every_phase(self) -> Self:
        return type(self)(*(np.vstack([t[0], *[t[1:].max(axis=0)] * 3]) for t in self))


def knows_phases(site: Site, cars: Cars) -> Bools:
    """Mark the cars for which it is known which phases they load."""
    wiring, response = wiring_of(site), cars.response
    kinds = wiring.kinds(cars.charger_id)
    known: Bools = (
        (response.used_phases > 0) | (response.phase_share == 1) | (wiring.phase_count[kinds] == 1)
    )
    return known & (kinds >= 0)


def at_meter(site: Site, cars: Cars, circuit_id: str | None) -> MeterLoad:
    """Return the cars' part of the load on this circuit's meter, or on the site's.

    A car whose phases are unknown counts on each phase that it may use, as on the limits.
    """
    wiring, response = wiring_of(site), cars.response
    kinds, is_known = wiring.kinds(cars.charger_id), knows_phases(site, cars)
    is_behind, phase_amps = _behind(site, wiring, circuit_id)
    bits = response.used_phases[:, None]
    may_use = (bits == 0) | (bits >> np.arange(3) & 1 == 1)
    amps = (phase_amps[kinds] * may_use[:, None]).sum(axis=2).T

    # The offer, in kW, at which the car gains one kW.
    offer_kw = np.where(is_known, 1 / np.fmin(response.phase_share, 1), wiring.phase_count[kinds])
    per_kw_gained = np.vstack([is_behind[kinds], amps * offer_kw])
    followed = np.minimum(response.draw_share * offer_kw, np.maximum(response.draw_share, 1))
    disobedient_kw = np.vstack([response.disobedient_kw, *[response.disobedient_offer_kw] * 3])
    return MeterLoad(
        per_kw_offered=np.vstack([is_behind[kinds] * response.draw_share, amps * followed]),
        min_load=np.vstack([is_behind[kinds], amps])
        * disobedient_kw
        * ~response.disobedience_is_doubted,
        max_load=per_kw_gained * np.minimum(response.takes_kw, NO_CEILING_KW),
    )


def _behind(site: Site, wiring: Wiring, circuit_id: str | None) -> tuple[Floats, Floats]:
    """Return, by kind of charger, whether it is behind the meter and its amps per kW.

    The amps are the meter's phases × the charger's phases.
    """
    names = [circuit_id] if circuit_id else [c.id for c in site.circuits if c.parent is None]
    is_behind = np.full(len(wiring.phase_count), float(circuit_id is None))
    phase_amps = np.zeros((len(wiring.phase_count), 3, 3))
    for kind, charger in enumerate(wiring.models):
        path = currents_by_circuit(site, charger)
        if currents := next((path[name] for name in names if name in path), None):
            is_behind[kind], phase_amps[kind] = 1, phasors.in_phase(currents) / charger.kw_per_a
    # An undeclared charger counts only on a meter that has the whole site behind it.
    if circuit_id is None or [c.id for c in site.circuits if c.parent is None] == names:
        is_behind[-1], phase_amps[-1, :, 0] = 1, amps_per_kw(site, circuit_id)
    return is_behind, phase_amps
