"""Learns from a car's power samples: its response, its phases, and its charger's obedience.

A car that draws less than its offer either limits itself to a ceiling, as when it tapers, or draws
a fixed share of the offer, as a one-phase car on three phases does. One sample cannot tell these
apart. A ceiling is assumed, which frees headroom, until the draw is seen to move with the offer.
"""

import math
from typing import NamedTuple

import numpy as np

from app.control.limits.car_loads import ALL_PHASES_SHARE
from app.control.limits.limits import CEILING_MARGIN_KW
from app.control.metering import states
from app.control.state.cars import Cars
from app.control.state.per_car.response import Response
from app.model.site.wiring import Charger

NOISE_KW = 0.1
"""The noise of a power reading."""
STANDBY_KW, STANDBY_SHARE = 0.5, 0.25
"""A car has stopped if it draws less than these kW, or this share of its charger's minimum."""
FOLLOWS_SHARE = 0.9
"""A car follows its offer if it draws at least this share of the expected power."""
DISOBEDIENT_SHARE, DISOBEDIENT_KW = 1.1, 0.25
"""A charger disobeys if it draws more than this share of its setpoint plus these kW."""
LOW_VOLTAGE_SHARE = 0.86
"""The lowest real voltage as a share of the declared one: 208 V for 240 V."""
IN_USE_A, CONCLUSIVE_A = 1.5, 4.0
"""A phase is in use from `IN_USE_A`. Once any has `CONCLUSIVE_A`, the idle ones are unused."""
SAME_OFFER_SHARE = 0.03
"""Offers that differ by less than this share are the same."""
RISE_SHARE = 0.5
"""A car follows a raise if its draw rises by this share of the expected rise."""
FIRST_CUT_RATIOS = 0.8, 1.02
"""A car that has never followed an offer follows a cut if its share changes by such a ratio."""
LOST_PHASE_RATIOS, LARGE_CUT_SHARE = (0.85, 1.02), 0.8
"""The same for any other car, which also needs a cut to less than this share of the last offer."""
PHASE_SHARE, PHASE_TOLERANCE = 0.95, 0.1
"""The share of the offer that a car draws on each phase that it uses."""
WHOLE_OFFER_TOLERANCE = 0.005
"""A share this close to 1 counts as 1."""
MIN_TEST_OFFER_KW = 4 * CEILING_MARGIN_KW
"""At an offer this low, assuming a ceiling would free next to no headroom."""


class Sample(NamedTuple):
    drawn_kw: float
    phase_currents_a: tuple[float, ...] | None = None
    """The current on each of the charger's phases."""


def is_idle(charger: Charger | None, drawn_kw: float, offer_kw: float = math.inf) -> bool:
    """Return whether this is only standby power, such as a full car takes for heating."""
    minimum_kw = charger.kw_per_a * charger.min_current_a if charger else 0
    standby_kw = min(max(STANDBY_KW, STANDBY_SHARE * minimum_kw), STANDBY_SHARE * offer_kw)
    return drawn_kw < max(standby_kw, NOISE_KW)


def learn_phases(response: Response, car: int, sample: Sample) -> None:
    """Note the phases that the car uses. A phase that it has used once, it may use again."""
    if sample.phase_currents_a is None or (
        max(sample.phase_currents_a) < CONCLUSIVE_A and not response.used_phases[car]
    ):
        return
    in_use = sum(
        1 << phase for phase, amps in enumerate(sample.phase_currents_a) if amps >= IN_USE_A
    )
    response.used_phases[car] |= in_use
    share = int(response.used_phases[car]).bit_count() / len(sample.phase_currents_a)
    if share > response.phase_share[car] or np.isnan(response.phase_share[car]):
        response.phase_share[car] = response.draw_share[car] = share
        response.best_share[car] = response.gap_kw[car] = 0


