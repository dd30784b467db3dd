"""The headroom on each limit: by the building's estimated load, and by the grid meters."""

import numpy as np
from msgspec import structs

from app.control.limits.building import fuse_load, headroom_beside, meters_on, other_loads
from app.control.limits.limits import Limits
from app.control.regulator import batteries, meter_check
from app.control.regulator.plan import Plan
from app.control.state.regulation import Observation, Regulation
from app.forecast.building import Meter
from app.model.arrays import Floats
from app.model.site.settings import Site

TRIAL_SHARE = 0.5
"""A meter that has failed a step test is retried with this share of the headroom it shows."""
CREDIBLE_FUSES = 2
"""A building load above this many times the fuse's rating is taken to be a meter's error."""


def stale_s(site: Site, meter: Observation) -> float:
    return meter.read_s + min(meter.timeout_s or np.inf, site.meter_timeout_s)


def is_usable(site: Site, meter: Observation, now_s: float) -> bool:
    return now_s < stale_s(site, meter) and not meter_check.falls_back(meter.trust, now_s)


def beside_building(site: Site, plan: Plan, state: Regulation, now_s: float) -> Floats:
    """Return, for each limit row, the most that the cars may be offered in all."""
    limit, rows = plan.limits.limit, plan.limits.rows
    if state.batteries:
        wanted = plan.bounds.batteries if import_kw(site, plan, state, now_s) is not None else None
        storage = batteries.load_beside_cars(
            site, rows, state.batteries, wanted, plan.timing, now_s
        )
        limit = limit - storage[:, None]
    headroom, _ = headroom_beside(
        site, rows, limit, reserved_loads(site, plan, state, now_s), now_s
    )
    return np.maximum(headroom[:, 0] - plan.bounds.set_aside, 0)


def import_kw(site: Site, plan: Plan, state: Regulation, now_s: float) -> float | None:
    """Return the building's part of the site's import; None if a meter cannot be trusted."""
    total_kw = 0.0
    for name in meters_on(site, None, plan.meters):
        meter = state.meters.get(name)
        if meter and is_usable(site, meter, now_s) and not meter.trust.fault:
            total_kw += meter.building[-1, 0] - meter.solar_kw
        elif meter or plan.meters[name].is_stale(site, now_s):
            return None
        else:
            total_kw += plan.meters[name].net_kw
    return total_kw


def reserved_loads(site: Site, plan: Plan, state: Regulation, now_s: float) -> dict[str, Meter]:
    """Return the meters, each with the building load for which headroom is reserved."""
    meters = dict(plan.meters)
    for name, meter in state.meters.items():
        load, is_stale = meter.reserved, not is_usable(site, meter, now_s)
        if is_stale:
            load = load * (load <= CREDIBLE_FUSES * fuse_load(site, name or None))
        solar_kw = min(meter.solar_kw, meters[name].solar_kw)
        meters[name] = _as_meter(meters[name], meter, load, solar_kw, is_stale=is_stale)
    return meters


def on_meters(site: Site, plan: Plan, state: Regulation, limits: Limits, now_s: float) -> Floats:
    """Return each row's headroom by the grid meters, less raises that they may not show yet."""
    grid = {
        n: m for n, m in state.meters.items() if m.includes_chargers and is_usable(site, m, now_s)
    }
    if not grid:
        return np.full(len(limits.rows), np.inf)
    meters = {
        name: _as_meter(
            plan.meters[name],
            meter,
            meter.shown + meter_check.margin(meter.shown, meter.trust),
            meter.solar_kw,
        )
        for name, meter in grid.items()
    }
    loads = other_loads(site, limits.rows, meters, now_s, 1)
    shown = limits.limit[:, 0] - [-np.inf if load is None else load.expected[0] for load in loads]
    if any(meter.trust.fault for meter in grid.values()) and state.log.offered_kw[-1].any():
        shown = shown * TRIAL_SHARE
    unseen_kw = np.max([_unseen_kw(plan, state, meter) for meter in grid.values()], axis=0)
    left: Floats = np.maximum(shown - limits.draw @ unseen_kw, 0)
    return left


def _unseen_kw(plan: Plan, state: Regulation, meter: Observation) -> Floats:
    """Return by how much each car may yet rise above what it drew at the meter's last reading."""
    span_s = meter.read_s - plan.timing.follow_s, np.inf
    lowest_kw, offered_kw = (
        state.log.between(*span_s)[0],
        state.log.offered_kw[state.log.rows(*span_s)],
    )
    before_kw = plan.by_car((meter.trust.test or meter).offered_kw)
    rises_kw = (offered_kw - np.minimum.accumulate(lowest_kw)).max(axis=0)
    unseen_kw: Floats = np.maximum(rises_kw, offered_kw[-1] - before_kw)
    return unseen_kw


def _as_meter(
    planned: Meter, meter: Observation, load: Floats, solar_kw: float, *, is_stale: bool = False
) -> Meter:
    load_kw, l1, l2, l3 = load.tolist()
    return structs.replace(
        planned,
        load_kw=load_kw,
        solar_kw=solar_kw,
        net_a=(l1, l2, l3),
        has_amps=meter.has_amps,
        has_answered=True,
        stale_s=-np.inf if is_stale else np.inf,
        is_distrusted=False,
        doubt=None,
    )
