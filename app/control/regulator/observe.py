"""Derives the building's load from a meter's reading.

A grid meter's reading includes the cars. While they follow a change, their part is known only
within a range. The building is then assumed to have changed as little as that range allows.
"""

import numpy as np
from msgspec import structs

from app.control.limits import batteries as battery_loads
from app.control.limits.building import fuse_load, load_of
from app.control.limits.car_loads import MeterLoad
from app.control.regulator import batteries, meter_check
from app.control.regulator.plan import Plan
from app.control.regulator.regulate import adopt
from app.control.state.regulation import Observation, Regulation, Trust
from app.forecast import solar
from app.model.arrays import Floats
from app.model.events import BuildingReading
from app.model.site.settings import Site
from app.model.slots import SLOT_S

KEPT_S = SLOT_S + 60
"""Readings are kept until the next tick has learned from them."""
LARGE_FALL_SHARE, SMALL_FALL_SHARE = 0.06, 0.005
"""Falls of the building's load, as shares of the fuse, that free headroom soon, and at all."""
CLIMB_S, CLIMB_FROM_SHARE, CLIMB_SHARE = 11, 0.08, 0.2
"""If an overload has grown by `CLIMB_FROM_SHARE` of the fuse within `CLIMB_S`, it is expected to
grow further, by up to `CLIMB_SHARE`.
"""
SETTLED_FUSE_SHARE = 0.02
"""A reading is settled if the cars' part of it is known within this share of the fuse."""
SETTLED_STORAGE_KW, SETTLED_STORAGE_SHARE = 3, 0.25
"""Storage's part must also be known within these kW plus this share of its power."""
MIN_EXPORT_KW = 0.1
CUT_SEEN_TOLERANCE = np.array([0.35, 0.5, 0.5, 0.5])
"""A cut counts as seen once the meter is within this many kW and amps of it."""


def observe(site: Site, plan: Plan, state: Regulation, reading: BuildingReading) -> Regulation:
    """Return the state with this reading, unless a newer one is known."""
    name, state = reading.circuit or "", adopt(plan, state, plan.at_s)
    if reading.solar_kw is not None:
        state = structs.replace(state, solar=solar.with_reading(site, state.solar, reading))
    last = state.meters.get(name)
    if last and reading.at_s < last.read_s:
        return state
    if reading.has_load:
        meter = _with_load(site, plan, state, reading)
    elif last and takes_solar(state, reading):
        meter = structs.replace(last, solar_kw=reading.solar_kw or 0)
    else:
        return state
    meter = structs.replace(meter, serial=(meter.read_s, last.serial[1] + 1 if last else 0))
    return structs.replace(state, meters=state.meters | {name: meter})


def takes_solar(state: Regulation, reading: BuildingReading) -> bool:
    """Return whether a reading of solar output alone is subtracted from its circuit's load."""
    meter = state.meters.get(reading.circuit or "")
    return reading.solar_id is None and meter is not None and not meter.includes_chargers


def _solar_kw(state: Regulation, reading: BuildingReading) -> float:
    """Return the solar output to subtract from this reading's load. A stale output counts as 0."""
    if reading.solar_kw is not None:
        return reading.solar_kw
    output = state.solar.get(reading.circuit or "")
    if output is None or reading.at_s >= output.until_s:
        return 0
    return output.power_kw if output.came_with_load or not reading.includes_chargers else 0


def _with_load(site: Site, plan: Plan, state: Regulation, reading: BuildingReading) -> Observation:
    name, at_s = reading.circuit or "", reading.at_s
    shown, has_amps = load_of(site, reading)
    last = state.meters.get(name)
    if last and last.has_amps != has_amps:
        last = None
    meter = Observation(
        read_s=at_s,
        timeout_s=reading.timeout_s,
        includes_chargers=reading.includes_chargers,
        has_amps=has_amps,
        shown=shown,
        solar_kw=_solar_kw(state, reading),
        offered_kw=plan.by_session(state.log.offered_at(at_s)),
        times_s=np.array([at_s]),
        building=shown[None],
        is_settled=np.array([True]),
        reserved=shown,
    )
    fuse = fuse_load(site, reading.circuit)
    if reading.includes_chargers:
        storage = _storage_loads(site, plan, state, reading)
        meter = structs.replace(meter, storage=storage[1])
        trust = meter_check.check(plan, state, name, last, meter, fuse) if last else Trust()
        cars_load = meter_check.share_of(plan, name, structs.replace(meter, trust=trust))
        meter = structs.replace(meter, trust=trust)
        meter = _without_cars(plan, state, cars_load, last, meter, fuse, storage)
        meter = _with_false_surplus(plan, state, last, meter)
    return _with_history(plan, last, meter, fuse)


