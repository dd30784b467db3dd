"""The site's limits as linear rows: `draw @ power_kw <= room`."""

from collections.abc import Mapping

import numpy as np
from msgspec import Struct

from app.control.limits.building import room_beside
from app.control.limits.wiring import Row, Wiring, wiring_of
from app.control.state.cars import Cars
from app.forecast.building import Meter
from app.model.arrays import Floats, Ints
from app.model.prices import HORIZON_SLOTS
from app.model.site import Site
from app.model.slots import HOUR_SLOTS, slot_of

EPS = 1e-9
NO_LIMIT = 1e9
HEADROOM_KW = 0.4
TRICKLE_KW = 1.4
"""6 A on one phase: what keeps a car awake when nobody gave its minimum."""


class Limits(Struct, frozen=True):
    """The limits as they bear on the cars present, from the present slot on."""

    rows: tuple[Row, ...]
    draw: Floats
    """Rows × cars: the load that one kW of each car puts on each row."""
    typical_draw: Floats
    """Per row: the same for a car whose charger is not known yet."""
    limit: Floats
    """Rows × slots."""
    room: Floats
    """Rows × slots: the limit less other load."""
    blind_room: Floats
    """Per row: what is safe for a day with no controller."""
    max_kw: Floats
    min_kw: Floats
    step_kw: Floats
    is_stepped: bool
    """Whether any car has a minimum or steps."""

    @property
    def trickle_kw(self) -> Floats:
        least_kw = np.where(self.min_kw > 0, self.min_kw, TRICKLE_KW)
        return self.round_up(least_kw)

    def round_down(self, power_kw: Floats, cars: Ints | slice = slice(None)) -> Floats:
        power_kw = np.minimum(np.maximum(power_kw, 0), self.max_kw[cars])
        if not self.is_stepped:
            return power_kw
        power_kw = _snap(power_kw, self.step_kw[cars], up=False)
        return np.where(power_kw < self.min_kw[cars] - EPS, 0.0, power_kw)

    def round_up(self, power_kw: Floats) -> Floats:
        if self.is_stepped:
            raised_kw = np.maximum(_snap(power_kw, self.step_kw, up=True), self.min_kw)
            power_kw = np.where(power_kw > 1e-6, raised_kw, 0.0)
        return np.minimum(np.maximum(power_kw, 0), self.max_kw)


def _snap(power_kw: Floats, step_kw: Floats, *, up: bool) -> Floats:
    steps = power_kw / np.maximum(step_kw, EPS)
    whole = np.ceil(steps - 1e-6) if up else np.floor(steps + 1e-6)
    return np.where(step_kw > 0, whole * step_kw, power_kw)


def build_limits(
    site: Site, cars: Cars, meters: Mapping[str, Meter], now_s: float, slots: int
) -> Limits:
    wiring = wiring_of(site)
    kinds = wiring.kinds(cars.charger_id)
    min_kw, max_kw = _range_kw(cars, wiring, kinds)
    step_kw = wiring.step_kw[kinds]
    limit = _in_force(site, wiring.rows, slot_of(now_s), slots)
    room, blind_room = room_beside(site, wiring.rows, limit, meters, now_s)
    return Limits(
        rows=wiring.rows,
        draw=wiring.draw[:, kinds],
        typical_draw=wiring.typical_draw,
        limit=limit,
        room=room,
        blind_room=blind_room,
        max_kw=max_kw,
        min_kw=min_kw,
        step_kw=step_kw,
        is_stepped=bool(min_kw.any() or step_kw.any()),
    )


def _range_kw(cars: Cars, wiring: Wiring, kinds: Ints) -> tuple[Floats, Floats]:
    """The least and the most that each car can be offered, other than zero."""
    rated_kw, step_kw, takes_kw = wiring.max_kw[kinds], wiring.step_kw[kinds], cars.metered.takes_kw
    min_kw = np.minimum(np.maximum(cars.asked.min_kw, wiring.min_kw[kinds]), rated_kw)
    # A car that takes less than it is offered keeps some headroom, to show when it wants more.
    useful_kw = np.where(takes_kw > 0, takes_kw + np.maximum(HEADROOM_KW, step_kw + 0.15), np.inf)
    max_kw = np.minimum(np.minimum(cars.asked.max_kw, rated_kw), useful_kw)
    if min_kw.any() or step_kw.any():
        top_kw = _snap(np.minimum(rated_kw, NO_LIMIT), step_kw, up=False)
        min_kw = np.minimum(_snap(np.maximum(min_kw, step_kw), step_kw, up=True), top_kw)
        max_kw = np.maximum(_snap(max_kw, step_kw, up=False), min_kw)
    return min_kw, max_kw


def _in_force(site: Site, rows: tuple[Row, ...], slot: int, slots: int) -> Floats:
    limit = np.empty((len(rows), slots))
    for place, row in enumerate(rows):
        limit[place] = min(row.limit, NO_LIMIT)
        for cut in site.curtailments:
            value = cut.limit_kw if row.phase is None else cut.limit_a
            if cut.circuit == row.circuit and value is not None:
                first = max(slot_of(cut.start.timestamp()) - slot, 0)
                last = max(-slot_of(-cut.end.timestamp()) - slot, 0)
                limit[place, first:last] = np.minimum(limit[place, first:last], value)
    return limit


def horizon_slots(cars: Cars, now_s: float) -> int:
    """Enough to see an hour past the last departure."""
    last = slot_of(cars.asked.departure_s.max(initial=now_s))
    return max(last - slot_of(now_s) + 1 + HOUR_SLOTS, HORIZON_SLOTS)
