"""One plan for the whole site, over whole stays: by car for `mpc`, by group for `lyapunov`."""

import numpy as np
from msgspec import Struct, structs

from app.control.planning import storage, uncertainty, waiting
from app.control.planning.demands import Demands
from app.control.planning.peaks import peak_charges
from app.control.planning.proposal import Proposal
from app.control.planning.situation import Situation
from app.control.planning.solver import blocks
from app.control.planning.solver.lp import PER_MONEY, Cells, Grid, Needs, PeakCharge, Problem, solve
from app.control.state.batteries import BatteryPlan
from app.model.arrays import Floats, Ints
from app.model.slots import DAY_SLOTS, SLOT_H, SLOT_S

UNMET_PER_MWH = 1e5
"""The price of a need that a plan leaves unmet."""
EXPECTED_BID_SHARE = 0.3
"""Expected cars are planned for, but may not come. So only this share of the price counts for them,
and the cars present get the cheap slots first.
"""
BALANCED_KW = 1e-3
"""An import or export below this counts as zero."""
RESERVE_REFILL_H = 0.5
"""A battery that has fallen below its reserve is charged back to it within about this time."""
STEP_PAYBACK_H = 48
RESERVE_TOLERANCE_KWH = 1e-3


class SitePlan(Struct, frozen=True):
    """The solved plan, in blocks of slots that begin and end at `edges`."""

    edges: Ints
    power_kw: Floats
    """The demands present × blocks. Negative lends."""
    value_per_mwh: Floats
    """For each of them: the highest price at which it should charge now."""
    peak_kw: float
    """The site's highest planned import, if the present slot counts for a demand charge."""
    batteries: BatteryPlan | None
    battery_kw: Floats
    """The batteries' total, by block."""

    def by_slot(self, by_block: Floats) -> Floats:
        return by_block.repeat(np.diff(self.edges), axis=-1)

    def added_to(self, proposal: Proposal) -> Proposal:
        """Return the cars' proposal with the plan's peak and batteries."""
        battery_kw = self.by_slot(self.battery_kw) if self.batteries else None
        return structs.replace(
            proposal, peak_kw=self.peak_kw, batteries=self.batteries, battery_planned_kw=battery_kw
        )


