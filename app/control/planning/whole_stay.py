"""One plan for the whole site, over whole stays: by car for `mpc`, by group for `lyapunov`."""

import numpy as np
from msgspec import Struct

from app.control.planning import blocks, waiting
from app.control.planning.demands import Demands
from app.control.planning.lp import PER_MONEY, Cells, Grid, Needs, PeakCharge, Problem, solve
from app.control.planning.peaks import peak_charges
from app.control.planning.situation import Situation
from app.model.arrays import Floats, Ints
from app.model.slots import SLOT_H, SLOT_S

UNMET_PER_MWH = 1e5
EXPECTED_BID = 0.3
"""Cars that may not come get their room, but bid only this share of a price for the cheap room."""


class SitePlan(Struct, frozen=True):
    edges: Ints
    power_kw: Floats
    """The demands present × blocks."""
    value_per_mwh: Floats
    """For each of them: the highest price at which it should charge now."""
    peak_kw: float
    """The site's highest planned import, if the present slot counts for a demand charge."""

    def by_slot(self, by_block: Floats) -> Floats:
        return by_block.repeat(np.diff(self.edges), axis=-1)


def with_competitors(situation: Situation, present: Demands) -> Demands | None:
    """Return the demands present and expected; None if none can change what another pays."""
    slots = int(present.end_s.max() // SLOT_S) - situation.slot + 1
    has_peak = any(counted[:slots].any() for counted in situation.charged_slots)
    is_priced_together = has_peak or situation.building_kw[:slots].min() < 0
    if not (situation.limits.rows or is_priced_together):
        return None
    demands = present.with_expected(situation)
    is_crowded = (demands.draw @ demands.max_kw)[:, None] > situation.limits.room[:, :slots]
    return demands if is_priced_together or is_crowded.any() else None


def plan(
    situation: Situation, demands: Demands, edges: Ints, hours: Floats, risk_per_mwh: Floats
) -> SitePlan:
    """Solve the plan.

    `hours` is how long each demand is there in each block. `risk_per_mwh` is for the demands
    present alone: what waiting until each block costs if they leave early.
    """
    count, grid = len(risk_per_mwh), _grid(situation, edges)
    block_h, peaks = (
        np.diff(blocks.edges_s(situation, edges)) / 3600,
        peak_charges(situation, edges),
    )
    extra = _tightest_first(demands, edges)
    extra[:count] += risk_per_mwh
    extra[:count] += waiting.cost_per_mwh(
        situation, demands.end_s[:count], edges, expects_cars=len(demands) > count
    )
    extra[count:] += (EXPECTED_BID - 1) * grid.buy_per_mwh
    room = blocks.extended(situation.limits.room, edges[-1])
    problem = Problem(
        hours=block_h,
        cells=Cells.of(demands.max_kw[:, None] * hours / block_h, extra),
        draw=demands.draw,
        room=np.minimum.reduceat(room, edges[:-1], axis=1),
        grid=grid,
        needs=Needs(
            np.minimum(demands.need_kwh, demands.max_kw * hours.sum(axis=1)),
            _unmet_per_mwh(demands, grid.buy_per_mwh + extra, peaks),
        ),
        peaks=peaks,
    )
    solution = solve(problem, situation.site.solve_time_limit_s)
    levels_kw = (kw for peak, kw in zip(peaks, solution.peaks_kw, strict=True) if peak.counts[0])
    return SitePlan(
        edges=edges,
        power_kw=solution.power_kw[:count],
        value_per_mwh=(solution.value_per_mwh - extra[:, 0])[:count],
        peak_kw=min(levels_kw, default=np.inf),
    )


def _grid(situation: Situation, edges: Ints) -> Grid:
    prices, fixed = situation.prices, situation.site.tariff.export_price_per_mwh
    by_slot = prices.expected, prices.export_or(fixed), situation.building_kw
    buy, sell, other_kw = (blocks.means(values, edges) for values in by_slot)
    return Grid(buy, sell, other_kw)


def _unmet_per_mwh(demands: Demands, cost_per_mwh: Floats, peaks: tuple[PeakCharge, ...]) -> Floats:
    """Price unmet needs above any cost, and above the peak that a slot's energy could set."""
    per_kw, highest = sum(peak.price_per_kw[-1] for peak in peaks), abs(cost_per_mwh).max()
    present = UNMET_PER_MWH + 2 * highest + PER_MONEY / SLOT_H * per_kw
    # No step is crossed for a car that may not come, even if a kW served it for two days.
    dearest = cost_per_mwh[demands.car < 0].max(initial=0) / EXPECTED_BID
    rises = [dearest + PER_MONEY * peak.price_per_kw[0] / 48 for peak in peaks if peak.is_step]
    return np.where(demands.car >= 0, present, min([UNMET_PER_MWH / 2, *rises]))


def _tightest_first(demands: Demands, edges: Ints) -> Floats:
    """Break ties, as demands × blocks. Else equal cars would swap places, and each be paused."""
    leaves_h = (demands.end_s - demands.end_s.min()) / 3600
    order: Floats = np.outer(waiting.EARLY_PER_MWH / (1 + leaves_h), edges[:-1])
    return order
