"""Capacity that is held for booked cars, so that no promise to another car takes it."""

import numpy as np
from msgspec import structs

from app.control.limits.wiring import wiring_of
from app.control.planning.situation import Situation
from app.control.safety.reserve import ReserveBuilder
from app.control.state.checkpoint import Reserve
from app.model.arrays import Floats
from app.model.slots import SLOT_H, SLOT_S

HELD_SHARES = 1, 0.75, 0.5, 0.25
"""The shares of the booked capacity to hold, tried in turn: a booking must not break a promise that
was made before it.
"""
TOLERANCE_KWH = 1e-3


def reserves_after_bookings(situation: Situation, kept: Reserve | None) -> ReserveBuilder:
    """Return a builder for the cars present, within the capacity that the bookings leave."""
    cars, limits, now_s = situation.cars, situation.limits, situation.now_s
    unheld = ReserveBuilder(cars, limits, now_s, kept)
    if not (limits.rows and any(booking.holds for booking in situation.bookings)):
        return unheld
    held, owed_kwh = _held(situation), situation.owed_kwh
    unmet_kwh = unheld.best(owed_kwh).unmet_kwh.sum()
    for share in HELD_SHARES:
        left = structs.replace(limits, headroom=np.maximum(limits.headroom - share * held, 0))
        reserves = ReserveBuilder(cars, left, now_s, kept)
        if reserves.best(owed_kwh).unmet_kwh.sum() <= unmet_kwh + TOLERANCE_KWH:
            return reserves
    return unheld


def _held(situation: Situation) -> Floats:
    """Return the load to hold, as rows × slots: each booking's energy, evenly over its stay.

    Nothing is held in the present slot.
    """
    limits, wiring = situation.limits, wiring_of(situation.site)
    held = np.zeros_like(limits.headroom)
    for booking in (own for own in situation.bookings if own.holds):
        first = max(int(np.ceil(booking.arrival_s / SLOT_S)) - situation.slot, 1)
        if (end := int(booking.departure_s // SLOT_S) - situation.slot) <= first:
            continue
        power_kw = min(booking.energy_kwh / ((end - first) * SLOT_H), booking.max_power_kw)
        draw = limits.typical_draw
        if (kind := wiring.kind_of.get(booking.charger_id or "")) is not None:
            draw, step_kw = wiring.draw[:, kind], wiring.step_kw[kind] or 1e-6
            power_kw = max(np.ceil(power_kw / step_kw - 1e-6) * step_kw, wiring.min_kw[kind])
            first = max(end - int(np.ceil(booking.energy_kwh / power_kw / SLOT_H)), first)
        held[:, first:end] += draw[:, None] * power_kw
    return held
