"""Each group's threshold θ: the highest price it must accept now to finish before it leaves.

Alone, a group fills its cheapest later slots, and θ is the price of the last one that it needs: its
marginal price. Where groups compete for a limit, a peak or solar, one LP plans them all, and θ is
the dual of the group's row.
"""

from typing import NamedTuple

import numpy as np

from app.control.planning import waiting, whole_stay
from app.control.planning.demands import Demands
from app.control.planning.groups import Groups
from app.control.planning.situation import Situation
from app.control.planning.solver import blocks
from app.model.arrays import Bools, Floats
from app.model.pricing.prices import HORIZON_SLOTS
from app.model.slots import SLOT_H, SLOT_S

BLOCK_WIDTHS = ((12, 3), (24, 6), (96, 12), (144, 36))
"""Pairs of a slot and the width, in slots, of the LP's blocks from there on."""
TIE_PER_MWH = 0.4 * waiting.EARLY_PER_MWH
"""A slot this little above the threshold still counts as cheap."""
SURE_WITHIN_SLOTS = 0.1
"""Possible needs that differ by less than this count as one."""


class Shown(NamedTuple):
    """The plan as people see it: the load by slot, and each group's first and last charging."""

    planned_kw: Floats
    start_s: Floats
    end_s: Floats


class Tuning(NamedTuple):
    """Each group's threshold, and the plan that it came from."""

    threshold_per_mwh: Floats
    shown: Shown | None
    plan: whole_stay.SitePlan | None = None
    """None if each group can decide alone."""


class _Pooled(NamedTuple):
    """Each group as if it were one car."""

    power_kw: Floats
    need_slots: Floats
    stay_slots: Floats
    start_s: Floats
    end_s: Floats
    leaves_s: Floats | None
    """Groups × `LEVELS`; None if no car may leave early."""
    missed_per_mwh: Floats

    def leave_risk(self, times_s: Floats) -> Floats:
        if self.leaves_s is None:
            return np.zeros((len(self.power_kw), len(times_s)))
        return waiting.leave_risk(self.leaves_s, self.missed_per_mwh, times_s)


def tune(situation: Situation, cars: Demands, groups: Groups, queue_kwh: Floats) -> Tuning:
    """Find each group's threshold: by one LP if the groups compete, else for each alone."""
    pool = _pooled(situation, cars, groups, queue_kwh)
    present = Demands(
        car=groups.first,
        start_s=pool.start_s,
        end_s=pool.end_s,
        need_kwh=queue_kwh,
        max_kw=pool.power_kw,
        draw=groups.draw,
        out_kw=groups.sum(cars.out_kw),
        lendable_kwh=groups.sum(cars.lendable_kwh),
    )
    if demands := whole_stay.with_competitors(situation, present):
        return _together(situation, cars, groups, pool, demands)
    return _alone(situation, cars, groups, pool)


def _pooled(situation: Situation, cars: Demands, groups: Groups, queue_kwh: Floats) -> _Pooled:
    """Merge each group's cars into one. Times are means, weighted by power."""
    now_s, power_kw = situation.now_s, groups.sum(cars.max_kw)
    missed_per_mwh = waiting.missed_per_mwh(situation)[cars.car]
    by_car = np.array([cars.start_s - now_s, cars.end_s - now_s, missed_per_mwh]) * cars.max_kw
    from_s, until_s, missed_per_mwh = groups.sum(by_car.T).T / power_kw
    leaves_s = None
    if not situation.is_as_stated:
        leaves_s = now_s + groups.mean(situation.leaves_s[cars.car] - now_s, cars.max_kw[:, None])
    return _Pooled(
        power_kw=power_kw,
        need_slots=queue_kwh / power_kw / SLOT_H,
        stay_slots=(until_s + now_s % SLOT_S) / SLOT_S,
        start_s=now_s + from_s,
        end_s=now_s + until_s,
        leaves_s=leaves_s,
        missed_per_mwh=missed_per_mwh,
    )


def _alone(situation: Situation, cars: Demands, groups: Groups, pool: _Pooled) -> Tuning:
    """Find the thresholds of groups that do not compete, with no LP."""
    edges = np.arange(min(max(int(pool.stay_slots.max()) + 1, 2), HORIZON_SLOTS) + 1)
    edges_s = blocks.edges_s(situation, edges)
    cost = situation.prices.expected[: edges[-1]] + pool.leave_risk(edges_s[:-1])
    cost += waiting.cost_per_mwh(situation, pool.end_s, edges, expects_cars=False)
    marginal = _marginal_price(
        situation, pool, _ExpectedEnergy.of(situation, cars, groups, pool), cost
    )
    threshold = np.where(np.isinf(marginal), cost.max() + 1, marginal)  # any price will do
    if not situation.shows_plan:
        return Tuning(threshold, None)
    is_cheap = cost <= threshold[:, None] + TIE_PER_MWH
    on = _likely_slots(pool, is_cheap & (edges_s[1:] > pool.start_s[:, None] + SLOT_S / 2))
    return Tuning(threshold, Shown(pool.power_kw @ on, *blocks.span_s(on, edges_s)))