def check_obedience(
    cars: Cars, car: int, charger: Charger | None, sample: Sample, allowed_kw: float
) -> None:
    """Note whether the charger exceeds `allowed_kw`, the highest setpoint that it may have had."""
    response, offer_kw = cars.response, sample.drawn_kw
    if charger:
        if sample.phase_currents_a is not None:
            offer_kw = max(sample.phase_currents_a) * charger.kw_per_a
        elif (
            response.phase_share[car] < 1
            and sample.drawn_kw <= DISOBEDIENT_SHARE * response.highest_kw[car]
        ):
            offer_kw = sample.drawn_kw / response.phase_share[car]
    if offer_kw <= DISOBEDIENT_SHARE * allowed_kw + DISOBEDIENT_KW:
        response.disobedient_kw[car] = response.disobedient_offer_kw[car] = 0
        return
    if charger and sample.phase_currents_a is None:
        offer_kw = _implied_offer_kw(response, car, charger, sample.drawn_kw)
    response.disobedient_kw[car], response.disobedient_offer_kw[car] = sample.drawn_kw, offer_kw
    response.takes_kw[car] = np.inf
    states.drew(cars, car, 0)


def _implied_offer_kw(response: Response, car: int, charger: Charger, drawn_kw: float) -> float:
    """Return the largest offer that could give this power, for a reading without amps."""
    rated_kw = charger.kw_per_a * charger.max_current_a
    share = response.best_share[car] or LOW_VOLTAGE_SHARE * np.fmin(response.phase_share[car], 1)
    if np.isnan(response.phase_share[car]):  # assume as few phases as can carry it
        phase_count = math.ceil(charger.phase_count * drawn_kw / rated_kw / DISOBEDIENT_SHARE)
        share = min(share, LOW_VOLTAGE_SHARE * phase_count / charger.phase_count)
    return float(max(min(drawn_kw / share, rated_kw), drawn_kw))


def learn_response(
    cars: Cars, car: int, charger: Charger | None, sample: Sample, offer_kw: float, at_s: float
) -> None:
    """Learn how the car responds to `offer_kw`, which it has had time to follow."""
    response, drawn_kw = cars.response, sample.drawn_kw
    response.highest_kw[car] = max(response.highest_kw[car], drawn_kw)
    gained_kwh = cars.done.delivered_kwh[car] - cars.done.refill_kwh[car]
    has_all = gained_kwh >= cars.asked.request_kwh[car] - 1e-3
    if has_all and cars.asked.is_capped[car]:
        # it stopped because its request was met
        response.takes_kw[car] = response.full_kwh[car] = np.inf
    elif offer_kw <= 2 * NOISE_KW or response.disobedient_kw[car]:
        return
    elif is_idle(charger, drawn_kw, offer_kw):
        states.refused(cars, car, offer_kw, at_s)
    else:
        states.drew(cars, car, offer_kw)
        _learn_from_draw(response, car, charger, sample, offer_kw)
        response.last_offer_kw[car], response.last_drawn_kw[car] = offer_kw, drawn_kw


def _learn_from_draw(
    response: Response, car: int, charger: Charger | None, sample: Sample, offer_kw: float
) -> None:
    drawn_kw, phase_count = sample.drawn_kw, charger.phase_count if charger else 1
    if _follows_offer(response, car, offer_kw, drawn_kw):
        if drawn_kw > response.takes_kw[car] + NOISE_KW / 2:
            response.takes_kw[car] = np.inf
        _note_share(response, car, offer_kw, drawn_kw, phase_count)
    elif (has_moved := _moved_with_offer(response, car, offer_kw, drawn_kw)) or (
        _draws_offered_current(charger, sample, offer_kw)
        or _is_untested_at_minimum(response, car, charger, offer_kw)
    ):
        response.takes_kw[car], response.best_share[car] = np.inf, 0
        _note_share(response, car, offer_kw, drawn_kw, phase_count)
        if has_moved:
            _count_phases(response, car, phase_count)
    else:
        response.takes_kw[car] = drawn_kw
        if not response.best_share[car]:
            response.draw_share[car] = np.fmin(response.phase_share[car], 1)


