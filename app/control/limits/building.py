"""The load that the building itself puts on the limits."""

from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import NamedTuple

import numpy as np

from app.control.limits import solar
from app.control.limits.phasors import turns_ratio
from app.control.limits.wiring import Row
from app.control.state.checkpoint import Checkpoint
from app.forecast.building import Meter, forecast_net_kw, with_passing_clouds_kw, with_posted
from app.model.arrays import Floats
from app.model.events import BuildingReading
from app.model.site.settings import Site
from app.model.site.wiring import PHASES, watts_per_amp
from app.model.slots import DAY_SLOTS

Meters = Mapping[str, Meter]
"""Meters by circuit id. The empty id is the site's own meter."""


class BuildingLoad(NamedTuple):
    """The building's load on one limit row, in that row's unit."""

    expected: Floats
    """The forecast load in each slot, starting with the present one."""
    highest: float
    is_stale: bool


def meters_on(site: Site, circuit: str | None, meters: Meters) -> list[str]:
    """Return the circuit's own meter or, until its first reading, the nearest meters below it."""
    own = [circuit or ""] if (circuit or "") in meters else []
    if not meters or _any_answered(own, meters):
        return own
    below = [c.id for c in site.circuits if c.parent == circuit]
    found = [name for each in below for name in meters_on(site, each, meters)]
    return found if _any_answered(found, meters) else own or found


def _any_answered(names: Iterable[str], meters: Meters) -> bool:
    """Return whether any of these meters has a reading. One without must not replace one with."""
    return any(name in meters and meters[name].has_answered for name in names)


def lacks_phases(site: Site, name: str, meter: Meter) -> bool:
    """Return whether the meter gives only a total in kW where a limit needs amps per phase."""
    has_several = len(site.phases_of(name or site.main_in_amps)) > 1
    has_load = meter.has_answered and meter.highest.any()
    return bool(has_load and not meter.has_amps and has_several and site.takes_amps(name or None))


def meters_ahead(site: Site, checkpoint: Checkpoint) -> Meters:
    """Return the meters with their posted forecasts. A forecast never replaces meters below it."""
    meters = dict(checkpoint.meters)
    for name, posted in solar.forecasts_by_meter(site, checkpoint).items():
        nearest = meters_on(site, posted.circuit, checkpoint.meters)
        applies = name in meters or not _any_answered(nearest, checkpoint.meters)
        if applies and (meter := with_posted(meters.get(name), posted, checkpoint.now_s)):
            meters[name] = meter
    return meters


def building_kw(site: Site, checkpoint: Checkpoint, slots: int) -> Floats:
    """Forecast the building's load less solar output, for each slot from the present one."""
    meters, total = meters_ahead(site, checkpoint), np.zeros(slots)
    for name in meters_on(site, None, meters):
        total += with_passing_clouds_kw(site, meters[name], checkpoint.now_s, slots)
    if checkpoint.solar and solar.is_counted_separately(site, checkpoint):
        total -= solar.expected_kw(site, checkpoint, slots)
    return total


def headroom_beside(
    site: Site, rows: tuple[Row, ...], limit: Floats, meters: Meters, now_s: float
) -> tuple[Floats, Floats]:
    """Subtract the building's load from the limits.

    Returns the headroom as rows × slots, and each row's headroom that is safe for a day without the
    controller.
    """
    if not rows:
        return limit, np.zeros(0)
    headroom, safe = limit.copy(), limit[:, :DAY_SLOTS].min(axis=1)
    for place, other in enumerate(other_loads(site, rows, meters, now_s, limit.shape[1])):
        if rows[place].is_controllable:
            # Only a measured surplus adds headroom. No promise or fallback relies on one.
            headroom[place, 0] -= other.expected[0] if other else 0
            if (fallback_kw := site.grid.fallback_kw) is not None:
                safe[place] = min(safe[place], fallback_kw)
            continue
        if other is None:
            continue
        # Solar export never raises a limit, since it can drop faster than chargers follow.
        headroom[place] -= np.maximum(other.expected, 0)
        safe[place] = (safe[place] - max(other.highest, other.expected[0])) * site.stale_share
        if other.is_stale:
            headroom[place] = np.minimum(
                headroom[place], (limit[place] - other.highest) * site.stale_share
            )
    return np.maximum(headroom, 0), np.maximum(safe, 0)


def other_loads(
    site: Site, rows: tuple[Row, ...], meters: Meters, now_s: float, slots: int
) -> list[BuildingLoad | None]:
    """Return the building's load on each limit row, or None where no meter covers the row."""
    if not meters:
        return [None] * len(rows)
    forecasts = {name: forecast_net_kw(site, meter, now_s, slots) for name, meter in meters.items()}
    found: list[BuildingLoad | None] = []
    for row, sides in groupby(rows):
        totals = [
            _summed(
                [_on_row(site, row, name, meters[name], forecasts[name], now_s) for name in names]
            )
            for names in _meter_sets(site, row.circuit, meters)
        ]
        other = _worst(totals) if totals else None
        if other and row.is_controllable:
            other = _surplus(site, meters, other)
        found += [other] * len(list(sides))
    return found


def _surplus(site: Site, meters: Meters, building: BuildingLoad) -> BuildingLoad | None:
    """Return the solar surplus as a negative load, if fresh meters see the whole building."""
    names = meters_on(site, None, meters)
    is_whole = "" in names or (site.mains and all(main.id in names for main in site.mains))
    # A posted forecast may stand in for a meter, and is not a measurement.
    is_measured = all(meters[name].is_grid is not None for name in names)
    if building.is_stale or not (is_whole and is_measured):
        return None
    return BuildingLoad(np.minimum(building.expected, 0), 0, is_stale=False)


