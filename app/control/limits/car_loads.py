"""The worst that each car may put on each limit, by what is known of it now."""

import numpy as np

from app.control.limits.wiring import Wiring
from app.control.state.cars import Cars
from app.model.arrays import Bools, Floats, Ints

OVERDRAW_STEP = 0.025
"""Coarse, so that cars which overdraw about alike stay in one group."""
TWO_PHASES_KW = 7.8
"""Two phases of 16 A, with an allowance for the voltage."""
ALL_PHASES_SHARE = 0.72
"""A car that takes more of its offer than this cannot be leaving a phase out."""


def per_kw_offered(wiring: Wiring, cars: Cars, kinds: Ints) -> Floats:
    """Rows × cars."""
    draw, response = wiring.draw[:, kinds], cars.response
    if not wiring.rows:
        return draw
    if len(known := np.flatnonzero(response.leg_share < 1)):
        draw[:, known] = _on_its_own_legs(wiring, cars, kinds, known)
    if wiring.is_imbalance.any():
        draw[np.ix_(wiring.is_imbalance, is_balanced(wiring, cars, kinds))] = 0
    if (response.draw_share > 1).any():
        steps = np.ceil((response.draw_share - 1) / OVERDRAW_STEP - 1e-6)
        draw = draw * (1 + OVERDRAW_STEP * np.maximum(steps, 0))
    return draw


def _on_its_own_legs(wiring: Wiring, cars: Cars, kinds: Ints, known: Ints) -> Floats:
    """Power alone can tell how many phases a car uses, but only amps tell which."""
    response, kinds = cars.response, kinds[known]
    bits = response.legs[known, None]
    may_use = (bits == 0) | (bits >> np.arange(3) & 1 == 1)
    draw: Floats = (wiring.leg_draw[:, kinds] * may_use).sum(axis=2)
    draw[wiring.is_kw] = wiring.draw[wiring.is_kw][:, kinds] * response.leg_share[known]
    return draw


def is_balanced(wiring: Wiring, cars: Cars, kinds: Ints) -> Bools:
    """Cars that draw on all of several phases: as read, or else as their stated power implies."""
    response, legs = cars.response, wiring.legs[kinds]
    one_phase_kw = 1.05 * wiring.max_kw[kinds] / legs
    is_implied = cars.asked.max_kw > np.maximum(one_phase_kw, np.where(legs == 3, TWO_PHASES_KW, 0))
    is_doubted = (response.last_drawn_kw > 0) & (response.best_share < ALL_PHASES_SHARE)
    is_unread = np.isnan(response.leg_share)
    balanced: Bools = (legs > 1) & (
        (response.leg_share == 1) | is_unread & is_implied & ~is_doubted
    )
    return balanced


def of_defiant(wiring: Wiring, cars: Cars, draw: Floats) -> Floats:
    """Rows × cars: the load of the chargers that draw more than they are told."""
    response = cars.response
    in_kw = (draw > 0) * response.defiant_kw
    return np.where(wiring.is_kw[:, None], in_kw, draw * response.defiant_offer_kw)
