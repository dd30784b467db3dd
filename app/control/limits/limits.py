"""The site's limits as linear constraints: `draw @ power_kw <= headroom`."""

from collections.abc import Mapping

import numpy as np
from msgspec import Struct

from app.control.limits import car_loads
from app.control.limits.building import headroom_beside
from app.control.limits.wiring import Row, Wiring, wiring_of
from app.control.state.cars import Cars
from app.forecast.building import Meter
from app.model.arrays import Floats, Ints, any_of
from app.model.charging.car_states import CarState
from app.model.pricing.prices import HORIZON_SLOTS
from app.model.site.settings import Site
from app.model.slots import HOUR_SLOTS, SLOT_S, slot_of

EPS = 1e-9
NO_LIMIT = 1e9
CEILING_MARGIN_KW = 0.4
"""Offered above what a car limits itself to, so that readings show when it would take more."""
STEP_MARGIN_KW = 0.15
"""On a charger with steps, that margin is at least one step plus this."""
TRICKLE_KW = 1.4
"""6 A on one phase. It keeps a car awake whose minimum current is unknown."""


class Limits(Struct, frozen=True):
    """The limits that apply to the cars present, from the present slot on."""

    rows: tuple[Row, ...]
    draw: Floats
    """Rows × cars: the worst load that one kW offered to each car puts on each row."""
    typical_draw: Floats
    """Per row: the load of one kW offered to a future car, whose charger is not known yet."""
    limit: Floats
    """Rows × slots."""
    headroom: Floats
    """Rows × slots: the limit less the building's load and chargers that ignore setpoints."""
    safe_headroom: Floats
    """Per row: the headroom that is safe for a day without the controller."""
    max_kw: Floats
    """The most that is worth offering each car."""
    spare_kw: Floats
    """The most that a slow car is offered from unused headroom, to test whether it takes more."""
    min_kw: Floats
    step_kw: Floats
    phase_count: Ints
    """The number of phases of each car's charger."""
    is_stepped: bool
    """Whether any car has a minimum current or current steps."""

    @property
    def trickle_kw(self) -> Floats:
        trickle_kw = np.where(self.min_kw > 0, self.min_kw, TRICKLE_KW)
        return self.round_up(trickle_kw)

    def round_down(self, power_kw: Floats, cars: Ints | slice = slice(None)) -> Floats:
        """Round down to an offer that each charger can apply. Below the minimum that is zero."""
        power_kw = np.minimum(np.maximum(power_kw, 0), self.max_kw[cars])
        if not self.is_stepped:
            return power_kw
        power_kw = _snap(power_kw, self.step_kw[cars], up=False)
        return np.where(power_kw < self.min_kw[cars] - EPS, 0.0, power_kw)

    def round_up(self, power_kw: Floats) -> Floats:
        """Round up to an offer that each charger can apply, at most `max_kw`."""
        if self.is_stepped:
            raised_kw = np.maximum(_snap(power_kw, self.step_kw, up=True), self.min_kw)
            power_kw = np.where(power_kw > 1e-6, raised_kw, 0.0)
        return np.minimum(np.maximum(power_kw, 0), self.max_kw)


def to_milliwatts(power_kw: Floats) -> Floats:
    """Round down, so that float noise never carries a sum over a limit."""
    return np.floor(power_kw * 1e6 + 1e-4) / 1e6


def _snap(power_kw: Floats, step_kw: Floats, *, up: bool) -> Floats:
    steps = power_kw / np.maximum(step_kw, EPS)
    whole = np.ceil(steps - 1e-6) if up else np.floor(steps + 1e-6)
    return np.where(step_kw > 0, whole * step_kw, power_kw)


def build_limits(
    site: Site,
    cars: Cars,
    meters: Mapping[str, Meter],
    now_s: float,
    slots: int,
    storage: Floats | None = None,
) -> Limits:
    """Build the limits for these cars, over `slots` slots from the present one.

    `storage` is the batteries' load on each row in the present slot.
    """
    wiring = wiring_of(site)
    kinds = wiring.kinds(cars.charger_id)
    min_kw, max_kw, spare_kw = _offers_kw(cars, wiring, kinds)
    if cars.condition.has_any(CarState.FAULTED):
        is_faulted = cars.condition.is_in(CarState.FAULTED)
        max_kw, spare_kw = max_kw * ~is_faulted, spare_kw * ~is_faulted
    step_kw = wiring.step_kw[kinds]
    draw = car_loads.per_kw_offered(wiring, cars, kinds)
    if any(meter.is_any_phase for meter in meters.values()):
        draw = car_loads.on_every_phase(wiring.rows, draw)
    limit = _in_force(wiring, slot_of(now_s), slots)
    headroom, safe_headroom = headroom_beside(site, wiring.rows, limit, meters, now_s)
    if storage is not None and any_of(storage):
        headroom[:, :1] = headroom_beside(
            site, wiring.rows, limit[:, :1] - storage[:, None], meters, now_s
        )[0]
    if any_of(cars.response.disobedient_kw):
        loads = car_loads.of_disobedient(wiring, cars, draw)
        is_doubted = cars.response.disobedience_is_doubted
        headroom = less_until_departure(headroom, loads * ~is_doubted, cars, now_s)
        headroom[:, 0] = np.maximum(headroom[:, 0] - loads @ is_doubted, 0)
        safe_headroom = np.maximum(safe_headroom - loads @ ~is_doubted, 0)
    return Limits(
        rows=wiring.rows,
        draw=draw,
        typical_draw=wiring.typical_draw,
        limit=limit,
        headroom=headroom,
        safe_headroom=safe_headroom,
        max_kw=max_kw,
        spare_kw=spare_kw,
        min_kw=min_kw,
        step_kw=step_kw,
        phase_count=wiring.phase_count[kinds],
        is_stepped=any_of(min_kw) or any_of(step_kw),
    )