def _storage_loads(site: Site, plan: Plan, state: Regulation, reading: BuildingReading) -> Floats:
    """Return the lowest, likely and highest load that storage adds to a grid meter's reading."""
    loads = np.zeros((3, 4))
    if state.batteries:
        power_kw = batteries.power_range_kw(site, state.batteries, reading.at_s)
        loads += power_kw @ battery_loads.at_meter(site, reading.circuit).T
    if plan.bounds.discharge_kw is not None:
        loads -= plan.shares[reading.circuit or ""].per_kw_offered @ plan.bounds.discharge_kw
    if not load_of(site, reading)[1]:
        loads[:, 1:] = 0
    return loads


def _with_false_surplus(
    plan: Plan, state: Regulation, last: Observation | None, meter: Observation
) -> Observation:
    """Track a surplus that grew as the cars drew more, as an undeclared battery causes.

    A surplus is accepted as solar only if a solar meter shows it, or if it leads to lasting export
    to the grid or a battery.
    """
    is_exporting = meter.shown[0] - meter.solar_kw - max(meter.storage[0], 0) < -MIN_EXPORT_KW
    imported_s = last.imported_s if last and is_exporting else meter.read_s
    if is_exporting and meter.read_s >= imported_s + plan.timing.follow_s:
        return structs.replace(meter, imported_s=imported_s)
    now_kw = _surplus_and_cars_kw(meter)
    both_kw = (now_kw - _surplus_and_cars_kw(last) if last else now_kw).tolist()
    together_kw = max(min(both_kw), 0) + min(max(both_kw), 0)
    unexplained_kw = now_kw[0] - (solar.measured_kw(state.solar, meter.read_s) or 0)
    false_kw = max(min((last or meter).false_surplus_kw + together_kw, unexplained_kw), 0)
    return structs.replace(meter, imported_s=imported_s, false_surplus_kw=float(false_kw))


def _surplus_and_cars_kw(meter: Observation) -> Floats:
    building_kw = meter.building[-1, 0]
    return np.array([max(-building_kw, 0), meter.shown[0] - meter.storage[0] - building_kw])


def _without_cars(
    plan: Plan,
    state: Regulation,
    cars_load: MeterLoad,
    last: Observation | None,
    meter: Observation,
    fuse: Floats,
    storage: Floats,
) -> Observation:
    """Subtract the cars and `storage` from a grid meter's reading."""
    at_s, trust = meter.read_s, meter.trust
    lowest_kw, highest_kw = state.log.between(at_s - plan.timing.follow_s, at_s)
    min_kw = np.minimum(lowest_kw.min(axis=0), plan.by_car((trust.test or meter).offered_kw))
    min_load = cars_load.load(min_kw)
    unknown = cars_load.load(highest_kw.max(axis=0)) - min_load
    is_settled = (
        (unknown <= SETTLED_FUSE_SHARE * np.nan_to_num(fuse, posinf=0) + 1e-6).all()
        and np.ptp(storage[:, 0]) <= SETTLED_STORAGE_KW + SETTLED_STORAGE_SHARE * abs(storage[1, 0])
        and not (trust.test or trust.fault)
        and at_s >= state.departure_s + plan.timing.follow_s
    )
    building, cuts_seen_s = meter.shown - min_load - storage[0], 0.0
    if last and (trust.fault == "frozen" or meter_check.fell_to_zero(last, meter)):
        building, is_settled = last.building[-1], False
    elif last:
        max_load = _max_cars_load(plan, state, cars_load, last, meter, fuse)
        max_load = max_load + storage[1 if (meter.shown > fuse).any() else 2]
        rise = meter_check.margin(last.shown, trust) - meter_check.margin(meter.shown, trust)
        if storage.any():  # a battery that balances the meter makes it cross zero all the time
            rise = rise.clip(-unknown, unknown)
        building = np.clip(last.building[-1] + rise, meter.shown - max_load, building)
        is_seen = (
            meter.shown - building
            <= cars_load.load(highest_kw[-1]) + storage[2] + CUT_SEEN_TOLERANCE
        )
        cuts_seen_s = at_s if is_seen.all() else last.cuts_seen_s
    return structs.replace(
        meter, building=building[None], is_settled=np.array([is_settled]), cuts_seen_s=cuts_seen_s
    )


