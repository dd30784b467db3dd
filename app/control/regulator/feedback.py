"""Passes the meters' state and their settled readings from the regulator to the planner."""

import numpy as np
from msgspec import structs

from app.control.limits.building import fuse_load, meters_on
from app.control.metering import building_readings
from app.control.metering.accounting import Ledger, spread
from app.control.regulator import batteries, headroom, meter_check
from app.control.regulator.plan import Plan
from app.control.regulator.timing import INSTANT, Timing, timing_of
from app.control.state.checkpoint import Checkpoint
from app.control.state.regulation import Bounds, Observation, Regulation
from app.forecast.building import Meter
from app.model.arrays import Bools, Floats
from app.model.events import BuildingReading
from app.model.site.settings import Site
from app.model.slots import SLOT_S, slot_of

REPLAN_FUSE_SHARE = 0.1
MIN_REPLAN_CHANGE = np.array([1.0, 3, 3, 3])
"""A lasting change needs a new plan once it exceeds both: that share, and these kW and amps."""
TICK_MARGIN_S = 60
MIN_READINGS = 3
"""With fewer, a spike cannot be told from a change."""


def with_state(site: Site, planned: Meter, meter: Observation, now_s: float) -> Meter:
    """Return the planner's meter with the regulator's view of its freshness and trust."""
    trust = meter.trust
    is_any_phase = now_s < trust.any_phase_until_s
    fault = meter_check.confirmed_fault(trust)
    return structs.replace(
        planned,
        stale_s=headroom.stale_s(site, meter),
        is_distrusted=bool(trust.fault),
        fault=fault or ("wrong_phases" if is_any_phase and trust.is_miswired else None),
        is_any_phase=is_any_phase,
    )


def with_reading(site: Site, planned: Meter, meter: Observation) -> Meter:
    """Return the planner's meter with the latest reading, unless that is in doubt."""
    if planned.doubt:
        return planned
    load_kw, l1, l2, l3 = meter.building[-1].tolist()
    return structs.replace(
        planned,
        at_s=meter.read_s,
        load_kw=load_kw,
        solar_kw=meter.solar_kw,
        net_a=(l1, l2, l3),
        has_amps=meter.has_amps,
        has_answered=True,
        is_grid=meter.includes_chargers,
        stale_s=headroom.stale_s(site, meter),
    )


def needs_new_plan(site: Site, plan: Plan, state: Regulation, now_s: float) -> bool:
    """Return whether the meters or batteries have shown something that the plan should know."""
    if batteries.in_use(site, state.batteries, now_s) != plan.batteries:
        return True
    for name, meter in state.meters.items():
        planned = plan.meters[name]
        live = with_state(site, planned, meter, now_s)
        was_stale = planned.stale_s is not None and planned.stale_s <= planned.synced_s
        if (
            (live.is_distrusted, live.fault, live.is_any_phase)
            != (planned.is_distrusted, planned.fault, planned.is_any_phase)
            or was_stale != (now_s >= headroom.stale_s(site, meter))
            or _has_moved(site, name, planned, meter, plan.timing)
        ):
            return True
    return False


def update_meters(
    site: Site,
    checkpoint: Checkpoint,
    bounds: Bounds,
    ledger: Ledger,
    reading: BuildingReading | None = None,
) -> list[BuildingReading]:
    """Update the checkpoint's meters from the regulator's: once a slot, or on a lasting change.

    `reading` is one that has just been observed. Returns the readings for the shadow runs.
    """
    for_shadows, timing, now_s = [], timing_of(bounds.grace_s), checkpoint.now_s
    for name, meter in checkpoint.regulation.meters.items():
        planned = checkpoint.meters[name]
        to_learn = _unlearned(planned, meter)
        if _has_moved(site, name, planned, meter, timing):
            to_learn = _recent(meter, timing)
        elif slot_of(planned.learned_s) == slot_of(now_s if reading is None else reading.at_s):
            to_learn &= timing == INSTANT
        if to_learn.any():
            _correct_building_energy(site, checkpoint, name, ledger)
            mean = _as_one_reading(site, name, meter, to_learn)
            for_shadows.append(building_readings.read(site, checkpoint, mean, ledger))
            learned_s = now_s if reading is None else reading.at_s
            planned = structs.replace(checkpoint.meters[name], learned_s=learned_s)
        if not meter.is_settled[-1] and headroom.is_usable(site, meter, now_s):
            for_shadows.append(_repeated(site, name, planned, meter.read_s))
        planned = structs.replace(planned, synced_s=now_s)
        checkpoint.meters[name] = with_state(site, planned, meter, now_s)
    return list(filter(None, for_shadows))


