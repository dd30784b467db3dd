"""Full power at once; under a limit, least laxity first."""

import numpy as np

from app.control.sharing import fill
from app.control.view import Proposal, View


def propose(view: View) -> Proposal:
    grid = view.grid
    want_kw = grid.round_up(view.most_kw)
    return Proposal(fill(grid, np.zeros_like(want_kw), want_kw, view.by_laxity, grid.room[:, 0]))
