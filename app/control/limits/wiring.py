"""Which limits a site has, and the load that each charger puts on each."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from app.control.limits import phasors
from app.control.limits.phasors import Currents
from app.model.arrays import Bools, Floats, Ints
from app.model.grid.grid_limits import GridLimit
from app.model.site.settings import Site
from app.model.site.wiring import PHASES, Charger, Circuit
from app.model.slots import slot_of

FAR_FUTURE_S = 1e11
LARGE_SITE_CHARGERS = 200


class Row(NamedTuple):
    """One linear constraint: a limit, or one side of its polygon (see `phasors.py`)."""

    circuit: str | None
    kind: Literal["kw", "amps", "imbalance"]
    phase: int
    """The index in `PHASES`. Zero for a limit in kW."""
    limit: float
    is_controllable: bool = False
    """Whether it limits only what cars and batteries take from the grid."""


class RowCut(NamedTuple):
    """A grid limit's effect on the row at index `place`."""

    place: int
    first_slot: int
    end_slot: int
    limit: float


class Wiring(NamedTuple):
    """A site's limit rows, and the load that each kind of charger puts on them.

    Chargers with the same wiring and rating are one kind. The last kind stands for all undeclared
    chargers.
    """

    rows: tuple[Row, ...]
    cuts: list[RowCut]
    is_kw: Bools
    is_imbalance: Bools
    declared: dict[str, Charger]
    kind_of: dict[str, int]
    models: list[Charger]
    """One charger of each declared kind."""
    phase_draw: Floats
    """Rows × kinds × the charger's phases: the load of one kW offered, on each phase in use."""
    draw: Floats
    """Rows × kinds: the load of one kW offered to a car that uses all phases."""
    typical_draw: Floats
    """Per row: the mean of `draw` over the site's chargers."""
    phase_count: Ints
    max_kw: Floats
    min_kw: Floats
    step_kw: Floats

    def kinds(self, charger_ids: Sequence[str]) -> Ints:
        if not self.kind_of:
            return np.full(len(charger_ids), -1)
        return np.array([self.kind_of.get(name, -1) for name in charger_ids], int)

    def charger(self, charger_id: str) -> Charger | None:
        return self.declared.get(charger_id)


class _Key:
    """A cache key that compares sites by identity. Hashing a large site takes milliseconds."""

    def __init__(self, site: Site) -> None:
        self.site = site

    def __hash__(self) -> int:
        return id(self.site)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and other.site is self.site


def wiring_of(site: Site) -> Wiring:
    is_large = len(site.chargers) >= LARGE_SITE_CHARGERS
    return _compile_large(_Key(site)) if is_large else _compile(_Key(site))


@lru_cache(maxsize=2048)
def _compile(key: _Key) -> Wiring:
    site = key.site
    models, kind_of = _kinds(site.chargers)
    paths = [currents_by_circuit(site, charger) for charger in models]
    limits = site.grid_limits
    found = _kw_rows(limits, Row(None, "kw", 0, _or_inf(site.limit_kw)), models, paths)
    for circuit in site.circuits:
        found += _kw_rows(
            limits, Row(circuit.id, "kw", 0, _or_inf(circuit.limit_kw)), models, paths
        )
        found += _amp_rows(site, circuit, models, paths)
    controllable = Row(None, "kw", 0, np.inf, is_controllable=True)
    is_dimmable = site.grid.fallback_kw is not None
    found += _kw_rows(limits, controllable, models, paths, is_needed=is_dimmable)
    rows = tuple(row for row, _ in found)
    phase_draw = np.array([draw for _, draw in found]).reshape(len(rows), len(models) + 1, 3)
    draw = phase_draw.sum(axis=2)
    is_imbalance = np.array([row.kind == "imbalance" for row in rows], bool)
    phase_count = np.array([*(charger.phase_count for charger in models), 1])
    counts = np.bincount(list(kind_of.values()) or [0], minlength=len(models) + 1)
    is_usually_balanced = is_imbalance[:, None] & (phase_count == 3)
    return Wiring(
        rows=rows,
        cuts=_cuts(rows, limits),
        is_kw=np.array([row.kind == "kw" for row in rows], bool),
        is_imbalance=is_imbalance,
        declared={charger.id: charger for charger in site.chargers},
        kind_of=kind_of,
        models=models,
        phase_draw=phase_draw,
        draw=draw,
        typical_draw=(draw * ~is_usually_balanced) @ (counts / counts.sum()),
        phase_count=phase_count,
        max_kw=np.array([*(c.kw_per_a * c.max_current_a for c in models), np.inf]),
        min_kw=np.array([*(c.kw_per_a * c.min_current_a for c in models), 0.0]),
        step_kw=np.array([*(c.kw_per_a * c.step_a for c in models), 0.0]),
    )


