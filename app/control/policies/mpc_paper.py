"""P6, the paper's MPC: it looks w slots ahead, and serves only the cars that leave within them."""

import numpy as np

from app.control.planning import waiting, whole_stay
from app.control.planning.demands import Demands
from app.control.planning.proposal import Proposal
from app.control.planning.situation import Situation
from app.control.planning.solver import blocks
from app.control.planning.solver.lp import Cells, Needs, Problem, solve
from app.control.policies.lyapunov_paper import WINDOW_SLOTS

STAYING_UNMET_PER_MWH = 1e-4
"""The price of the unmet need of a car that stays beyond the window: next to nothing."""


def propose(situation: Situation) -> Proposal:
    window = situation.site.window_slots or WINDOW_SLOTS
    demands = Demands.present(situation)
    edges_s = blocks.edges_s(situation, np.arange(window + 1))
    hours, block_h = demands.hours_in(edges_s), np.diff(edges_s) / 3600
    price = situation.prices.expected[:window] + waiting.EARLY_PER_MWH * np.arange(window)
    leaves = demands.end_s <= edges_s[-2]
    # Soft, since P6 as printed is infeasible for any car that needs more than the window.
    unmet_per_mwh = np.where(
        leaves, whole_stay.UNMET_PER_MWH + 2 * abs(price).max(), STAYING_UNMET_PER_MWH
    )
    max_kw = demands.max_kw[:, None] * hours / block_h
    problem = Problem(
        hours=block_h,
        cells=Cells.of(max_kw, np.tile(price, (len(demands), 1))),
        draw=demands.draw,
        headroom=situation.limits.headroom[:, :window],
        needs=Needs(demands.need_kwh, unmet_per_mwh),
    )
    plan_kw = solve(problem, situation.site.solve_time_limit_s).power_kw
    power_kw = plan_kw[:, 0] * block_h[0] / np.maximum(hours[:, 0], 1e-9)
    return Proposal(demands.per_car(situation, power_kw), planned_kw=plan_kw.sum(axis=0))
