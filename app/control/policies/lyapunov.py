"""The default policy: the paper's queues, P5′ and buffered average, with V_g tuned every slot."""

from functools import lru_cache

import numpy as np
from msgspec import structs

from app.control.planning import waiting
from app.control.planning.demands import Demands
from app.control.planning.groups import Groups, duration_name
from app.control.planning.proposal import Proposal
from app.control.planning.situation import Situation
from app.control.planning.solver import p5
from app.control.planning.thresholds import BLOCK_WIDTHS, Tuning, tune
from app.control.policies import mpc
from app.control.state.queues import Queues
from app.model.arrays import Floats, Ints
from app.model.slots import SLOT_H, SLOT_S, iso

WINDOW_SLOTS = 3
GROUP_MINUTES = 15
STALE_SHARE = 0.1
"""A buffered plan is out of date if it differs from the newest by this share of a group's power."""


def propose(situation: Situation) -> Proposal:
    """Group the cars, find each group's threshold, and take the paper's step with those."""
    site = situation.site
    window = site.window_slots or WINDOW_SLOTS
    demands = Demands.present(situation)
    if not len(demands):  # there are only batteries, so no queues
        return mpc.propose(situation, BLOCK_WIDTHS)
    groups, names = _grouped(demands, site.group_minutes or GROUP_MINUTES)
    queues, rows = situation.queues.at(situation.slot, window, situation.served, names)
    queue_kwh = _fill_queues(situation, demands, groups, queues, rows)
    tuning = tune(situation, demands, groups, queue_kwh)

    max_kw = demands.window_kw(situation, window)
    price = situation.prices.expected[:window] + waiting.EARLY_PER_MWH * np.arange(window)
    bound_kw, threshold = _within_plan(tuning, groups.sum(max_kw), price)
    weights = _set_v(queues, rows, threshold, price)
    headroom = situation.limits.headroom[:, :window]
    plan_kw, degraded = p5.plan(weights, bound_kw, groups.draw, headroom, site.solve_time_limit_s)
    queues.buffer(rows, plan_kw)
    average_kw = queues.average_kw(rows, STALE_SHARE * groups.sum(demands.max_kw))
    group_kw = np.minimum(average_kw, bound_kw[:, 0])

    power_kw = groups.dispatch(group_kw, max_kw[:, 0], situation.latest_start_s[demands.car])
    proposal = Proposal(
        power_kw=demands.per_car(situation, power_kw),
        queues=queues,
        group=demands.group_per_car(situation, groups.of, names),
        degraded=degraded,
        discharge_kw=_discharge_kw(situation, demands, groups, tuning),
    )
    if tuning.plan:
        proposal = tuning.plan.added_to(proposal)
    if not (shown := tuning.shown):
        return proposal
    return structs.replace(
        proposal,
        planned_kw=shown.planned_kw,
        start_s=demands.per_car(situation, shown.start_s[groups.of], np.nan),
        end_s=demands.per_car(situation, shown.end_s[groups.of], np.nan),
    )


def _within_plan(tuning: Tuning, max_kw: Floats, price_per_mwh: Floats) -> tuple[Floats, Floats]:
    """Return P5′'s upper bounds, as groups × slots, and each group's threshold.

    Competing groups get no more than their part of the site's plan. Their thresholds accept the
    grid's price in the slots that the plan gives them, since solar may be what they really use.
    """
    if not (plan := tuning.plan):
        return max_kw, tuning.threshold_per_mwh
    planned_kw, window = np.zeros_like(max_kw), min(max_kw.shape[1], plan.edges[-1])
    planned_kw[:, :window] = plan.by_slot(plan.power_kw)[:, :window].clip(0)
    paid_per_mwh = np.where(planned_kw > 0, price_per_mwh, -np.inf).max(axis=1)
    return np.minimum(planned_kw, max_kw), np.maximum(tuning.threshold_per_mwh, paid_per_mwh)


def _discharge_kw(
    situation: Situation, demands: Demands, groups: Groups, tuning: Tuning
) -> Floats | None:
    """Split each group's planned discharge among its cars. The one that can best wait is first."""
    if not (tuning.plan and demands.out_kw.any()):
        return None
    lendable_kwh = demands.lendable_kwh / situation.site.refill_per_kwh_lent
    max_kw = np.minimum(demands.out_kw, lendable_kwh / situation.now_h[demands.car])
    group_kw, rank = -tuning.plan.power_kw[:, 0], -situation.latest_start_s[demands.car]
    return demands.per_car(situation, groups.dispatch(group_kw, max_kw, rank))


def _fill_queues(
    situation: Situation, demands: Demands, groups: Groups, queues: Queues, rows: Ints
) -> Floats:
    """Set each group's queue q and the growth of z. Return the queues in kWh.

    A car's whole demand joins q when it arrives, so that a group can act in its first slot.
    """
    members = groups.sum(np.ones(len(demands)))
    queue_kwh = groups.sum(demands.need_kwh)
    stay_slots = (demands.end_s - situation.cars.asked.arrival_s[demands.car]) / SLOT_S
    queues.cars[rows] = members
    queues.q[rows, 0] = queue_kwh / SLOT_H
    queues.growth[rows] = situation.site.alpha * members / groups.sum(stay_slots)
    return queue_kwh


def _set_v(queues: Queues, rows: Ints, threshold_per_mwh: Floats, price: Floats) -> Floats:
    """Set V_g = (q + z) / θ. Return P5′'s weights, divided by V_g so that they are in money."""
    pressure = np.maximum(queues.q[rows, 0] + queues.z[rows, 0], 1e-9)  # a full car may lend
    # Prices are measured from below every threshold, so that V stays positive when they are not.
    reference = min(0, threshold_per_mwh.min() - 1)
    queues.v[rows] = v = pressure / (threshold_per_mwh - reference)
    queues.threshold_per_mwh[rows] = threshold_per_mwh
    weights: Floats = price - reference - (pressure / v)[:, None]
    return weights


def _grouped(demands: Demands, width_minutes: int) -> tuple[Groups, list[str]]:
    """Group and name the cars that leave together, need as long and can lend as much."""
    leaves = (demands.end_s // (60 * width_minutes)).astype(np.int64)
    needs = np.ceil(60 * demands.need_kwh / demands.max_kw / width_minutes - 1e-6).astype(np.int64)
    lends = np.ceil(60 * demands.lendable_kwh / demands.max_kw / width_minutes).astype(np.int64)
    groups = Groups([leaves, needs, lends], demands.draw)
    minutes = np.array([leaves, needs, lends])[:, groups.first].T * width_minutes
    return groups, groups.named([_name(*key) for key in minutes.tolist()])


@lru_cache(maxsize=4096)
def _name(leaves_minutes: int, needs_minutes: int, lends_minutes: int) -> str:
    name = f"{iso(60 * leaves_minutes)[:16]}Z/{duration_name(needs_minutes)}"
    return f"{name}/lends {duration_name(lends_minutes)}" if lends_minutes else name