def with_competitors(situation: Situation, present: Demands) -> Demands | None:
    """Return the demands present and expected; None if none can change what another pays."""
    if situation.has_storage:
        return present.with_expected(situation)
    slots = int(present.end_s.max() // SLOT_S) - situation.slot + 1
    has_peak = any(counted[:slots].any() for counted in situation.charged_slots)
    is_priced_together = has_peak or situation.building_kw[:slots].min() < 0
    if not (situation.limits.rows or is_priced_together):
        return None
    demands = present.with_expected(situation)
    is_crowded = (demands.draw @ demands.max_kw)[:, None] > situation.limits.headroom[:, :slots]
    return demands if is_priced_together or is_crowded.any() else None


def plan(
    situation: Situation, demands: Demands, edges: Ints, hours: Floats, risk_per_mwh: Floats
) -> SitePlan:
    """Solve the plan.

    `hours` is how long each demand is there in each block. `risk_per_mwh` is for the demands
    present alone: what waiting until each block costs if they leave early.
    """
    site, count, grid = situation.site, len(risk_per_mwh), _grid(situation, edges)
    extra = _tightest_first(demands, edges)
    if count:
        extra[:count] += risk_per_mwh + waiting.cost_per_mwh(
            situation, demands.end_s[:count], edges, expects_cars=len(demands) > count
        )
    extra[count:] += (EXPECTED_BID_SHARE - 1) * grid.buy_per_mwh
    problem = _problem(situation, demands, edges, hours, grid, extra)
    mean_per_mwh = situation.prices.expected[:DAY_SLOTS].mean()
    worth = [storage.worth_per_mwh(battery, mean_per_mwh) for battery, _ in situation.batteries]
    problem = storage.with_batteries(
        site, problem, situation.limits.rows, situation.batteries, worth
    )

    solution = solve(problem, site.solve_time_limit_s)
    levels = zip(problem.peaks, solution.peaks_kw, strict=True)
    peak_kw = min((kw for peak, kw in levels if peak.counts[0]), default=np.inf)
    batteries_kw = solution.power_kw[len(demands) :]
    import_kw = grid.other_kw[0] + solution.power_kw[:, 0].sum()
    return SitePlan(
        edges=edges,
        power_kw=solution.power_kw[:count],
        value_per_mwh=solution.value_per_mwh[:count] - extra[:count, 0],
        peak_kw=peak_kw,
        batteries=_battery_plan(situation, batteries_kw[:, 0], import_kw, peak_kw),
        battery_kw=batteries_kw.sum(axis=0),
    )


def _problem(
    situation: Situation, demands: Demands, edges: Ints, hours: Floats, grid: Grid, extra: Floats
) -> Problem:
    block_h = np.diff(blocks.edges_s(situation, edges)) / 3600
    peaks = peak_charges(situation, edges)
    share, headroom = hours / block_h, blocks.extended(situation.limits.headroom, edges[-1])
    lends = demands.out_kw.any()
    return Problem(
        hours=block_h,
        cells=Cells.of(
            demands.max_kw[:, None] * share,
            extra,
            demands.out_kw[:, None] * share if lends else None,
        ),
        draw=demands.draw,
        headroom=np.minimum.reduceat(headroom, edges[:-1], axis=1),
        grid=grid,
        needs=Needs(
            np.minimum(demands.need_kwh, demands.max_kw * hours.sum(axis=1)),
            _unmet_per_mwh(demands, grid.buy_per_mwh + extra, peaks),
        ),
        storage=storage.of_cars(situation.site, demands.lendable_kwh, len(headroom))
        if lends
        else None,
        peaks=uncertainty.on_good_and_bad_days(situation, edges, peaks),
    )


def _battery_plan(
    situation: Situation, planned_kw: Floats, import_kw: float, peak_kw: float
) -> BatteryPlan | None:
    """Return the targets, and a band that keeps the site on the side of zero that was planned.

    So a battery that was to cover the load or store the surplus follows them as they change.
    """
    if not situation.batteries:
        return None
    site, target_kw = situation.site, np.zeros(len(situation.site.batteries))
    for (battery, stored_kwh), power_kw in zip(situation.batteries, planned_kw, strict=True):
        lacks_kwh = battery.reserve_kwh - stored_kwh
        refill_kw = lacks_kwh / RESERVE_REFILL_H if lacks_kwh > RESERVE_TOLERANCE_KWH else -np.inf
        target_kw[site.batteries.index(battery)] = max(power_kw, refill_kw)
    export_kw = np.inf if site.export_limit_kw is None else site.export_limit_kw
    if import_kw < -BALANCED_KW:
        return BatteryPlan(target_kw, -export_kw, 0)
    is_balancing = import_kw < BALANCED_KW and abs(planned_kw.sum()) > BALANCED_KW
    return BatteryPlan(target_kw, 0, 0 if is_balancing else peak_kw)


def _grid(situation: Situation, edges: Ints) -> Grid:
    prices, fixed = situation.prices, situation.site.tariff.export_price_per_mwh
    by_slot = prices.expected, prices.export_or(fixed), situation.building_kw
    buy, sell, other_kw = (blocks.means(values, edges) for values in by_slot)
    error_kw = uncertainty.error_kw(situation, edges)
    return Grid(buy, sell, other_kw, situation.site.storage_export_kw, error_kw)


def _unmet_per_mwh(demands: Demands, cost_per_mwh: Floats, peaks: tuple[PeakCharge, ...]) -> Floats:
    """Price unmet needs above any cost, and above the peak that a slot's energy could set."""
    per_kw, highest = sum(peak.price_per_kw[-1] for peak in peaks), abs(cost_per_mwh).max(initial=0)
    present = UNMET_PER_MWH + 2 * highest + PER_MONEY / SLOT_H * per_kw
    # No step is crossed for a car that may not come, even if a kW served it for two days.
    of_expected = cost_per_mwh[demands.car < 0].max(initial=0) / EXPECTED_BID_SHARE
    rises = [
        of_expected + PER_MONEY * peak.price_per_kw[0] / STEP_PAYBACK_H
        for peak in peaks
        if peak.is_step
    ]
    return np.where(demands.car >= 0, present, min([UNMET_PER_MWH / 2, *rises]))


def _tightest_first(demands: Demands, edges: Ints) -> Floats:
    """Break ties, as demands × blocks. Else equal cars would swap places, and each be paused."""
    leaves_h = (demands.end_s - demands.end_s.min(initial=np.inf)) / 3600
    order: Floats = np.outer(waiting.EARLY_PER_MWH / (1 + leaves_h), edges[:-1])
    return order
