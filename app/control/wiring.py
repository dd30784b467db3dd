"""The site's limits as linear rows: `draw @ power_kw <= room`."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple, get_args

import numpy as np
from msgspec import Struct

from app.control.cars import Cars
from app.forecast.building import Meter, forecast_net_kw
from app.model.arrays import Floats, Ints
from app.model.site import Charger, Circuit, Phase, Site
from app.model.slots import SLOT_S, slot_of

EPS = 1e-9
PHASES: tuple[Phase, ...] = get_args(Phase)
HEADROOM_KW = 0.4
TRICKLE_KW = 1.4
"""6 A on one phase: what keeps a car awake when nobody gave its minimum."""


class Row(NamedTuple):
    """One limit: in kW if `phase` is None, else in amps on that phase."""

    circuit: str | None
    phase: int | None
    limit: float
    voltage_v: float


class Grid(Struct, frozen=True):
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
    kw_per_a: Floats
    """NaN for a charger that was never declared."""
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


def build_grid(
    site: Site, cars: Cars, meters: Mapping[str, Meter], now_s: float, slots: int
) -> Grid:
    site_kw = site.limit_kw
    if site_kw is None and any(cut.circuit is None for cut in site.curtailments):
        site_kw = np.inf
    cut_circuits = frozenset(c.circuit for c in site.curtailments if c.limit_kw is not None)
    rows, index, draw, typical_draw, ratings = _compile(
        site_kw, site.circuits, site.chargers, cut_circuits
    )
    wired = [index.get(name, -1) for name in cars.charger_id] if index else np.full(len(cars), -1)
    most_kw, least_kw, step_kw, kw_per_a = ratings[:, wired]

    min_kw = np.minimum(np.maximum(cars.min_kw, least_kw), most_kw)
    # A car that takes less than it is offered keeps some headroom, to show when it wants more.
    offer_kw = np.where(
        cars.takes_kw > 0, cars.takes_kw + np.maximum(HEADROOM_KW, step_kw + 0.15), np.inf
    )
    max_kw = np.minimum(np.minimum(cars.max_kw, most_kw), offer_kw)
    is_stepped = bool(min_kw.any() or step_kw.any())
    if is_stepped:
        top_kw = _snap(np.minimum(most_kw, 1e9), step_kw, up=False)
        min_kw = np.minimum(_snap(np.maximum(min_kw, step_kw), step_kw, up=True), top_kw)
        max_kw = np.maximum(_snap(max_kw, step_kw, up=False), min_kw)

    limit = _limits(site, rows, slot_of(now_s), slots)
    room, blind_room = _room(site, rows, limit, meters, now_s)
    return Grid(
        rows,
        draw[:, wired],
        typical_draw,
        limit,
        room,
        blind_room,
        max_kw,
        min_kw,
        step_kw,
        kw_per_a,
        is_stepped,
    )


@lru_cache(maxsize=256)
def _compile(
    site_kw: float | None,
    circuits: tuple[Circuit, ...],
    chargers: tuple[Charger, ...],
    cut_circuits: frozenset[str | None],
) -> tuple[tuple[Row, ...], dict[str, int], Floats, Floats, Floats]:
    """Rows, each charger's kind, draws by kind, their mean, and ratings by kind.

    The last kind is that of undeclared chargers.
    """
    rows = [] if site_kw is None else [Row(None, None, site_kw, 0)]
    for circuit in circuits:
        if circuit.limit_kw is not None or circuit.id in cut_circuits:
            limit_kw = np.inf if circuit.limit_kw is None else circuit.limit_kw
            rows.append(Row(circuit.id, None, limit_kw, 0))
        if circuit.limit_a is not None and circuit.voltage_v:
            rows += [
                Row(circuit.id, phase, circuit.limit_a, circuit.voltage_v) for phase in range(3)
            ]

    tree = Site.model_construct(circuits=circuits)
    above: dict[str | None, list[str]] = {c.id: tree.feeders(c.id) for c in circuits}
    # A charger of unknown place could be on any main circuit, and on any phase.
    above[None] = [circuit.id for circuit in circuits if circuit.parent is None]

    def load_per_kw(row: Row, charger: Charger | None) -> float:
        if (
            row.circuit is not None
            and row.circuit not in above[charger.circuit if charger else None]
        ):
            return 0
        if row.phase is None:
            return 1
        if charger is None:
            return 1000 / row.voltage_v
        return 1 / charger.kw_per_a if PHASES[row.phase] in charger.phases else 0

    kinds: dict[tuple[object, ...], tuple[int, Charger]] = {}
    index = {c.id: kinds.setdefault(_kind(c), (len(kinds), c))[0] for c in chargers}
    models = [charger for _, charger in kinds.values()]
    draw = np.array([[load_per_kw(row, c) for c in (*models, None)] for row in rows], float)
    draw = draw.reshape(len(rows), len(models) + 1)
    ratings = [
        c.kw_per_a * np.array([c.max_current_a, c.min_current_a, c.step_a, 1]) for c in models
    ]
    share = np.bincount(list(index.values()) or [0], minlength=len(models) + 1) / max(len(index), 1)
    return tuple(rows), index, draw, draw @ share, np.array([*ratings, [np.inf, 0, 0, np.nan]]).T


def _kind(c: Charger) -> tuple[object, ...]:
    return c.circuit, c.phases, c.voltage_v, c.min_current_a, c.max_current_a, c.step_a


def _limits(site: Site, rows: tuple[Row, ...], slot: int, slots: int) -> Floats:
    limit = np.empty((len(rows), slots))
    for place, row in enumerate(rows):
        limit[place] = min(row.limit, 1e9)
        for cut in site.curtailments:
            value = cut.limit_kw if row.phase is None else cut.limit_a
            if cut.circuit == row.circuit and value is not None:
                first = max(slot_of(cut.start.timestamp()) - slot, 0)
                last = max(-slot_of(-cut.end.timestamp()) - slot, 0)
                limit[place, first:last] = np.minimum(limit[place, first:last], value)
    return limit


def meters_on(site: Site, circuit: str | None, meters: Mapping[str, Meter]) -> list[Meter]:
    """The circuit's own meter or, without one, the nearest meters below it."""
    if (own := meters.get(circuit or "")) is not None:
        return [own]
    below = [c.id for c in site.circuits if c.parent == circuit] if meters else []
    return [meter for name in below for meter in meters_on(site, name, meters)]


