"""P5 and P5′: minimise Σ (V_g π(t) − q_g − z_g) x_g(t) over the window, within the limits."""

import numpy as np

from app.control.planning.solver.highs import SolveError
from app.control.planning.solver.lp import Cells, Problem, solve
from app.model.arrays import Floats
from app.model.slots import SLOT_H

TIE = 1e-5
"""At the threshold itself a group charges: ties are broken early."""


def closed_form(weights: Floats, max_kw: Floats) -> Floats:
    """Without limits the problem separates: full power wherever π < (q + z) / V."""
    return np.where(weights < TIE, max_kw, 0.0)


def plan(
    weights: Floats,
    max_kw: Floats,
    draw: Floats,
    headroom: Floats,
    time_limit_s: float,
) -> tuple[Floats, tuple[str, ...]]:
    """Groups × slots of power for the objective's `weights`, and what is degraded."""
    problem = Problem(
        hours=np.full(max_kw.shape[1], SLOT_H),
        cells=Cells.of(max_kw, weights - TIE),
        draw=draw,
        headroom=headroom,
    )
    try:
        return solve(problem, time_limit_s).power_kw, ()
    except SolveError as error:
        # The safety layer cuts it to the limits.
        return closed_form(weights, max_kw), (str(error),)