# Large sites get a small cache of their own, so that their old versions cannot fill memory.
_compile_large = lru_cache(maxsize=16)(_compile.__wrapped__)


def _kinds(chargers: tuple[Charger, ...]) -> tuple[list[Charger], dict[str, int]]:
    """Return one charger of each kind, and the kind of every charger."""
    models: list[Charger] = []
    numbers: dict[object, int] = {}
    kind_of = {}
    for c in chargers:
        supply = c.circuit, c.phases, c.voltage_v, c.neutral
        traits = supply, c.min_current_a, c.max_current_a, c.step_a
        if traits not in numbers:
            numbers[traits] = len(models)
            models.append(c)
        kind_of[c.id] = numbers[traits]
    return models, kind_of


def currents_by_circuit(site: Site, charger: Charger) -> dict[str, Currents]:
    """Return the charger's currents on each circuit that carries them.

    A charger that names no circuit counts on every main circuit.
    """
    currents, path = phasors.at_charger(site, charger), {}
    if charger.circuit is None:
        return {circuit.id: currents for circuit in site.circuits if circuit.parent is None}
    circuit = site.circuit(charger.circuit)
    while circuit:
        path[circuit.id] = currents
        currents = phasors.on_parent(site, circuit, currents)
        circuit = site.circuit(circuit.parent)
    return path


def limit_on(row: Row, limit: GridLimit) -> float | None:
    """Return what a grid limit allows on the row, in the row's unit; None if it does not apply."""
    if limit.circuit != row.circuit or (limit.scope == "controllable") != row.is_controllable:
        return None
    return {"kw": limit.limit_kw, "amps": limit.limit_a}.get(row.kind)


def _cuts(rows: tuple[Row, ...], limits: Sequence[GridLimit]) -> list[RowCut]:
    return [
        RowCut(place, slot_of(limit.start_s), -slot_of(-min(limit.end_s, FAR_FUTURE_S)), value)
        for place, row in enumerate(rows)
        for limit in limits
        if (value := limit_on(row, limit)) is not None
    ]


def _or_inf(limit_kw: float | None) -> float:
    return np.inf if limit_kw is None else limit_kw


def _kw_rows(
    limits: Sequence[GridLimit],
    row: Row,
    models: list[Charger],
    paths: list[dict[str, Currents]],
    *,
    is_needed: bool = False,
) -> list[tuple[Row, Floats]]:
    """Return the row with its loads if a limit in kW or a grid limit applies, or else nothing."""
    if not (is_needed or row.limit < np.inf or any(limit_on(row, e) is not None for e in limits)):
        return []
    draw = np.zeros((len(models) + 1, 3))
    for kind, (charger, path) in enumerate(zip(models, paths, strict=True)):
        if row.circuit is None or row.circuit in path:
            draw[kind, : charger.phase_count] = 1 / charger.phase_count
    draw[-1, 0] = 1  # an undeclared charger could be on any circuit
    return [(row, draw)]


def _amp_rows(
    site: Site, circuit: Circuit, models: list[Charger], paths: list[dict[str, Currents]]
) -> list[tuple[Row, Floats]]:
    if circuit.voltage_v is None:
        return []
    elsewhere = Currents(np.zeros((3, 3), complex), is_angle_known=True)
    loads = [path.get(circuit.id, elsewhere) for path in paths]
    amps_per_kw = np.array([1 / charger.kw_per_a for charger in models])[:, None]
    undeclared = [1000 / circuit.voltage_v, 0, 0]  # it could be on this phase alone
    lines = [PHASES.index(phase) for phase in site.phases_of(circuit.id)]

    found = []
    if circuit.limit_a is not None:
        for line in lines:
            row = Row(circuit.id, "amps", line, circuit.limit_a)
            found += [(row, side) for side in phasors.sides(line, loads)]
    if circuit.max_imbalance_a is not None and len(lines) > 1:
        sizes = np.abs([load.amps[lines] for load in loads]).reshape(-1, len(lines), 3)
        above_least = sizes - sizes.min(axis=1, keepdims=True)
        for place, line in enumerate(lines):
            row = Row(circuit.id, "imbalance", line, circuit.max_imbalance_a)
            found.append((row, np.round(above_least[:, place], 12)))
    return [(row, np.vstack([amps * amps_per_kw, undeclared])) for row, amps in found]
