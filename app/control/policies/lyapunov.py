"""The default policy: the paper's queues, P5′ and buffered average, with V_g tuned every slot."""

from functools import lru_cache

import numpy as np
from msgspec import structs

from app.control.planning import p5, whole_stay
from app.control.planning.demands import Demands
from app.control.planning.groups import Groups, duration_name
from app.control.planning.situation import Proposal, Situation
from app.control.planning.thresholds import Tuning, tune
from app.control.state.queues import Basis, Queues
from app.model.arrays import Floats, Ints
from app.model.slots import SLOT_H, SLOT_S, iso

WINDOW_SLOTS = 3
GROUP_MINUTES = 15
STALE_SPREADS = 0.02
"""A buffered plan is dropped once price less threshold has moved by this much."""


def propose(situation: Situation) -> Proposal:
    site = situation.site
    window = site.window_slots or WINDOW_SLOTS
    demands = Demands.present(situation)
    groups, names = _grouped(demands, site.group_minutes or GROUP_MINUTES)

    queues, rows = situation.queues.at(situation.slot, window, situation.served, names)
    queue_kwh = _fill_queues(situation, demands, groups, queues, rows)
    tuning = tune(situation, demands, groups, queue_kwh, window)
    weights = _set_v(situation, queues, rows, tuning.threshold_per_mwh)

    most_kw = demands.window_kw(situation, window)
    draw, room = _limits(situation, groups, tuning, window)
    solar = whole_stay.solar(situation, np.arange(window + 1))
    plan_kw, degraded = p5.plan(
        weights, groups.sum(most_kw), draw, room, site.solve_time_limit_s, solar
    )

    basis = Basis(
        members=groups.checksums(situation.cars.serial[demands.car])[:, None],
        room=np.minimum(room, 1e6).sum(axis=0),
        margin_per_mwh=situation.prices.expected[:window] - tuning.threshold_per_mwh[:, None],
    )
    queues.buffer(rows, plan_kw, basis)
    group_kw = _average_kw(situation, queues, rows, together=tuning.cap_kw is not None)
    power_kw = groups.dispatch(group_kw, most_kw[:, 0], situation.latest_start_s[demands.car])
    proposal = Proposal(
        power_kw=demands.per_car(situation, power_kw),
        queues=queues,
        group=demands.group_per_car(situation, groups.of, names),
        cap_kw=np.inf if tuning.cap_kw is None else float(tuning.cap_kw[0]),
        degraded=degraded,
    )
    if not (shown := tuning.shown):
        return proposal
    return structs.replace(
        proposal,
        planned_kw=shown.planned_kw,
        start_s=demands.per_car(situation, shown.start_s[groups.of], np.nan),
        end_s=demands.per_car(situation, shown.end_s[groups.of], np.nan),
    )


def _fill_queues(
    situation: Situation, demands: Demands, groups: Groups, queues: Queues, rows: Ints
) -> Floats:
    """A car's whole demand joins q when it arrives, so that a group can act in its first slot."""
    members = groups.sum(np.ones(len(demands)))
    queue_kwh = groups.sum(demands.need_kwh)
    stay_slots = (demands.end_s - situation.cars.asked.arrival_s[demands.car]) / SLOT_S
    queues.cars[rows] = members
    queues.q[rows, 0] = queue_kwh / SLOT_H
    queues.growth[rows] = situation.site.alpha * members / groups.sum(stay_slots)
    return queue_kwh


def _set_v(situation: Situation, queues: Queues, rows: Ints, threshold_per_mwh: Floats) -> Floats:
    """V_g = (q + z) / θ. Returns P5′'s weights, each divided by V_g so that groups bid in money."""
    window = queues.q.shape[1]
    pressure = queues.q[rows, 0] + queues.z[rows, 0]
    # Prices are measured from below every threshold, so that V stays positive when they are not.
    reference = min(0, threshold_per_mwh.min() - 1)
    queues.v[rows] = v = pressure / (threshold_per_mwh - reference)
    queues.threshold_per_mwh[rows] = threshold_per_mwh
    price = situation.prices.expected[:window] + whole_stay.EARLY_PER_MWH * np.arange(window)
    weights: Floats = price - reference - (pressure / v)[:, None]
    return weights


def _limits(
    situation: Situation, groups: Groups, tuning: Tuning, window: int
) -> tuple[Floats, Floats]:
    """The draw and the room of P5′'s rows: the site's limits, and any cap on the total."""
    draw, room = groups.draw, situation.limits.room[:, :window]
    if tuning.cap_kw is None:
        return draw, room
    return np.vstack([draw, np.ones(len(groups))]), np.vstack([room, tuning.cap_kw])


def _average_kw(situation: Situation, queues: Queues, rows: Ints, *, together: bool) -> Floats:
    """Groups that share room were planned `together`, so a plan holds for all or for none."""
    holds = queues.still_hold(rows, STALE_SPREADS * situation.prices.spread_per_mwh + 1e-4)
    return queues.average_kw(rows, holds & holds.all(axis=0) if together else holds)


def _grouped(demands: Demands, width_minutes: int) -> tuple[Groups, list[str]]:
    """Cars that leave together and need as long face the same choice."""
    leaves = (demands.end_s // (60 * width_minutes)).astype(np.int64)
    needs = np.ceil(60 * demands.need_kwh / demands.max_kw / width_minutes - 1e-6).astype(np.int64)
    groups = Groups([leaves, needs], demands.draw)
    keys = zip(leaves[groups.first].tolist(), needs[groups.first].tolist(), strict=True)
    return groups, groups.named([_name(a * width_minutes, b * width_minutes) for a, b in keys])


@lru_cache(maxsize=4096)
def _name(leaves_minutes: int, needs_minutes: int) -> str:
    return f"{iso(60 * leaves_minutes)[:16]}Z/{duration_name(needs_minutes)}"
