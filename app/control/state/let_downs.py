"""The virtual queue that holds a site to its allowed share of let-down drivers.

It grows with each silent driver who is let down, drains by the allowed share with every visit,
and sets the caution. So over time the share is held, whatever the estimates get wrong.
"""

import numpy as np
from msgspec import Struct

from app.control.state.cars import ENERGY_QUANTILES, Cars
from app.model.arrays import Bools, Floats
from app.model.site.settings import Site

MUCH_KWH, SOME_KWH = 5, 2
"""A car is let down if it lacks much of what plain load balancing would have given it, or some
that is more than it got."""
FIRST_LENGTH, MOST_LENGTH = 3.0, 12.0
"""A new site starts careful. A run of bad luck is not paid off for years."""
LEAST_CAUTION = 0.4
"""For a car that lacks too little to be let down."""
CAUTION_PER_LET_DOWN = 0.45


def is_let_down(got_kwh: Floats, lacks_kwh: Floats) -> Bools:
    return (lacks_kwh > MUCH_KWH) | (lacks_kwh > np.maximum(got_kwh, SOME_KWH))


class LetDowns(Struct, frozen=True):
    length: float = FIRST_LENGTH
    count: float = 0
    """Each car counts by its chance, since one that leaves early does not show its need."""
    visits: int = 0

    def after(self, site: Site, gone: Cars) -> "LetDowns":
        is_silent = ~gone.asked.has_departure
        got_kwh = gone.done.delivered_kwh[:, None]
        lacks_kwh = np.minimum(
            gone.expected.kwh_left(gone.done.delivered_kwh, ENERGY_QUANTILES),
            np.minimum(gone.done.plain_kwh[:, None] - got_kwh, gone.remaining_kwh[:, None]),
        )
        # A car that we held back is let down; one that refused power, or had no charger, is not.
        was_held = is_silent & (gone.response.takes_kw > 0) & ~gone.condition.is_unreachable
        count = float(is_let_down(got_kwh, lacks_kwh).mean(axis=1) @ was_held)
        visits = int(is_silent.sum())
        change = count - visits * (site.let_down_share or 0) if site.sets_own_caution else 0
        length = min(max(self.length + change, 0), MOST_LENGTH)
        return LetDowns(length, self.count + count, self.visits + visits)

    def caution(self, site: Site, got_kwh: Floats, lacks_kwh: Floats) -> Floats:
        """Return each silent car's. `lacks_kwh` has a row of equally likely needs for each.

        A large shortfall costs more than in proportion, and a small one less.
        """
        if not site.sets_own_caution:
            return np.full(len(got_kwh), site.caution)
        risk: Floats = is_let_down(got_kwh[:, None], lacks_kwh).mean(axis=1)
        return LEAST_CAUTION + CAUTION_PER_LET_DOWN * self.length * risk