def _repeated(site: Site, name: str, planned: Meter, at_s: float) -> BuildingReading | None:
    """Repeat the last settled load as a new reading, so that shadow runs see a fresh meter."""
    if planned.doubt or not planned.has_answered:
        return None
    load_a = planned.net_a if planned.has_amps else None
    return BuildingReading(
        at_s,
        name or None,
        planned.load_kw,
        planned.solar_kw,
        load_a,
        timeout_s=_timeout_past_next_tick_s(site),
    )


def _timeout_past_next_tick_s(site: Site) -> float:
    return max(site.meter_timeout_s, SLOT_S + TICK_MARGIN_S)


def _credible_loads(meter: Observation) -> Floats:
    """Return the building's loads without any surplus that is not solar."""
    if not meter.false_surplus_kw:
        return meter.building
    loads = meter.building.copy()
    loads[:, 0] = np.maximum(loads[:, 0], loads[-1, 0] + meter.false_surplus_kw)
    return loads


def _recent(meter: Observation, timing: Timing) -> Bools:
    return meter.is_settled & (meter.times_s >= meter.read_s - timing.calm_s)


def _unlearned(planned: Meter, meter: Observation) -> Bools:
    return meter.is_settled & (meter.times_s > (planned.doubt or planned).at_s)


def _has_moved(site: Site, name: str, planned: Meter, meter: Observation, timing: Timing) -> bool:
    """Return whether all recent settled readings are well above, or well below, the plan's load."""
    is_recent = _recent(meter, timing)
    if not is_recent.any():
        return False
    if not planned.has_answered and not planned.doubt:
        return True
    known = planned.doubt or planned
    known_a = planned.doubt.load_a if planned.doubt else planned.net_a
    change = _credible_loads(meter)[is_recent] - [known.load_kw, *(known_a or (0, 0, 0))]
    change[:, 0] -= meter.solar_kw - known.solar_kw
    fuse = np.nan_to_num(fuse_load(site, name or None), posinf=planned.highest[0])
    band = np.maximum(REPLAN_FUSE_SHARE * fuse, MIN_REPLAN_CHANGE)
    if timing == INSTANT or planned.doubt:
        band = np.full(4, 1e-9) if timing == INSTANT else band
        return bool((np.abs(change[-1]) > band).any())
    is_new = _unlearned(planned, meter).any() or len(change) == 1
    return bool(is_new and ((change.min(axis=0) > band) | (change.max(axis=0) < -band)).any())


def _without_spikes(loads: Floats) -> Floats:
    """Clip the loads to the highest and the lowest that two readings in a row have reached."""
    if len(loads) < MIN_READINGS:
        return loads[-1:]
    highest = np.minimum(loads[1:], loads[:-1]).max(axis=0)
    lowest = np.maximum(loads[1:], loads[:-1]).min(axis=0)
    return np.clip(loads, np.minimum(lowest, highest), np.maximum(lowest, highest))


def _as_one_reading(site: Site, name: str, meter: Observation, to_learn: Bools) -> BuildingReading:
    loads = _without_spikes(_credible_loads(meter)[to_learn])
    load_kw, l1, l2, l3 = loads.mean(axis=0).tolist()
    is_summary = len(loads) > 1
    return BuildingReading(
        at_s=float(meter.times_s[to_learn][-1]),
        circuit=name or None,
        load_kw=load_kw,
        solar_kw=meter.solar_kw,
        load_a=(l1, l2, l3) if meter.has_amps else None,
        timeout_s=_timeout_past_next_tick_s(site) if is_summary else None,
        highest=tuple(loads.max(axis=0).tolist()),
        is_from_grid_meter=meter.includes_chargers,
    )


def _correct_building_energy(site: Site, checkpoint: Checkpoint, name: str, ledger: Ledger) -> None:
    """Correct the booked building energy, which assumed the plan's load, to the readings."""
    planned, meter = checkpoint.meters[name], checkpoint.regulation.meters[name]
    is_new = _unlearned(planned, meter)
    if (
        is_new.sum() < MIN_READINGS
        or planned.doubt
        or name not in meters_on(site, None, checkpoint.meters)
    ):
        return
    times_s, now_s = meter.times_s[is_new], checkpoint.now_s
    held_s = np.diff(times_s, append=min(now_s, headroom.stale_s(site, meter))).clip(0)
    error_kw = _without_spikes(_credible_loads(meter)[is_new])[:, 0] - planned.load_kw
    if np.abs(error_kw).max() <= headroom.CREDIBLE_FUSES * fuse_load(site, name or None)[0]:
        spread(ledger.building_kwh, error_kw @ held_s / 3600, times_s[0], now_s)