def _room(
    site: Site, rows: tuple[Row, ...], limit: Floats, meters: Mapping[str, Meter], now_s: float
) -> tuple[Floats, Floats]:
    room, blind = limit.copy(), limit[:, : 86_400 // SLOT_S].min(axis=1)
    for place, row in enumerate(rows):
        if not (metered := meters_on(site, row.circuit, meters)):
            continue
        other, highest = np.zeros(limit.shape[1]), 0.0
        for meter in metered:
            load = forecast_net_kw(site, meter, now_s, limit.shape[1])
            if row.phase is not None:
                load = meter.net_a[row.phase] + (load - meter.net_kw) * 1000 / (3 * row.voltage_v)
            other += load
            highest += meter.highest[0 if row.phase is None else 1 + row.phase]
        # Exported solar never lifts a limit: a cloud is quicker than a charger.
        room[place] -= np.maximum(other, 0)
        blind[place] = (blind[place] - highest) * site.stale_share
        if any(meter.is_stale(site, now_s) for meter in metered):
            room[place] = np.minimum(room[place], (limit[place] - highest) * site.stale_share)
    return np.maximum(room, 0), np.maximum(blind, 0)


def building_kw(site: Site, meters: Mapping[str, Meter], now_s: float, slots: int) -> Floats:
    """The whole site's other load less its solar output, in each slot from the present one."""
    total = np.zeros(slots)
    for meter in meters_on(site, None, meters):
        total += forecast_net_kw(site, meter, now_s, slots)
    return total


def horizon_slots(cars: Cars, now_s: float, at_least: int) -> int:
    last = slot_of(cars.departure_s.max(initial=now_s))
    return max(last - slot_of(now_s) + 13, at_least)