def _follows_offer(response: Response, car: int, offer_kw: float, drawn_kw: float) -> bool:
    """Return whether the car draws its usual share of the offer, or its usual kW below it."""
    share = response.best_share[car] or np.fmin(response.phase_share[car], 1)
    expected_kw = min(share * offer_kw, offer_kw - response.gap_kw[car])
    # A car at its ceiling is offered only a little more, so there no tolerance applies.
    is_at_ceiling = 0 < response.takes_kw[car] < share * offer_kw
    return bool(drawn_kw >= expected_kw * (1 if is_at_ceiling else FOLLOWS_SHARE) - NOISE_KW)


def _moved_with_offer(response: Response, car: int, offer_kw: float, drawn_kw: float) -> bool:
    """Return whether the draw of a car with an assumed ceiling has moved with its offer."""
    last_offer_kw, last_kw = response.last_offer_kw[car], response.last_drawn_kw[car]
    if (
        not 0 < response.takes_kw[car] < np.inf
        or abs(offer_kw - last_offer_kw) < SAME_OFFER_SHARE * offer_kw
    ):
        return False
    last_share = last_kw / last_offer_kw
    change = drawn_kw / offer_kw / last_share
    if offer_kw > last_offer_kw:
        return bool(drawn_kw - last_kw >= RISE_SHARE * last_share * (offer_kw - last_offer_kw))
    if not response.best_share[car]:
        return bool(FIRST_CUT_RATIOS[0] < change < FIRST_CUT_RATIOS[1])
    # A taper also falls with the offer. Once a car has followed, only a lost phase is accepted.
    has_moved = LOST_PHASE_RATIOS[0] < change < LOST_PHASE_RATIOS[1]
    is_large_cut = offer_kw < LARGE_CUT_SHARE * last_offer_kw
    return bool(last_share < ALL_PHASES_SHARE and has_moved and is_large_cut)


def _draws_offered_current(charger: Charger | None, sample: Sample, offer_kw: float) -> bool:
    """Return whether the amps show that the car draws all the current that it is offered."""
    if charger is None or sample.phase_currents_a is None:
        return False
    return max(sample.phase_currents_a) * charger.kw_per_a >= (1 - SAME_OFFER_SHARE) * offer_kw


def _is_untested_at_minimum(
    response: Response, car: int, charger: Charger | None, offer_kw: float
) -> bool:
    """Return whether a new car is at its charger's minimum, so it can only be tested higher."""
    lowest_step_kw = charger.kw_per_a * (charger.min_current_a + charger.step_a) if charger else 0
    return not response.best_share[car] and offer_kw <= max(
        lowest_step_kw + 1e-3, MIN_TEST_OFFER_KW
    )


def _note_share(
    response: Response, car: int, offer_kw: float, drawn_kw: float, phase_count: int
) -> None:
    share = drawn_kw / offer_kw
    share = 1 if abs(share - 1) < WHOLE_OFFER_TOLERANCE else min(share, DISOBEDIENT_SHARE)
    gap_kw = max(offer_kw - drawn_kw, 0)
    is_first = not response.best_share[car]
    response.gap_kw[car] = gap_kw if is_first else min(response.gap_kw[car], gap_kw)
    response.best_share[car] = min(max(response.best_share[car], share), 1)
    response.draw_share[car] = share
    if share > max(ALL_PHASES_SHARE, (phase_count - 1) / phase_count):
        response.phase_share[car] = 1
    elif share > DISOBEDIENT_SHARE * response.phase_share[car]:
        response.phase_share[car], response.used_phases[car] = np.nan, 0


def _count_phases(response: Response, car: int, phase_count: int) -> None:
    """Infer one or two phases for a car that drew one or two thirds of two different offers."""
    if np.isnan(response.phase_share[car]):
        last_share = response.last_drawn_kw[car] / response.last_offer_kw[car]
        shares = np.array([response.draw_share[car], last_share])
        for used in range(1, phase_count):
            if (np.abs(shares * phase_count / used - PHASE_SHARE) < PHASE_TOLERANCE).all():
                response.phase_share[car] = used / phase_count
