"""Model predictive control: one LP over each car's whole stay, at the expected prices."""

import numpy as np

from app.control.planning import whole_stay
from app.control.planning.demands import Demands
from app.control.planning.lp import solve
from app.control.planning.situation import Proposal, Situation

BLOCK_WIDTHS = ((144, 3), (288, 12))
"""Single slots for twelve hours, then quarter hours, then hours."""


def propose(situation: Situation) -> Proposal:
    present = Demands.present(situation)
    demands = whole_stay.with_rivals(situation, present) or present
    edges = whole_stay.block_edges(situation, demands.end_s.max(), BLOCK_WIDTHS)
    edges_s = whole_stay.edges_s(situation, edges)
    hours = demands.hours_in(edges_s)
    risk = np.zeros_like(hours)
    leaves_s, missed = situation.leaves_s, whole_stay.missed_per_mwh(situation)
    risk[: len(present)] = whole_stay.leave_risk(
        leaves_s[present.car], missed[present.car], edges_s[:-1]
    )
    problem = whole_stay.problem(situation, demands, demands.max_kw[:, None] * hours, risk, edges)
    solution = solve(problem, situation.site.solve_time_limit_s)

    plan_kw = solution.power_kw[: len(present)]
    # The plan is a mean over the slot; a car that leaves within it has less time.
    power_kw = plan_kw[:, 0] * problem.hours[0] / np.maximum(hours[: len(present), 0], 1e-9)
    start_s, end_s = whole_stay.span_s(plan_kw, edges_s)
    return Proposal(
        present.per_car(situation, power_kw),
        planned_kw=np.repeat(plan_kw.sum(axis=0), np.diff(edges)),
        start_s=present.per_car(situation, start_s, np.nan),
        end_s=present.per_car(situation, end_s, np.nan),
        cap_kw=float(whole_stay.cap_kw(situation, problem, solution, edges)[0]),
    )
