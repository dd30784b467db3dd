"""Chargers that have not heard the news: fallbacks, silence, and passing power between them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec import structs

from app.control.limits.limits import Limits, less_until_departure
from app.control.limits.sharing import evenly, fill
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
    outlasts: Bools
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
        room = less_until_departure(limits.room, limits.draw * self._silent_kw, self._cars, now_s)
        return structs.replace(limits, room=room, max_kw=limits.max_kw * ~is_silent)

    def offer(self, target_kw: Floats, reason: Ints, order: Ints) -> Offer:
        """As much of the targets as is free already, and a fallback for each car."""
        fallback_kw = _fallbacks_kw(self._limits, self._cars.remaining_kwh > 0, order)
        offer = Offer(target_kw, fallback_kw, np.zeros(len(target_kw), bool), reason)
        if self._any_polls:
            offer = self._as_fetched(offer, order)
        if self._cars.response.defiant_kw.any():
            offer = self._with_defiant(offer)
        return offer

    def _as_fetched(self, target: Offer, order: Ints) -> Offer:
        limits, fetched, answered = self._limits, self._fetched, self._cars.answered
        limits = structs.replace(limits, max_kw=np.maximum(limits.max_kw, limits.spare_kw))
        # A silent charger that wakes may keep what is set aside for it, and no more.
        target_kw = np.where(self.is_silent, limits.round_down(self._silent_kw), target.power_kw)
        held_kw = np.where(self.is_silent, self._silent_kw, fetched.power_kw)
        power_kw = _release(limits, target_kw, held_kw, answered.power_kw, order, limits.room[:, 0])
        fallback_kw = _release(
            limits,
            target.fallback_kw,
            fetched.fallback_kw,
            answered.fallback_kw,
            order,
            limits.blind_room,
        )
        reason = np.where(power_kw < target_kw - 1e-3, Reason.HANDOVER, target.reason)
        # Another charger may fetch in the next slot and then lose touch too. A fallback that is a
        # raise must not begin before that one's setpoint has expired, so it begins a slot later.
        is_polling = ~np.isnan(fetched.power_kw)
        outlasts = is_polling & (fallback_kw > power_kw + 1e-3) & bool(limits.rows)
        reason = np.where(self.is_silent, Reason.CHARGER_SILENT, reason)
        return Offer(power_kw, fallback_kw, outlasts, reason)

    def _with_defiant(self, offer: Offer) -> Offer:
        """Its draw is counted already, so it keeps its setpoint unless its limit is full."""
        limits, response = self._limits, self._cars.response
        has_room = ~((limits.draw > 0) & (limits.room[:, :1] <= 0)).any(axis=0)
        keeps = (response.defiant_kw > 0) & has_room & (self._cars.remaining_kwh > 0)
        kept_kw = np.minimum(self._cars.answered.power_kw, response.defiant_offer_kw) * keeps
        is_named = (response.coasting_kw > 0) & ~self.is_silent
        return offer._replace(
            power_kw=np.maximum(offer.power_kw, kept_kw),
            reason=np.where(is_named, Reason.CHARGER_DISOBEYS, offer.reason),
        )


def _fallbacks_kw(limits: Limits, wants_power: Bools, order: Ints) -> Floats:
    """Equal shares of the room that is safe with no controller, after each car's minimum."""
    none_kw = np.zeros(len(wants_power))
    return evenly(limits, none_kw, limits.max_kw * wants_power, order, limits.blind_room)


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
