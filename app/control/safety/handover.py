"""Chargers that may not have their latest setpoint: fallbacks, silence, and handover.

Handover passes power from one charger to another: a raise waits until the cut that frees its power
has been fetched. A charger is silent once its setpoint is about to expire unrenewed.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec import structs

from app.control.limits.limits import Limits, less_until_departure
from app.control.limits.sharing import evenly, fill
from app.control.safety.connectors import Connectors
from app.control.state.cars import Cars
from app.control.state.fetched import Fetched
from app.model.arrays import Bools, Floats, Ints, any_of
from app.model.cached import cached_property
from app.model.events import Poll
from app.model.results import Reason
from app.model.slots import SLOT_S, slot_of

TOLERANCE_KW = 1e-3


class Offer(NamedTuple):
    """What goes out to the chargers."""

    power_kw: Floats
    fallback_kw: Floats
    is_extended: Bools
    reason: Ints
    shares_kw: dict[str, float]
    """Each connector's fallback."""


class Handover:
    """What the chargers may still be doing, at the moment of one decision."""

    def __init__(
        self,
        limits: Limits,
        cars: Cars,
        polls: Mapping[str, Poll],
        connectors: Connectors | None,
        now_s: float,
    ) -> None:
        self._limits, self._cars, self._now_s = limits, cars, now_s
        self._any_polls, self._connectors = bool(polls), connectors
        self._fetched = Fetched.by(cars.charger_id, polls)
        self.is_silent = self._fetched.silent((slot_of(now_s) + 1) * SLOT_S)

    @cached_property
    def _silent_kw(self) -> Floats:
        return np.where(self.is_silent, self._fetched.worst_kw(self._now_s), 0.0)

    @property
    def uncontrolled_kwh(self) -> Floats:
        """What a silent charger's car gains from its fallback before it leaves."""
        if not any_of(self.is_silent):
            return np.zeros(len(self.is_silent))
        stay_h = np.maximum(self._cars.asked.departure_s - self._now_s, 0) / 3600
        return np.where(self.is_silent, self._fetched.fallback_kw, 0) * stay_h

    def limits_less_silent(self) -> Limits:
        """Return the limits for the other chargers. A silent one is a load until its car leaves."""
        limits, is_silent, now_s = self._limits, self.is_silent, self._now_s
        if self._connectors and any_of(self._connectors.silent_load):
            headroom = np.maximum(limits.headroom - self._connectors.silent_load[:, None], 0)
            limits = structs.replace(limits, headroom=headroom)
        if not any_of(is_silent):
            return limits
        headroom = less_until_departure(
            limits.headroom, limits.draw * self._silent_kw, self._cars, now_s
        )
        return structs.replace(limits, headroom=headroom, max_kw=limits.max_kw * ~is_silent)

    @property
    def set_aside(self) -> Floats:
        """Per row: the load of the chargers that are silent, and of sessions that have ended."""
        load: Floats = self._limits.draw @ self._silent_kw
        return (
            load + self._connectors.silent_load + self._connectors.ended_load
            if self._connectors
            else load
        )

    def offer(self, target_kw: Floats, reason: Ints, order: Ints) -> Offer:
        """Return as much of the targets as is free already, and a fallback for each car."""
        cars = self._cars
        wants_power = (cars.remaining_kwh > 0) | (cars.answered.discharge_kw > 0)
        if self._connectors:
            fallback_kw, shares_kw = self._with_connectors(self._connectors, wants_power, order)
        else:
            fallback_kw, shares_kw = self._fallbacks_kw(wants_power, order), {}
        offer = Offer(target_kw, fallback_kw, np.zeros(len(cars), bool), reason, shares_kw)
        if self._any_polls:
            offer = self._as_fetched(offer, order)
        if any_of(self._cars.response.disobedient_kw):
            offer = self._with_disobedient(offer)
        return offer

    @cached_property
    def _widest_limits(self) -> Limits:
        """The limits with each car's maximum raised to the most that it may be offered."""
        limits = self._limits
        return structs.replace(limits, max_kw=np.maximum(limits.max_kw, limits.spare_kw))

    def _fallbacks_kw(self, wants_power: Bools, order: Ints) -> Floats:
        """Split the headroom that is safe with no controller evenly, after each car's minimum."""
        limits, headroom = self._limits, self._limits.safe_headroom
        target_kw = evenly(limits, 0 * limits.max_kw, limits.max_kw * wants_power, order, headroom)
        if not self._any_polls:
            return target_kw
        fetched_kw, offered_kw = self._fetched.fallback_kw, self._cars.answered.fallback_kw
        return _release(self._widest_limits, target_kw, fetched_kw, offered_kw, order, headroom)

    def _with_connectors(
        self, connectors: Connectors, wants_power: Bools, order: Ints
    ) -> tuple[Floats, dict[str, float]]:
        """Return the cars' fallbacks and the connectors', split as in `_fallbacks_kw`.

        Each connector takes the place of its car. A silent connector keeps what it has.
        """
        count, headroom = len(order), self._limits.safe_headroom
        limits = connectors.appended_to(self._limits)
        has_no_connector = ~np.isin(np.arange(count), connectors.car)
        order = np.append(order, count + connectors.order(wants_power))
        fetched_kw = np.append(
            self._fetched.fallback_kw * has_no_connector, connectors.fetched.fallback_kw
        )
        offered_kw = np.append(
            self._cars.answered.fallback_kw * has_no_connector, connectors.offered_kw
        )
        is_fixed = np.append(np.zeros(count, bool), connectors.is_silent)
        want_kw = limits.max_kw * np.append(wants_power & has_no_connector, ~connectors.is_silent)
        left = np.maximum(headroom - limits.draw @ np.where(is_fixed, fetched_kw, 0), 0)
        target_kw = limits.round_down(evenly(limits, 0 * want_kw, want_kw, order, left))
        target_kw[is_fixed] = np.minimum(fetched_kw, offered_kw)[is_fixed]
        released_kw = _release(limits, target_kw, fetched_kw, offered_kw, order, headroom)

        fallback_kw, shares_kw = released_kw[:count], released_kw[count:]
        fallback_kw[connectors.car[connectors.car >= 0]] = shares_kw[connectors.car >= 0]
        # A car that has stopped drawing may start again.
        is_full = (self._cars.response.takes_kw == 0) & ~has_no_connector
        max_kw = np.where(
            is_full, self._limits.trickle_kw, self._widest_limits.max_kw * wants_power
        )
        fallback_kw = self._widest_limits.round_down(np.minimum(fallback_kw, max_kw))
        return fallback_kw, dict(zip(connectors.names, shares_kw.round(6).tolist(), strict=True))

    def _as_fetched(self, target: Offer, order: Ints) -> Offer:
        """Hold back each raise until the cuts that free its power have been fetched."""
        limits, fetched, offered_kw = (
            self._widest_limits,
            self._fetched,
            self._cars.answered.power_kw,
        )
        # A silent charger that reconnects may keep what is set aside for it, and no more.
        kept_kw, headroom = self._silent_kw, limits.headroom[:, 0]
        if connectors := self._connectors:
            is_on_connector = np.isin(np.arange(len(order)), connectors.car)
            kept_kw = np.where(is_on_connector, np.minimum(kept_kw, offered_kw), kept_kw)
            headroom = headroom - connectors.silent_load - connectors.ended_load
        target_kw = np.where(self.is_silent, limits.round_down(kept_kw), target.power_kw)
        held_kw = np.where(self.is_silent, self._silent_kw, fetched.power_kw)
        power_kw = _release(limits, target_kw, held_kw, offered_kw, order, headroom)
        is_held = (power_kw < target_kw - TOLERANCE_KW) & (self._cars.response.takes_kw > 0)
        is_held &= ~self._cars.condition.is_unreachable
        reason = np.where(is_held, Reason.HANDOVER, target.reason)
        # Another charger may fetch in the next slot and then go silent too. A fallback that is a
        # raise must not begin before that one's setpoint has expired, so it begins a slot later.
        is_polling = ~np.isnan(fetched.power_kw)
        is_extended = (
            is_polling & (target.fallback_kw > power_kw + TOLERANCE_KW) & bool(limits.rows)
        )
        reason = np.where(self.is_silent, Reason.CHARGER_SILENT, reason)
        return target._replace(power_kw=power_kw, is_extended=is_extended, reason=reason)

    def _with_disobedient(self, offer: Offer) -> Offer:
        """Let a disobedient charger keep its setpoint, unless its limit is full.

        Its draw is counted already.
        """
        limits, response = self._limits, self._cars.response
        has_headroom = ~((limits.draw > 0) & (limits.headroom[:, :1] <= 0)).any(axis=0)
        keeps = (response.disobedient_kw > 0) & has_headroom & (self._cars.remaining_kwh > 0)
        kept_kw = np.minimum(self._cars.answered.power_kw, response.disobedient_offer_kw) * keeps
        disobeys = (response.uncontrolled_kw > 0) & ~self.is_silent
        return offer._replace(
            power_kw=np.maximum(offer.power_kw, kept_kw),
            reason=np.where(disobeys, Reason.CHARGER_DISOBEYS, offer.reason),
        )


def _release(
    limits: Limits,
    target_kw: Floats,
    fetched_kw: Floats,
    offered_kw: Floats,
    order: Ints,
    headroom: Floats,
) -> Floats:
    """Return the power to offer now: all cuts, and raises into headroom that is surely unused.

    A polling charger may be on what it last fetched, or be fetching what is on offer just now.
    """
    exposed_kw = np.where(
        np.isnan(fetched_kw), np.minimum(offered_kw, target_kw), np.maximum(fetched_kw, offered_kw)
    )
    return limits.round_down(
        np.minimum(fill(limits, exposed_kw, target_kw, order, headroom), target_kw)
    )