def less_until_departure(headroom: Floats, loads: Floats, cars: Cars, now_s: float) -> Floats:
    """Subtract `loads`, rows × cars, from the headroom in each slot until that car departs."""
    loaded = loads.any(axis=0)
    starts_s = (slot_of(now_s) + np.arange(headroom.shape[1])) * SLOT_S
    is_there = starts_s < np.maximum(cars.asked.departure_s[loaded, None], now_s + 1)
    left: Floats = np.maximum(headroom - loads[:, loaded] @ is_there, 0)
    return left


def _offers_kw(cars: Cars, wiring: Wiring, kinds: Ints) -> tuple[Floats, Floats, Floats]:
    """Return each car's `min_kw`, `max_kw` and `spare_kw`; see `Limits`."""
    rated_kw, step_kw = wiring.max_kw[kinds], wiring.step_kw[kinds]
    min_kw = np.minimum(np.maximum(cars.asked.min_kw, wiring.min_kw[kinds]), rated_kw)
    max_kw = spare_kw = np.minimum(cars.asked.max_kw, rated_kw)
    if any_of(cars.response.highest_kw):
        min_kw, max_kw, spare_kw = _by_response_kw(cars, wiring, kinds)
    if any_of(cars.response.needs_kw):
        min_kw = np.maximum(min_kw, np.minimum(cars.response.needs_kw, rated_kw))
    if any_of(min_kw) or any_of(step_kw):
        top_kw = _snap(np.minimum(rated_kw, NO_LIMIT), step_kw, up=False)
        min_kw = np.minimum(_snap(np.maximum(min_kw, step_kw), step_kw, up=True), top_kw)
        max_kw = np.maximum(_snap(max_kw, step_kw, up=False), min_kw)
        spare_kw = np.maximum(_snap(spare_kw, step_kw, up=False), min_kw)
    return min_kw, max_kw, spare_kw


def _by_response_kw(cars: Cars, wiring: Wiring, kinds: Ints) -> tuple[Floats, Floats, Floats]:
    """Return `_offers_kw` as corrected by the cars' readings.

    A car's stated minimum and maximum are of the power that it gains, which may need a larger
    offer, as for a one-phase car on a three-phase charger.
    """
    response, asked, rated_kw = cars.response, cars.asked, wiring.max_kw[kinds]
    share, is_rated = response.share, rated_kw < np.inf

    def offer_for(gain_kw: Floats, share: Floats) -> Floats:
        return np.minimum(np.where(is_rated, gain_kw / share, gain_kw), rated_kw)

    phase_share = np.fmin(response.phase_share, 1)
    min_kw = np.maximum(offer_for(asked.min_kw, phase_share), wiring.min_kw[kinds])
    top_kw = offer_for(asked.max_kw, share)
    takes_kw = np.where(response.takes_kw > 0, response.takes_kw, np.inf)
    margin_kw = np.maximum(CEILING_MARGIN_KW, wiring.step_kw[kinds] + STEP_MARGIN_KW)
    useful_kw = np.maximum(takes_kw / share, takes_kw + response.gap_kw) + margin_kw
    # A car that has never followed its offer may be using only some of the phases.
    is_untried = (response.best_share == 0) & (response.last_drawn_kw > 0)
    seen_share = response.last_drawn_kw / np.maximum(response.last_offer_kw, EPS)
    lowest_share = np.where(
        is_untried, np.clip(seen_share, 1 / wiring.phase_count[kinds], share), share
    )
    return min_kw, np.minimum(top_kw, useful_kw), offer_for(asked.max_kw, lowest_share)


def _in_force(wiring: Wiring, slot: int, slots: int) -> Floats:
    """Return the limits as rows × slots, lowered where a grid limit applies."""
    limit = np.empty((len(wiring.rows), slots))
    for place, row in enumerate(wiring.rows):
        limit[place] = min(row.limit, NO_LIMIT)
    for cut in wiring.cuts:
        span = limit[cut.place, max(cut.first_slot - slot, 0) : max(cut.end_slot - slot, 0)]
        np.minimum(span, cut.limit, out=span)
    return limit


def horizon_slots(cars: Cars, now_s: float) -> int:
    """Return how many slots to plan: at least until an hour after the last departure."""
    last = slot_of(cars.asked.deadline_s(now_s).max(initial=now_s))
    return max(last - slot_of(now_s) + 1 + HOUR_SLOTS, HORIZON_SLOTS)