def _likely_slots(pool: _Pooled, is_cheap: Bools) -> Floats:
    """Pick the slots to show, as groups × slots: the cheap ones, then enough of the last ones."""
    slots_left = pool.stay_slots[:, None] - np.arange(is_cheap.shape[1])
    goal, is_there = pool.need_slots[:, None] + 1, slots_left > 0
    is_late = (is_there & is_cheap).cumsum(axis=1, dtype=np.int16) + slots_left < goal
    is_on = is_there & (is_cheap | is_late)
    share: Floats = is_on * (goal - is_on.cumsum(axis=1, dtype=np.int16)).clip(0, 1)
    return share


class _ExpectedEnergy(NamedTuple):
    """The energy that each group may want and is owed, in slots at its full power."""

    wanted: Floats
    """Groups × equally likely needs; one column if there is no doubt."""
    owed: Floats

    @classmethod
    def of(
        cls, situation: Situation, cars: Demands, groups: Groups, pool: _Pooled
    ) -> "_ExpectedEnergy":
        def in_slots(offered_kwh: Floats) -> Floats:
            later_kwh = np.maximum(offered_kwh - situation.immediate_kwh[:, None], 0)[cars.car]
            return groups.sum(later_kwh) / (pool.power_kw[:, None] * SLOT_H)

        owed = in_slots(situation.owed_kwh[:, None])
        if situation.is_as_stated:
            return cls(pool.need_slots[:, None], owed)
        wanted = in_slots(situation.expected_kwh * situation.offered_per_kwh[:, None])
        is_sure = (wanted[:, -1] - wanted[:, 0]).max() < SURE_WITHIN_SLOTS
        return cls(wanted[:, -1:] if is_sure else wanted, owed)


def _marginal_price(
    situation: Situation, pool: _Pooled, expected_energy: _ExpectedEnergy, cost_per_mwh: Floats
) -> Floats:
    """Return the price of the last slot that each group needs, averaged over its likely needs.

    It is infinite for a promise that needs every slot left.
    """
    slots, (wanted, owed) = cost_per_mwh.shape[1], expected_energy
    later = np.minimum(pool.stay_slots, slots)[:, None] - 1
    # A car may be full before its request is met, yet the promise holds its last slots.
    usable = later - np.maximum(owed - wanted, 0)
    is_late = np.arange(1, slots) > usable[:, :, None] + 0.5
    cost = np.where(is_late, np.inf, cost_per_mwh[:, None, 1:])
    cost.sort()
    rank, (groups, needs) = np.maximum(wanted - 0.5, 0).astype(int), wanted.shape
    marginal = cost[np.arange(groups)[:, None], np.arange(needs), np.minimum(rank, slots - 2)]
    missed_per_mwh = situation.prices.expected[:slots].sum() / slots + pool.missed_per_mwh[:, None]
    marginal = np.where((rank > slots - 2) | np.isinf(marginal), missed_per_mwh, marginal)
    is_due = (owed > 0) & (np.maximum(owed - 0.5, 0).astype(int) + 1 > later + 0.5)
    return np.where(is_due[:, 0], np.inf, marginal.sum(axis=1) / needs)


def _together(
    situation: Situation, cars: Demands, groups: Groups, pool: _Pooled, demands: Demands
) -> Tuning:
    """Find the thresholds of competing groups, as the duals of one LP."""
    edges = blocks.edges(situation, demands.until_s(situation), BLOCK_WIDTHS)
    edges_s = blocks.edges_s(situation, edges)
    hours = demands.hours_in(edges_s)
    hours[: len(groups)] = groups.mean(cars.hours_in(edges_s), cars.max_kw[:, None])
    plan = whole_stay.plan(situation, demands, edges, hours, pool.leave_risk(edges_s[:-1]))
    shown = None
    if situation.shows_plan:
        planned_kw = plan.by_slot(plan.power_kw.sum(axis=0))
        shown = Shown(planned_kw, *blocks.span_s(plan.power_kw, edges_s))
    return Tuning(plan.value_per_mwh, shown, plan)