def _max_cars_load(
    plan: Plan,
    state: Regulation,
    cars_load: MeterLoad,
    last: Observation,
    meter: Observation,
    fuse: Floats,
) -> Floats:
    """Return the most that the cars may be drawing. A cut takes a while, unless it was seen."""
    at_s, is_overloaded = meter.read_s, (meter.shown > fuse).any()
    # Start just before the cut was seen, since the next cut may have the same timestamp.
    since_s = max(at_s - plan.timing.cut_s, last.cuts_seen_s - 1e-3)
    if is_overloaded and not (last.shown > fuse).any():
        since_s = at_s  # a new overload is never attributed to an earlier cut
    rows = state.log.rows(since_s, at_s)
    max_kw = state.log.offered_kw[rows].max(axis=0)
    if not is_overloaded:  # an overload does not wait for a charger to fetch its cut
        max_kw = np.maximum(max_kw, state.log.fetched_kw[rows].max(axis=0))
    max_load = cars_load.load(max_kw)
    if at_s < state.departure_s + plan.timing.cut_s:
        max_load = np.maximum(max_load, last.shown - last.building[-1] - last.storage)
    return max_load


def _with_history(
    plan: Plan, last: Observation | None, meter: Observation, fuse: Floats
) -> Observation:
    """Append the reading to the earlier ones, and update the load reserved for the building.

    The reserved load rises immediately, and falls only after a delay.
    """
    at_s, timing = meter.read_s, plan.timing
    margin = meter_check.margin(meter.shown, meter.trust) * meter.includes_chargers
    if last is None:
        return structs.replace(meter, reserved=meter.building[-1] + margin)
    kept = (last.times_s > at_s - KEPT_S) & (last.times_s < at_s)
    times_s = np.append(last.times_s[kept], at_s)
    building = np.vstack([last.building[kept], meter.building])
    recent_peak = building[times_s >= at_s - timing.raise_s].max(axis=0)
    lasting_peak = building[times_s >= at_s - timing.calm_s].max(axis=0)
    has_fallen = last.reserved - recent_peak >= LARGE_FALL_SHARE * fuse
    has_eased = last.reserved - lasting_peak >= SMALL_FALL_SHARE * np.nan_to_num(fuse, posinf=0)
    reserved = np.where(has_fallen, recent_peak, np.where(has_eased, lasting_peak, last.reserved))
    climb = _climb(building[times_s >= at_s - CLIMB_S], fuse) * (meter.shown > fuse)
    if meter.trust.fault:  # a fall on a faulty meter frees no headroom
        reserved = last.reserved
    return structs.replace(
        meter,
        times_s=times_s,
        building=building,
        is_settled=np.append(last.is_settled[kept], meter.is_settled),
        reserved=np.maximum(reserved, building[-1] + margin + climb),
    )


def _climb(building: Floats, fuse: Floats) -> Floats:
    """Return how much further a rising load may go, as when a cloud covers the sun.

    Cuts of the cars hide such a rise for some seconds, so headroom is reserved in advance.
    """
    if len(building) < 3:
        return np.zeros(4)
    rise, noise = building[-1] - building[0], CLIMB_FROM_SHARE * fuse
    is_climbing = (np.diff(building[-3:], axis=0) > 0).all(axis=0) & (rise > noise)
    return np.where(is_climbing, np.minimum(rise, CLIMB_SHARE * fuse), 0)
