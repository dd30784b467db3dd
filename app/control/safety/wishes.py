"""What the policy and the drivers would like, and how much of it the limits allow."""

import numpy as np
from msgspec import structs

from app.control.limits.limits import Limits
from app.control.limits.sharing import evenly, fill, is_crowded_out
from app.control.planning.situation import Proposal, Situation
from app.control.safety import taper
from app.control.state.cars import IDLE_KW
from app.model.arrays import Bools, Floats
from app.model.cached import cached_property
from app.model.slots import SLOT_S

PROBE_EVERY_SLOTS = 6
"""How often a full car is offered power even when others want it."""
TRIAL_SLOWNESS = 1.4
"""A car may need this many times as long as its stated power says, or one time for each phase."""
TRIAL_KWH = 4
"""A trial ends with the first sample, or else here."""
TURN_KWH = 3
"""Where not all can have their minimum, a car gives way to one that has had this much less."""


class Wishes:
    def __init__(
        self, situation: Situation, proposal: Proposal, owed_kwh: Floats, due_kw: Floats
    ) -> None:
        """`due_kw` is what each car needs now to meet its deadline with a margin."""
        self._situation, self._proposal, self._due_kw = situation, proposal, due_kw
        self._owed_kwh = owed_kwh
        self._cars, self._limits = situation.cars, situation.limits

    def granted_kw(self, floor_kw: Floats) -> Floats:
        """From `floor_kw` up, each wish in order of precedence, while there is room."""
        usable_kw, is_overdue = self._usable_kw, self._situation.is_overdue
        power_kw = self._grant_promised(floor_kw)
        power_kw = self._grant(power_kw, np.minimum(self._due_kw, usable_kw) * ~is_overdue)
        power_kw = self._grant(power_kw, self._keep_awake_kw)
        power_kw = self._grant(power_kw, usable_kw * self._cars.asked.charge_now)
        power_kw = self._grant(power_kw, self.first_kw)
        if self._situation.slot % PROBE_EVERY_SLOTS == 0:
            power_kw = self._grant(power_kw, self._probe_kw)
        settled_kw = power_kw
        power_kw = self._grant(power_kw, usable_kw * (self._situation.is_unknown & ~self.rests))
        power_kw = self._grant_proposal(power_kw)
        power_kw = self._grant(power_kw, self._trial_kw)
        if self._situation.is_short_of_room:  # the charge comes before the bill
            power_kw = self._grant(power_kw, usable_kw * ~self.rests)
        power_kw = self._grant(power_kw, usable_kw * is_overdue)
        power_kw = self._even_out(settled_kw, power_kw)
        power_kw = self._grant(power_kw, self._probe_kw)
        power_kw = self._grant(power_kw, usable_kw * self._cars.was_full)
        return self._grant_spare(power_kw)

    def wanted_kw(self, granted_kw: Floats) -> Floats:
        """Return all that is of use to the cars that charge, or would if there were headroom."""
        situation, asked = self._situation, self._cars.asked
        would_start = (self.proposed_kw > 0) | situation.is_unknown | situation.is_short_of_room
        would_start |= asked.charge_now | situation.is_overdue | (self._due_kw > 0)
        return self._usable_kw * ((granted_kw > 0) | would_start & ~self.rests)

    def _grant(self, power_kw: Floats, want_kw: Floats) -> Floats:
        if not np.count_nonzero(want_kw):
            return power_kw
        order = self._situation.by_laxity
        return fill(self._limits, power_kw, want_kw, order, self._limits.room[:, 0])

    def _grant_promised(self, power_kw: Floats) -> Floats:
        situation = self._situation
        if not (situation.is_short_of_room and situation.may_be_metered.any()):
            return power_kw
        want_kw, order = taper.promised_first(situation, self._owed_kwh)
        want_kw = np.minimum(want_kw, self._usable_kw) * ~situation.is_overdue
        return fill(self._limits, power_kw, want_kw, order, self._limits.room[:, 0])

    def _grant_proposal(self, power_kw: Floats) -> Floats:
        """Of all wishes, only the policy's own stays under its cap on the total."""
        limits, room = self._limits, self._limits.room[:, 0]
        if self._proposal.cap_kw < np.inf:
            limits = structs.replace(limits, draw=np.vstack([limits.draw, np.ones(len(power_kw))]))
            room = np.append(room, self._proposal.cap_kw + 1e-6)
        want_kw = self.proposed_kw * ~self.rests
        return fill(limits, power_kw, want_kw, self._situation.by_laxity, room)

    def _even_out(self, settled_kw: Floats, power_kw: Floats) -> Floats:
        """Where room is scarce, cars of unknown need pool what they got beyond `settled_kw`."""
        cars, limits, room = self._cars, self._limits, self._limits.room[:, 0]
        if cars.asked.is_capped.all() or not limits.rows:
            return power_kw
        shares = ~cars.asked.is_capped & ~cars.was_full & (self._usable_kw > 0) & ~self.rests
        shares &= is_crowded_out(limits, power_kw)
        # As of the slot's start, so that turns change with the tick and not with each revision.
        turn_kwh = cars.done.slot_start_kwh - TURN_KWH * (cars.done.held_kw > IDLE_KW)
        order = turn_kwh.argsort(kind="stable")
        power_kw = np.where(shares, settled_kw, power_kw)
        for priority in np.unique(cars.asked.priority[shares])[::-1]:
            want_kw = self._usable_kw * (shares & (cars.asked.priority == priority))
            power_kw = evenly(limits, power_kw, want_kw, order, room)
            power_kw = fill(limits, power_kw, want_kw, order, room)  # what whole steps left over
        return power_kw

    def _grant_spare(self, power_kw: Floats) -> Floats:
        """A slow car that has all it seems to take gets what nobody wants: it may take more."""
        limits = self._limits
        if not (limits.spare_kw > limits.max_kw).any():
            return power_kw
        is_maxed = (power_kw >= limits.max_kw - 1e-6) & (power_kw > 0)
        lifts = is_maxed & (limits.spare_kw > limits.max_kw) & (self._cars.response.takes_kw > 0)
        if not lifts.any():
            return power_kw
        wider = structs.replace(limits, max_kw=limits.spare_kw)
        want_kw = limits.spare_kw * lifts
        lifted_kw = fill(wider, power_kw, want_kw, self._situation.by_laxity, limits.room[:, 0])
        # The same part offer again would never show whether the car follows it.
        response = self._cars.response
        is_repeat = np.isclose(lifted_kw, response.last_offer_kw, rtol=0.03)
        shows_nothing = is_repeat & (response.best_share == 0) & (lifted_kw < want_kw - 1e-6)
        return np.where(shows_nothing, power_kw, lifted_kw)

    @cached_property
    def proposed_kw(self) -> Floats:
        """The policy's proposal, at the nearest power that each charger can apply."""
        power_kw = np.where(self._proposal.power_kw > 1e-5, self._proposal.power_kw, 0.0)
        if self._limits.is_stepped:
            finishes = power_kw >= self._situation.most_kw - 1e-6
            power_kw = _nearest_kw(self._limits, power_kw, always_up=finishes)
        return np.minimum(power_kw, self._usable_kw)

    @cached_property
    def rests(self) -> Bools:
        """Cars that were paused less than the minimum off time ago."""
        done = self._cars.done
        if not self._situation.site.min_off_minutes:
            return np.zeros(len(done), bool)
        was_paused = (done.held_kw <= IDLE_KW) & (done.last_draw_s > 0)
        return was_paused & (self._since_switch_minutes < self._situation.site.min_off_minutes)

    @cached_property
    def stays_on(self) -> Bools:
        """Running cars that are to be throttled, not paused."""
        site, cars, limits = self._situation.site, self._cars, self._limits
        barred: Bools = cars.asked.never_pause | (self._since_switch_minutes < site.min_on_minutes)
        if site.max_pauses is not None:
            barred |= cars.done.pauses >= site.max_pauses
        if limits.is_stepped:  # to make room, throttle before pausing
            barred |= (
                cars.asked.is_capped
                & (limits.min_kw > 0)
                & is_crowded_out(limits, self.proposed_kw)
            )
        return barred & (cars.done.held_kw > IDLE_KW)

    @cached_property
    def _since_switch_minutes(self) -> Floats:
        return (self._situation.now_s - self._cars.done.switched_s) / 60

    @cached_property
    def _usable_kw(self) -> Floats:
        energy_kwh = self._situation.remaining_kwh * self._situation.stretch
        return self._limits.round_up(energy_kwh / self._situation.now_h)

    @cached_property
    def first_kw(self) -> Floats:
        energy_kwh = self._situation.first_kwh
        if not energy_kwh.any():
            return energy_kwh
        return np.minimum(
            self._limits.round_up(energy_kwh / self._situation.now_h), self._usable_kw
        )

    @cached_property
    def _keep_awake_kw(self) -> Floats:
        if not self.stays_on.any():
            return np.zeros(len(self._cars))
        return np.minimum(self._limits.trickle_kw, self._usable_kw) * self.stays_on

    @cached_property
    def _probe_kw(self) -> Floats:
        """A full car is offered a little, to show when it draws again."""
        is_full = self._cars.response.takes_kw == 0
        return self._limits.trickle_kw * is_full if is_full.any() else np.zeros(len(is_full))

    @cached_property
    def _trial_kw(self) -> Floats:
        """A metered car is tried while it could still finish if it proved slow.

        One whose power nobody stated is tried as it comes.
        """
        situation, cars = self._situation, self._cars
        is_new = (cars.asked.arrival_s > situation.now_s - SLOT_S) & ~cars.asked.knows_power
        is_untried = (
            (cars.is_metered | is_new)
            & (cars.response.highest_kw == 0)
            & (cars.done.delivered_kwh < TRIAL_KWH)
        )
        if not is_untried.any():
            return np.zeros(len(cars))
        slowness = np.maximum(self._limits.legs, TRIAL_SLOWNESS)
        latest_s = cars.asked.departure_s - slowness * situation.charge_s - 2 * SLOT_S
        is_due = (latest_s < situation.now_s + SLOT_S) | ~cars.asked.knows_power
        is_due &= is_untried & (situation.need_kwh > 0)
        return np.where(is_due, self._usable_kw, 0.0)


def _nearest_kw(limits: Limits, power_kw: Floats, always_up: Bools) -> Floats:
    down_kw, up_kw = limits.round_down(power_kw), limits.round_up(power_kw)
    return np.where(always_up | (up_kw - power_kw <= power_kw - down_kw), up_kw, down_kw)
