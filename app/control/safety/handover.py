"""Chargers that have not heard the news: fallbacks, silence, and passing power between them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec import structs

from app.control.limits.limits import Limits
from app.control.limits.sharing import fill, level
from app.control.state.cars import Cars
from app.control.state.fetched import Fetched
from app.model.arrays import Bools, Floats, Ints
from app.model.events import Poll
from app.model.results import Reason
from app.model.slots import SLOT_S, slot_of


class Offer(NamedTuple):
    """What goes out to the chargers."""

    power_kw: Floats
    fallback_kw: Floats
    reason: Ints


class Handover:
    """What the chargers may still be doing, at the moment of one decision."""

    def __init__(self, limits: Limits, cars: Cars, polls: Mapping[str, Poll], now_s: float) -> None:
        self._limits, self._cars, self._now_s = limits, cars, now_s
        self._any_polls = bool(polls)
        self._fetched = Fetched.by(cars, polls)
        self.is_silent = self._fetched.silent((slot_of(now_s) + 1) * SLOT_S)
        self._silent_kw = np.where(self.is_silent, self._fetched.worst_kw(now_s), 0.0)

    @property
    def coasting_kwh(self) -> Floats:
        """What a silent charger's car gains from its fallback before it leaves."""
        stay_h = np.maximum(self._cars.asked.departure_s - self._now_s, 0) / 3600
        return np.where(self.is_silent, self._fetched.fallback_kw, 0) * stay_h

    def beside_silent(self) -> Limits:
        """The limits for the chargers that listen. A silent one is a load until its car leaves."""
        limits, is_silent, now_s = self._limits, self.is_silent, self._now_s
        if not is_silent.any():
            return limits
        starts_s = (slot_of(now_s) + np.arange(limits.room.shape[1])) * SLOT_S
        is_there = starts_s < np.maximum(self._cars.asked.departure_s[is_silent, None], now_s + 1)
        room = limits.room - (limits.draw * self._silent_kw)[:, is_silent] @ is_there
        return structs.replace(limits, room=np.maximum(room, 0), max_kw=limits.max_kw * ~is_silent)

    def offer(self, target_kw: Floats, reason: Ints, order: Ints) -> Offer:
        """As much of the targets as is free already, and a fallback for each car."""
        limits, fetched, answered = self._limits, self._fetched, self._cars.answered
        fallback_kw = _fallbacks_kw(limits, self._cars.remaining_kwh > 0, order)
        if not self._any_polls:
            return Offer(target_kw, fallback_kw, reason)

        # A silent charger that wakes may keep what is set aside for it, and no more.
        target_kw = np.where(self.is_silent, limits.round_down(self._silent_kw), target_kw)
        held_kw = np.where(self.is_silent, self._silent_kw, fetched.power_kw)
        power_kw = _release(limits, target_kw, held_kw, answered.power_kw, order, limits.room[:, 0])
        fallback_kw = _release(
            limits, fallback_kw, fetched.fallback_kw, answered.fallback_kw, order, limits.blind_room
        )
        reason = np.where(power_kw < target_kw - 1e-3, Reason.HANDOVER, reason)
        return Offer(power_kw, fallback_kw, np.where(self.is_silent, Reason.CHARGER_SILENT, reason))


def _fallbacks_kw(limits: Limits, wants_power: Bools, order: Ints) -> Floats:
    """Equal shares of the room that is safe with no controller, after each car's minimum."""
    most_kw, room = limits.max_kw * wants_power, limits.blind_room
    if (limits.draw @ most_kw <= room).all():
        return most_kw
    least_kw = fill(limits, np.zeros(len(most_kw)), limits.min_kw * wants_power, order, room)
    more_kw = np.where(least_kw >= limits.min_kw, most_kw - least_kw, 0)
    left = np.maximum(room - limits.draw @ least_kw, 0)
    return limits.round_down(
        least_kw + level(limits.draw, -least_kw, np.ones(len(more_kw)), more_kw, left)
    )


def _release(
    limits: Limits,
    target_kw: Floats,
    fetched_kw: Floats,
    offered_kw: Floats,
    order: Ints,
    room: Floats,
) -> Floats:
    """Cuts go out at once; raises only into room that no charger may still be using.

    A polling charger may be on what it last fetched, or be fetching what is on offer just now.
    """
    exposed_kw = np.where(
        np.isnan(fetched_kw), np.minimum(offered_kw, target_kw), np.maximum(fetched_kw, offered_kw)
    )
    return limits.round_down(
        np.minimum(fill(limits, exposed_kw, target_kw, order, room), target_kw)
    )
