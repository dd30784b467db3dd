"""Full power immediately; under a limit, the car that can least wait goes first."""

import numpy as np

from app.control.limits.sharing import fill
from app.control.planning.proposal import Proposal
from app.control.planning.situation import Situation


def propose(situation: Situation) -> Proposal:
    limits = situation.limits
    want_kw = limits.round_up(situation.max_usable_kw)
    power_kw = fill(
        limits, np.zeros_like(want_kw), want_kw, situation.by_laxity, limits.headroom[:, 0]
    )
    return Proposal(power_kw, minds_prices=False)
