"""The default policy: the paper's queues, P5′ and buffered average, with V_g tuned every slot."""

from functools import lru_cache

import numpy as np

from app.control import p5, whole_stay
from app.control.groups import Groups, duration_name
from app.control.takers import Takers
from app.control.thresholds import tune
from app.control.view import Proposal, View
from app.model.slots import SLOT_H, SLOT_S, to_datetime

WINDOW_SLOTS = 3
GROUP_MINUTES = 15
STALE_SPREADS = 0.02
"""A buffered plan is dropped once price less threshold has moved by this much."""


def propose(view: View) -> Proposal:
    site, cars = view.site, view.cars
    window = site.window_slots or WINDOW_SLOTS
    takers = Takers.present(view)
    groups, names = _grouped(takers, site.group_minutes or GROUP_MINUTES)

    # A car's whole demand joins q when it arrives, so that a group can act in its first slot.
    stay_slots = (takers.end_s - cars.arrival_s[takers.car]) / SLOT_S
    roster = np.sqrt(cars.serial[takers.car] + 2.0)  # its sum tells one set of cars from another
    facts = np.array([np.ones(len(takers)), takers.need_kwh, stay_slots, roster]).T
    members, queue_kwh, stay_slots, roster = groups.sum(facts).T
    queues, rows = view.queues.at(view.slot, window, view.served, names)
    queues.cars[rows], queues.q[rows, 0] = members, queue_kwh / SLOT_H
    queues.growth[rows] = site.alpha * members / stay_slots
    pressure = queue_kwh / SLOT_H + queues.z[rows, 0]

    tuning = tune(view, takers, groups, queue_kwh, window)
    # Prices are measured from below every threshold, so that V stays positive when they are not.
    reference = min(0, tuning.threshold_per_mwh.min() - 1)
    queues.v[rows] = v = pressure / (tuning.threshold_per_mwh - reference)
    queues.threshold_per_mwh[rows] = tuning.threshold_per_mwh
    # P5′ with each group's term divided by its V, so that groups bid for room in money.
    price = view.prices.expected[:window] + whole_stay.EARLY_PER_MWH * np.arange(window)
    weights = price - reference - (pressure / v)[:, None]

    most_kw = takers.window_kw(view, window)
    draw, room = groups.draw, view.grid.room[:, :window]
    if tuning.cap_kw is not None:
        draw, room = np.vstack([draw, np.ones(len(groups))]), np.vstack([room, tuning.cap_kw])
    solar = whole_stay.solar(view, np.arange(window + 1))
    plan_kw, degraded = p5.plan(
        weights, groups.sum(most_kw), draw, room, site.solve_time_limit_s, solar
    )

    basis = (
        1e7 * roster[:, None] + view.prices.expected[:window] - tuning.threshold_per_mwh[:, None]
    )
    if len(draw):
        basis += 1e3 * np.minimum(room, 1e6).sum(axis=0)
    tolerance = STALE_SPREADS * view.prices.spread_per_mwh + 1e-4
    group_kw = queues.average_kw(
        rows, plan_kw, basis, tolerance, together=tuning.cap_kw is not None
    )
    power_kw = groups.dispatch(group_kw, most_kw[:, 0], view.latest_start_s[takers.car])
    return Proposal(
        takers.per_car(view, power_kw),
        queues,
        takers.group_per_car(view, groups.of, names),
        tuning.planned_kw,
        takers.per_car(view, tuning.start_s[groups.of], np.nan),
        np.inf if tuning.cap_kw is None else float(tuning.cap_kw[0]),
        degraded,
    )


def _grouped(takers: Takers, width_minutes: int) -> tuple[Groups, list[str]]:
    """Cars that leave together and need as long face the same choice."""
    leaves = (takers.end_s // (60 * width_minutes)).astype(np.int64)
    needs = np.ceil(60 * takers.need_kwh / takers.max_kw / width_minutes - 1e-6).astype(np.int64)
    groups = Groups([leaves, needs], takers.draw)
    keys = zip(leaves[groups.first].tolist(), needs[groups.first].tolist(), strict=True)
    return groups, groups.named([_name(a * width_minutes, b * width_minutes) for a, b in keys])


@lru_cache(maxsize=4096)
def _name(leaves_minutes: int, needs_minutes: int) -> str:
    return f"{to_datetime(60 * leaves_minutes):%Y-%m-%dT%H:%MZ}/{duration_name(needs_minutes)}"
