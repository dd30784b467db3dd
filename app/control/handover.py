"""Chargers that have not heard the news: fallbacks, silence, and passing power between them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from app.control.cars import Cars
from app.control.sharing import fill, level
from app.control.wiring import Grid
from app.model.arrays import Bools, Floats, Ints
from app.model.events import Poll


class Fetched(NamedTuple):
    """What each car's charger last fetched under its own id; NaN if it does not poll that way."""

    power_kw: Floats
    fallback_kw: Floats
    valid_until_s: Floats

    @classmethod
    def by(cls, cars: Cars, polls: Mapping[str, Poll]) -> "Fetched":
        table = np.full((3, len(cars)), np.nan)
        for car, name in enumerate(cars.charger_id if polls else ()):
            if poll := polls.get(name):
                table[:, car] = poll.power_kw, poll.fallback_kw, poll.valid_until_s
        return cls(*table)

    def silent(self, slot_end_s: float) -> Bools:
        """Chargers whose setpoint runs out before the next tick."""
        return self.valid_until_s < slot_end_s

    def worst_kw(self, now_s: float) -> Floats:
        """The most that a silent charger may draw from now on."""
        return np.maximum(np.where(self.valid_until_s > now_s, self.power_kw, 0), self.fallback_kw)


def fallbacks_kw(grid: Grid, wants_power: Bools, order: Ints) -> Floats:
    """Equal shares of the room that is safe with no controller, after each car's minimum."""
    most_kw, room = grid.max_kw * wants_power, grid.blind_room
    if (grid.draw @ most_kw <= room).all():
        return most_kw
    least_kw = fill(grid, np.zeros(len(most_kw)), grid.min_kw * wants_power, order, room)
    more_kw = np.where(least_kw >= grid.min_kw, most_kw - least_kw, 0)
    left = np.maximum(room - grid.draw @ least_kw, 0)
    return grid.round_down(
        least_kw + level(grid.draw, -least_kw, np.ones(len(more_kw)), more_kw, left)
    )


def release(
    grid: Grid, target_kw: Floats, fetched_kw: Floats, offered_kw: Floats, order: Ints, room: Floats
) -> Floats:
    """Cuts go out at once; raises only into room that no charger may still be using.

    A polling charger may be on what it last fetched, or be fetching what is on offer just now.
    """
    exposed_kw = np.where(
        np.isnan(fetched_kw), np.minimum(offered_kw, target_kw), np.maximum(fetched_kw, offered_kw)
    )
    return grid.round_down(np.minimum(fill(grid, exposed_kw, target_kw, order, room), target_kw))
