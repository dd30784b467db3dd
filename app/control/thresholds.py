"""Each group's threshold θ: the highest price it must accept now to finish before it leaves."""

import numpy as np
from msgspec import Struct

from app.control import whole_stay
from app.control.groups import Groups
from app.control.lp import solve
from app.control.takers import Takers
from app.control.view import View
from app.model.arrays import Floats

BLOCK_WIDTHS = ((12, 3), (24, 6), (48, 12))


class Tuning(Struct, frozen=True):
    threshold_per_mwh: Floats
    price_per_mwh: Floats
    cap_kw: Floats
    planned_kw: Floats
    start_s: Floats


def tune(view: View, cars: Takers, groups: Groups, backlog_kwh: Floats, window: int) -> Tuning:
    edges = whole_stay.block_edges(view, cars.end_s.max(), BLOCK_WIDTHS)
    edges_s = whole_stay.edges_s(view, edges)
    most_kwh = groups.sum(cars.max_kw[:, None] * cars.hours_in(edges_s))
    first = groups.first
    takers = Takers(
        first,
        cars.start_s[first],
        cars.end_s[first],
        backlog_kwh,
        groups.sum(cars.max_kw),
        groups.draw,
    )
    problem = whole_stay.problem(view, takers, most_kwh, np.zeros_like(most_kwh), edges)
    solution = solve(problem, view.site.solve_time_limit_s)
    return Tuning(
        solution.value_per_mwh,
        view.prices.expected[:window] + whole_stay.EARLY_PER_MWH * np.arange(window),
        np.minimum(solution.peak_kw - view.building_kw[:window], 1e9),
        np.repeat(solution.power_kw.sum(axis=0), np.diff(edges)),
        whole_stay.first_start_s(solution.power_kw, edges_s),
    )
