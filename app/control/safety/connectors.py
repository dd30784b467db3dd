"""Connectors that keep a fallback while empty, for a car that plugs in while they are offline.

Each connector has a part of the headroom that is safe with no controller. The car that is there
falls back to it, and so does the next one. The parts suit any car, so they seldom change.
"""

from collections.abc import Mapping

import numpy as np
from msgspec import structs

from app.control.limits.limits import Limits
from app.control.limits.wiring import wiring_of
from app.control.state.checkpoint import VALID_PAST_SLOT_S, Checkpoint
from app.control.state.fetched import Fetched
from app.model.arrays import Bools, Floats, Ints
from app.model.events import ConnectorRating, Poll
from app.model.site.settings import Site
from app.model.slots import SLOT_S, slot_of

HOLD_S = 2 * SLOT_S + VALID_PAST_SLOT_S
"""A car that plugs in unreported gets nothing for this long. By then its connector has been found
silent, or every setpoint that was made without knowing of the car has expired.
"""


class Connectors:
    """The site's connectors at one decision, with or without a car. Arrays follow `names`."""

    def __init__(
        self,
        site: Site,
        checkpoint: Checkpoint,
        connectors: Mapping[str, ConnectorRating],
        polls: Mapping[str, Poll],
    ) -> None:
        cars, now_s, wiring = checkpoint.cars, checkpoint.now_s, wiring_of(site)
        self.names = list(connectors)
        row_of = {name: row for row, name in enumerate(cars.charger_id)}
        self.car: Ints = np.array([row_of.get(name, -1) for name in connectors], int)
        """The row of each connector's car, or -1."""
        self.offered_kw = np.array([checkpoint.shares_kw.get(name, 0.0) for name in connectors])
        self.fetched = Fetched.by(self.names, polls)
        self.is_silent = self.fetched.silent((slot_of(now_s) + 1) * SLOT_S)

        kinds = wiring.kinds(self.names)
        self.draw: Floats = wiring.draw[:, kinds]
        declared_kw = wiring.min_kw[kinds], wiring.max_kw[kinds], wiring.step_kw[kinds]
        assumed_kw = np.array([(r.min_kw, r.max_kw, r.kw_per_a) for r in connectors.values()]).T
        self._sizes_kw = np.where(kinds < 0, assumed_kw, declared_kw)

        is_empty = self.car < 0
        self.silent_load: Floats = self.draw @ (
            self.fetched.worst_kw(now_s) * (is_empty & self.is_silent)
        )
        """Per row: what cars that plugged in unreported may be drawing."""
        self.ended_load: Floats = self.draw @ (self.fetched.power_kw * (is_empty & ~self.is_silent))
        """Per row: setpoints of sessions that have ended, until the charger confirms that."""

    def appended_to(self, cars: Limits) -> Limits:
        """Return the cars' limits with a further column for each connector."""
        min_kw, max_kw, step_kw = self._sizes_kw
        return structs.replace(
            cars,
            draw=np.hstack([cars.draw, self.draw]),
            min_kw=np.append(cars.min_kw, min_kw),
            max_kw=np.append(cars.max_kw, max_kw),
            step_kw=np.append(cars.step_kw, step_kw),
            is_stepped=True,
        )

    def order(self, wants_power: Bools) -> Ints:
        """Rank the connectors for a fallback: those whose car wants power, then those with one."""
        is_wanted = np.append(wants_power, False)[self.car]
        return np.lexsort((self.offered_kw == 0, ~is_wanted))
