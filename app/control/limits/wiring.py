"""Which limits a site has, and the load that each charger puts on each."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, get_args

import numpy as np

from app.model.arrays import Floats, Ints
from app.model.site import Charger, Circuit, Phase, Site

PHASES: tuple[Phase, ...] = get_args(Phase)


class Row(NamedTuple):
    """One limit: in kW if `phase` is None, else in amps on that phase."""

    circuit: str | None
    phase: int | None
    limit: float
    voltage_v: float


class Wiring(NamedTuple):
    """Chargers that are wired and rated alike are one kind. The last kind is the undeclared."""

    rows: tuple[Row, ...]
    kind_of: dict[str, int]
    draw: Floats
    """Rows × kinds: the load that one kW puts on each row."""
    typical_draw: Floats
    """Per row: the mean over the site's chargers."""
    max_kw: Floats
    min_kw: Floats
    step_kw: Floats

    def kinds(self, charger_ids: Sequence[str]) -> Ints:
        if not self.kind_of:
            return np.full(len(charger_ids), -1)
        return np.array([self.kind_of.get(name, -1) for name in charger_ids], int)


def wiring_of(site: Site) -> Wiring:
    return _compile(_rows(site), site.circuits, site.chargers)


def loads_per_kw(site: Site, circuit_id: str | None, charger_ids: Sequence[str]) -> Floats:
    """What a meter on the circuit sees of one kW at each charger: kW, then amps on each phase."""
    volts = next((c.voltage_v for c in site.circuits if c.id == circuit_id), None) or np.inf
    rows = tuple(Row(circuit_id, phase, np.inf, volts) for phase in (None, 0, 1, 2))
    wiring = _compile(rows, site.circuits, site.chargers)
    return wiring.draw[:, wiring.kinds(charger_ids)]


def _rows(site: Site) -> tuple[Row, ...]:
    """What has no limit in kW still gets a row if it is ever curtailed."""
    curtailed = {cut.circuit for cut in site.curtailments if cut.limit_kw is not None}

    def in_kw(circuit_id: str | None, limit_kw: float | None) -> list[Row]:
        if limit_kw is None and circuit_id not in curtailed:
            return []
        return [Row(circuit_id, None, np.inf if limit_kw is None else limit_kw, 0)]

    rows = in_kw(None, site.limit_kw)
    for circuit in site.circuits:
        rows += in_kw(circuit.id, circuit.limit_kw)
        if circuit.limit_a is not None and circuit.voltage_v:
            rows += [Row(circuit.id, n, circuit.limit_a, circuit.voltage_v) for n in range(3)]
    return tuple(rows)


@lru_cache(maxsize=256)
def _compile(
    rows: tuple[Row, ...], circuits: tuple[Circuit, ...], chargers: tuple[Charger, ...]
) -> Wiring:
    models, kind_of = _kinds(chargers)
    feeders = _feeders(circuits)
    draw = np.zeros((len(rows), len(models) + 1))
    for kind, charger in enumerate((*models, None)):
        above = feeders[charger.circuit if charger else None]
        for place, row in enumerate(rows):
            if row.circuit is None or row.circuit in above:
                draw[place, kind] = _load_per_kw(row, charger)
    counts = np.bincount(list(kind_of.values()) or [0], minlength=len(models) + 1)
    return Wiring(
        rows=rows,
        kind_of=kind_of,
        draw=draw,
        typical_draw=draw @ (counts / counts.sum()),
        max_kw=np.array([*(c.kw_per_a * c.max_current_a for c in models), np.inf]),
        min_kw=np.array([*(c.kw_per_a * c.min_current_a for c in models), 0.0]),
        step_kw=np.array([*(c.kw_per_a * c.step_a for c in models), 0.0]),
    )


def _kinds(chargers: tuple[Charger, ...]) -> tuple[list[Charger], dict[str, int]]:
    """One charger of each kind, and every charger's kind."""
    models: list[Charger] = []
    numbers: dict[object, int] = {}
    kind_of = {}
    for c in chargers:
        traits = c.circuit, c.phases, c.voltage_v, c.min_current_a, c.max_current_a, c.step_a
        if traits not in numbers:
            numbers[traits] = len(models)
            models.append(c)
        kind_of[c.id] = numbers[traits]
    return models, kind_of


def _feeders(circuits: tuple[Circuit, ...]) -> dict[str | None, list[str]]:
    """By a charger's circuit: those that its current flows through."""
    tree = Site.model_construct(circuits=circuits)
    feeders: dict[str | None, list[str]] = {c.id: tree.feeders(c.id) for c in circuits}
    # A charger of unknown place could be on any main circuit.
    feeders[None] = [circuit.id for circuit in circuits if circuit.parent is None]
    return feeders


def _load_per_kw(row: Row, charger: Charger | None) -> float:
    if row.phase is None:
        return 1
    if charger is None:  # it could be on any phase
        return 1000 / row.voltage_v
    return 1 / charger.kw_per_a if PHASES[row.phase] in charger.phases else 0
