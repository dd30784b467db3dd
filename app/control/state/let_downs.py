"""The virtual queue that holds a site to its allowed share of let-down drivers.

It grows with each driver who stated no departure and is let down, shrinks by the allowed share with
every such visit, and sets the caution. So over time the share is held, whatever the estimates get
wrong.
"""

import numpy as np
from msgspec import Struct

from app.control.state.cars import ENERGY_QUANTILES, Cars
from app.model.arrays import Bools, Floats
from app.model.site.settings import Site

MUCH_KWH, SOME_KWH = 5, 2
"""A car is let down if it got `MUCH_KWH` less than plain load balancing would have given it, or
lacks both more than `SOME_KWH` and more than it got.
"""
FIRST_LENGTH, MAX_LENGTH = 3.0, 12.0
"""The queue starts above zero, so that a new site is cautious. It is capped, so that a run of bad
luck does not keep a site cautious for years.
"""
MIN_CAUTION = 0.4
"""The caution for a car that lacks too little to be let down."""
CAUTION_PER_LET_DOWN = 0.45


def is_let_down(got_kwh: Floats, lacks_kwh: Floats) -> Bools:
    return (lacks_kwh > MUCH_KWH) | (lacks_kwh > np.maximum(got_kwh, SOME_KWH))


class LetDowns(Struct, frozen=True):
    """The queue's length, and the totals of let-downs and visits."""

    length: float = FIRST_LENGTH
    count: float = 0
    """Each car counts by its chance, since one that leaves early does not show its need."""
    visits: int = 0

    def after(self, site: Site, gone: Cars) -> "LetDowns":
        """Return the queue after these cars have left."""
        is_unstated = ~gone.asked.has_departure
        if not is_unstated.any():
            return self
        got_kwh = gone.done.delivered_kwh[:, None]
        lacks_kwh = np.minimum(
            gone.expected.kwh_left(gone.done.delivered_kwh, ENERGY_QUANTILES),
            np.minimum(gone.done.plain_kwh[:, None] - got_kwh, gone.remaining_kwh[:, None]),
        )
        # A car that we held back is let down; one that refused power, or had no charger, is not.
        was_held = is_unstated & (gone.response.takes_kw > 0) & ~gone.condition.is_unreachable
        count = float(is_let_down(got_kwh, lacks_kwh).mean(axis=1) @ was_held)
        visits = int(is_unstated.sum())
        change = count - visits * (site.let_down_share or 0) if site.sets_own_caution else 0
        length = min(max(self.length + change, 0), MAX_LENGTH)
        return LetDowns(length, self.count + count, self.visits + visits)

    def caution(self, site: Site, got_kwh: Floats, lacks_kwh: Floats) -> Floats:
        """Return the caution for each car, if it stated no departure.

        `lacks_kwh` has a row of equally likely needs for each. A large shortfall costs more than in
        proportion, and a small one less.
        """
        if not site.sets_own_caution:
            return np.full(len(got_kwh), site.caution)
        risk: Floats = is_let_down(got_kwh[:, None], lacks_kwh).mean(axis=1)
        return MIN_CAUTION + CAUTION_PER_LET_DOWN * self.length * risk