def _meter_sets(site: Site, circuit_id: str | None, meters: Meters) -> list[list[str]]:
    """Return the alternative sets of meters, each of which adds up to the circuit's load."""
    totals = [names] if (names := meters_on(site, circuit_id, meters)) else []
    circuit = site.circuit(circuit_id)
    is_main = circuit and circuit.parent is None and not circuit.chargers_only
    if is_main and "" in meters and not _any_answered([circuit_id or ""], meters):
        totals.append([""])
    return totals


def _summed(loads: list[BuildingLoad]) -> BuildingLoad:
    expected, highest, is_stale = zip(*loads, strict=True)
    return BuildingLoad(np.sum(expected, axis=0), sum(highest), any(is_stale))


def _worst(loads: list[BuildingLoad]) -> BuildingLoad:
    expected, highest, is_stale = zip(*loads, strict=True)
    return BuildingLoad(np.max(expected, axis=0), max(highest), any(is_stale))


def _on_row(
    site: Site, row: Row, name: str, meter: Meter, forecast_kw: Floats, now_s: float
) -> BuildingLoad:
    def in_row_unit(load_kw: float, load_a: Floats | None) -> float:
        if row.kind == "kw":
            return load_kw
        return _amps_on(site, row, name, load_kw, load_a)

    amps = np.array(meter.net_a) if meter.has_amps else None
    # Solar output is not subtracted from the amps, since its phase is unknown.
    present = meter.net_kw if row.kind == "kw" else in_row_unit(meter.load_kw, amps)
    expected = present + (forecast_kw - meter.net_kw) * in_row_unit(1, None)
    highest = in_row_unit(meter.highest[0], meter.highest[1:] if meter.has_amps else None)
    if doubt := meter.doubt_in_force(site, now_s):
        doubted_a = None if doubt.load_a is None else np.array(doubt.load_a)
        more = max(in_row_unit(doubt.load_kw, doubted_a) - expected[0], 0)
        # An impossible reading cuts only the present slot, so that it affects no promise.
        expected[: None if doubt.is_possible else 1] += more
    return BuildingLoad(expected, max(highest, present), meter.is_stale(site, now_s))


def _amps_on(site: Site, row: Row, name: str, load_kw: float, load_a: Floats | None) -> float:
    """Return the meter's load on a row in amps. A load in kW is spread evenly over the phases."""
    amps = amps_per_kw(site, name or row.circuit) * load_kw if load_a is None else load_a
    chain = site.feeders(name or row.circuit)
    for circuit in map(site.circuit, chain[: chain.index(row.circuit or "")]):
        if circuit and circuit.transformer:
            is_mixed = circuit.transformer == "delta-wye"
            amps = (np.full(3, amps.max()) if is_mixed else amps) * turns_ratio(site, circuit)
    if row.kind == "imbalance":
        lines = [PHASES.index(phase) for phase in site.phases_of(row.circuit)]
        return float(amps[row.phase] - amps[lines].min())
    return float(amps[row.phase])


def amps_per_kw(site: Site, circuit_id: str | None) -> Floats:
    """Return the amps on L1, L2 and L3 of a balanced 1 kW load.

    The voltage is the circuit's own, or that of the nearest circuit above that has one.
    """
    circuit_id = circuit_id or site.main_in_amps
    phases = site.phases_of(circuit_id)
    for circuit in map(site.circuit, site.feeders(circuit_id)):
        if circuit and circuit.voltage_v:
            watts = watts_per_amp(circuit.voltage_v, len(phases), neutral=circuit.neutral)
            return np.array([1000 / watts * (phase in phases) for phase in PHASES])
    return np.zeros(3)


def fuse_limits(site: Site, circuit_id: str | None) -> Floats:
    """Return the most that the fuses allow at a meter: in kW, and in amps per phase."""

    def kw_of(name: str) -> float:
        circuit, per_kw = site.circuit(name), amps_per_kw(site, name).max()
        assert circuit
        by_amps = circuit.limit_a / per_kw if circuit.limit_a and per_kw else np.inf
        return min(circuit.limit_kw or np.inf, by_amps)

    above = [kw_of(name) for name in site.feeders(circuit_id)]
    if circuit_id is None:
        above = [sum(kw_of(main.id) for main in site.mains)] if site.mains else []
    circuits = [site.circuit(circuit_id)] if circuit_id else site.mains
    limit_a = sum((circuit and circuit.limit_a) or np.inf for circuit in circuits)
    return np.array([min([site.limit_kw or np.inf, *above]), limit_a or np.inf])


def fuse_load(site: Site, circuit_id: str | None) -> Floats:
    """Return `fuse_limits` in the shape of a meter's load: kW, then amps on L1, L2 and L3."""
    return fuse_limits(site, circuit_id)[[0, 1, 1, 1]]


def load_of(site: Site, reading: BuildingReading) -> tuple[Floats, bool]:
    """Return a reading as kW and amps on L1, L2 and L3, and whether the amps are used."""
    load_kw, load_a = reading.load_kw, reading.load_a
    if load_kw is None:
        per_kw = amps_per_kw(site, reading.circuit)
        load_kw = np.sum(load_a or 0, where=per_kw > 0) / per_kw.sum() if per_kw.any() else 0
    if load_a is None or not site.takes_amps(reading.circuit):
        return np.array([load_kw, 0, 0, 0], float), False
    return np.array([load_kw, *load_a], float), True
