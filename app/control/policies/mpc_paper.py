"""P6, the paper's MPC: it looks w slots ahead, and minds only the cars that leave within them."""

import numpy as np

from app.control import whole_stay
from app.control.lp import Problem, solve
from app.control.policies.lyapunov_paper import WINDOW_SLOTS
from app.control.takers import Takers
from app.control.view import Proposal, View


def propose(view: View) -> Proposal:
    window = view.site.window_slots or WINDOW_SLOTS
    takers = Takers.present(view)
    edges_s = whole_stay.edges_s(view, np.arange(window + 1))
    hours, block_h = takers.hours_in(edges_s), np.diff(edges_s) / 3600
    price = view.prices.expected[:window] + whole_stay.EARLY_PER_MWH * np.arange(window)
    leaves = takers.end_s <= edges_s[-2]
    problem = Problem(
        hours=block_h,
        cost_per_mwh=np.tile(price, (len(takers), 1)),
        most_kw=takers.max_kw[:, None] * hours / block_h,
        draw=takers.draw,
        room=view.grid.room[:, :window],
        need_kwh=takers.need_kwh,
        # Soft, since P6 as printed is infeasible for any car that needs more than the window.
        unmet_per_mwh=np.where(leaves, whole_stay.UNMET_PER_MWH + 2 * abs(price).max(), 1e-4),
    )
    plan_kw = solve(problem, view.site.solve_time_limit_s).power_kw
    power_kw = plan_kw[:, 0] * block_h[0] / hours[:, 0]
    return Proposal(takers.per_car(view, power_kw), planned_kw=plan_kw.sum(axis=0))
