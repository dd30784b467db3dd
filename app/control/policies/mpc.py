"""Model predictive control: one LP over each car's whole stay, at the expected prices."""

import numpy as np

from app.control import whole_stay
from app.control.lp import solve
from app.control.takers import Takers
from app.control.view import Proposal, View

BLOCK_WIDTHS = ((144, 3), (288, 12))
"""Single slots for twelve hours, then quarter hours, then hours."""


def propose(view: View) -> Proposal:
    present = Takers.present(view)
    takers = whole_stay.with_rivals(view, present) or present
    edges = whole_stay.block_edges(view, takers.end_s.max(), BLOCK_WIDTHS)
    edges_s = whole_stay.edges_s(view, edges)
    hours = takers.hours_in(edges_s)
    risk = np.zeros_like(hours)
    arrival_s = view.cars.arrival_s[present.car]
    risk[: len(present)] = whole_stay.leave_risk(view, arrival_s, present.end_s, edges_s[:-1])
    problem = whole_stay.problem(view, takers, takers.max_kw[:, None] * hours, risk, edges)
    solution = solve(problem, view.site.solve_time_limit_s)

    plan_kw = solution.power_kw[: len(present)]
    # The plan is a mean over the slot; a car that leaves within it has less time.
    power_kw = plan_kw[:, 0] * problem.hours[0] / hours[: len(present), 0]
    return Proposal(
        present.per_car(view, power_kw),
        planned_kw=np.repeat(plan_kw.sum(axis=0), np.diff(edges)),
        start_s=present.per_car(view, whole_stay.first_start_s(plan_kw, edges_s), np.nan),
        cap_kw=solution.peak_kw - view.building_kw[0],
    )
