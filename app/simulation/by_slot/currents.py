"""The true load on every limit, computed from the current waveforms of one mains cycle.

It shares no code with the controller's own model of the wiring, so each checks the other.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from app.model.arrays import Floats
from app.model.site.settings import Site
from app.model.site.wiring import PHASES, Charger, Circuit
from app.model.slots import SLOT_S
from app.simulation.by_slot.car import Car

_CYCLE = np.linspace(0, 2 * np.pi, 12, endpoint=False)


class TrueLoad(NamedTuple):
    circuit: str | None
    what: str
    """`kw`, a phase, or `imbalance`."""
    load: float
    limit: float


def true_loads(
    site: Site, cars: Iterable[Car], now_s: float, building_a: Mapping[str, Floats] = {}
) -> list[TrueLoad]:
    """Return the load on each limit of the site and its circuits.

    `building_a` is other load by circuit, on L1, L2 and L3. A car on an undeclared charger counts
    only towards the site's limit.
    """
    waves = {circuit.id: np.zeros((3, len(_CYCLE))) for circuit in site.circuits}
    power_kw: dict[str | None, float] = dict.fromkeys([None, *waves], 0.0)

    def add(circuit_id: str | None, amps: Floats, load_kw: float) -> None:
        power_kw[None] += load_kw
        while circuit := site.circuit(circuit_id):
            waves[circuit.id] += amps
            power_kw[circuit.id] += load_kw
            amps, circuit_id = _upstream_waves(site, circuit, amps), circuit.parent

    for car in cars:
        if car.charger:
            add(
                car.charger.circuit,
                _waves(site, car.charger, car.phase_currents_a(now_s)),
                car.power_kw(now_s),
            )
        else:
            power_kw[None] += car.power_kw(now_s)
    for name, amps in building_a.items():
        add(
            name, amps[:, None] * _voltages(site, name), amps.sum() * phase_volts(site, name) / 1000
        )

    loads = [TrueLoad(None, "kw", power_kw[None], _limit(site, None, "limit_kw", now_s))]
    for circuit in site.circuits:
        loads += _on_circuit(site, circuit, waves[circuit.id], power_kw[circuit.id], now_s)
    return loads


def _on_circuit(
    site: Site, circuit: Circuit, waves: Floats, power_kw: float, now_s: float
) -> list[TrueLoad]:
    name = circuit.id
    amps = dict(zip(PHASES, np.sqrt(2 * (waves**2).mean(axis=1)).tolist(), strict=True))
    amps = {phase: amps[phase] for phase in site.phases_of(name)}
    max_imbalance_a = np.inf if circuit.max_imbalance_a is None else circuit.max_imbalance_a
    return [
        TrueLoad(name, "kw", power_kw, _limit(site, name, "limit_kw", now_s)),
        *(TrueLoad(name, p, a, _limit(site, name, "limit_a", now_s)) for p, a in amps.items()),
        TrueLoad(name, "imbalance", max(amps.values()) - min(amps.values()), max_imbalance_a),
    ]


def _limit(site: Site, circuit_id: str | None, field: str, now_s: float) -> float:
    start_s = now_s - now_s % SLOT_S
    cuts = [
        cut
        for cut in site.curtailments
        if cut.circuit == circuit_id and cut.start.timestamp() <= start_s < cut.end.timestamp()
    ]
    limits = [getattr(part, field) for part in (site.circuit(circuit_id) or site, *cuts)]
    return float(min((limit for limit in limits if limit is not None), default=np.inf))


def phase_volts(site: Site, circuit_id: str | None) -> float:
    """Return the voltage from a line to the star point or centre tap, with or without a neutral."""
    circuit = site.circuit(circuit_id)
    if circuit is None or circuit.voltage_v is None:
        return phase_volts(site, circuit.parent) if circuit else 0
    if circuit.neutral:
        return circuit.voltage_v
    return circuit.voltage_v / (2 if len(site.phases_of(circuit_id)) == 2 else np.sqrt(3).item())


def _voltages(site: Site, circuit_id: str | None) -> Floats:
    """Return each line's voltage waveform. The two lines of a split phase are opposite."""
    phases = site.phases_of(circuit_id)
    turns = [phases.index(p) / len(phases) if p in phases else 0 for p in PHASES]
    waves: Floats = np.cos(_CYCLE - 2 * np.pi * np.array(turns)[:, None])
    return waves


def _waves(site: Site, charger: Charger, phase_currents_a: tuple[float, ...]) -> Floats:
    """Return a charger's current waveform on each line."""
    voltages, waves = _voltages(site, charger.circuit), np.zeros((3, len(_CYCLE)))
    lines = [PHASES.index(phase) for phase in charger.phases]
    if charger.neutral or (len(lines) == 3 and min(phase_currents_a) > 0):
        waves[lines] = np.array(phase_currents_a)[:, None] * voltages[lines]
        return waves
    between = voltages[lines[0]] - voltages[lines[1]]
    waves[lines[0]] = phase_currents_a[0] * between / np.sqrt(2 * (between**2).mean())
    waves[lines[1]] = -waves[lines[0]]
    return waves


def _upstream_waves(site: Site, circuit: Circuit, waves: Floats) -> Floats:
    """Return a circuit's currents as its parent carries them, through any transformer."""
    if circuit.transformer is None:
        return waves
    ratio = phase_volts(site, circuit.id) / phase_volts(site, circuit.parent)
    if circuit.transformer == "wye-wye":
        return waves * ratio
    # The primary's voltages are a twelfth of a cycle from the secondary's.
    primary: Floats = np.roll(waves - np.roll(waves, -1, axis=0), -1, axis=1) * ratio / np.sqrt(3)
    return primary
