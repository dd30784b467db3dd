"""What the policy and the drivers would like each car to get. `tiers.py` puts these in order."""

import numpy as np
from msgspec import structs

from app.control.limits.limits import Limits
from app.control.limits.sharing import headroom_kw, is_crowded_out
from app.control.metering.states import WAKE_TRIES
from app.control.planning.proposal import Proposal
from app.control.planning.situation import Situation
from app.control.state.cars import IDLE_KW
from app.control.state.per_car.condition import Stop
from app.model.arrays import Bools, Floats, any_of
from app.model.cached import cached_property
from app.model.slots import HOUR_SLOTS, SLOT_S

CHECK_EVERY_SLOTS = 6
"""How often a car that has stopped is offered power even when others want it."""
MIN_CURRENT_A = 6
WAKE_CURRENTS_A = np.array([8, 13, 16])
"""The current of each try to wake a car, on a charger whose minimum is `MIN_CURRENT_A`."""
WAKE_GAP_S = 30
"""Before each try the car is offered nothing for this long, so that it sees a new start."""
TRIAL_SLOWNESS = 1.4
"""A car may need this many times as long as its stated power says, or one time for each phase."""
TRIAL_KWH = 4
"""A trial ends with the car's first sample, or else after this much energy."""
TRIAL_MARGIN_S = 2 * SLOT_S
OVERDUE_CHECK_S = 3600
"""A stopped car that has had no offer for this long gets one, even if that pauses another car."""
SOLVER_NOISE_KW = 1e-5


class Requests:
    """The power that each car asks for, for each purpose. Each array has one entry per car.

    A *check* is an offer to a car that has stopped, to see whether it draws again. A *trial* is
    full power for a new car, to see how fast it is.
    """

    def __init__(
        self, situation: Situation, proposal: Proposal, owed_kwh: Floats, due_kw: Floats
    ) -> None:
        """Gather the requests. `due_kw` is what each car needs now to finish with a margin."""
        self.situation, self.proposal, self.owed_kwh = situation, proposal, owed_kwh
        self.cars, self.limits = situation.cars, situation.limits
        self.due_kw = np.minimum(due_kw, self.usable_kw) * ~situation.is_overdue
        self.nothing_kw = np.zeros(len(owed_kwh))

    @cached_property
    def usable_kw(self) -> Floats:
        """The most power that each car can use in the present slot."""
        energy_kwh = self.situation.remaining_kwh * self.situation.offered_per_kwh
        return self.limits.round_up(energy_kwh / self.situation.now_h)

    def wanted_kw(self, granted_kw: Floats) -> Floats:
        """Return the usable power of the cars that charge, or would if there were headroom."""
        situation, asked = self.situation, self.cars.asked
        would_start = (self.proposed_kw > 0) | situation.is_unknown | situation.is_short_of_headroom
        would_start |= asked.charge_now | situation.is_overdue | (self.due_kw > 0)
        would_start |= self.first_kw > 0
        wanted_kw = self.usable_kw * ((granted_kw > 0) | would_start & ~self.must_stay_off)
        return np.where(situation.waits_for_sun, granted_kw, wanted_kw)

    @cached_property
    def proposed_kw(self) -> Floats:
        """The policy's proposal, at the nearest power that each charger can apply."""
        power_kw = np.where(self.proposal.power_kw > SOLVER_NOISE_KW, self.proposal.power_kw, 0.0)
        if self.limits.is_stepped:
            finishes = power_kw >= self.situation.max_usable_kw - 1e-6
            power_kw = _nearest_kw(self.limits, power_kw, always_up=finishes)
        return np.minimum(power_kw, self.usable_kw)

    @cached_property
    def solar_kw(self) -> Floats:
        """The usable power of the cars that take only surplus solar."""
        waits = self.situation.waits_for_sun
        return self.usable_kw * (waits & ~self.must_stay_off) if any_of(waits) else self.nothing_kw

    @cached_property
    def is_running(self) -> Bools:
        return self.cars.done.held_kw > IDLE_KW

    @cached_property
    def must_stay_off(self) -> Bools:
        """Cars that were paused less than the minimum off time ago."""
        if not self.situation.site.min_off_minutes:
            return np.zeros(len(self.cars), bool)
        was_paused = ~self.is_running & (self.cars.done.last_draw_s > 0)
        return was_paused & (self._since_switch_s < 60 * self.situation.site.min_off_minutes)

    @cached_property
    def _since_switch_s(self) -> Floats:
        return self.situation.now_s - self.cars.done.switched_s

    @cached_property
    def keep_awake_kw(self) -> Floats:
        """The minimum power of the cars that are to be throttled, not paused."""
        site, cars, limits = self.situation.site, self.cars, self.limits
        stays_on = self._since_switch_s < 60 * site.min_on_minutes
        if site.max_pauses is not None:
            stays_on |= cars.done.pauses >= site.max_pauses
        if limits.is_stepped:  # to make headroom, throttle before pausing
            has_minimum = cars.asked.is_capped & (limits.min_kw > 0)
            stays_on |= has_minimum & is_crowded_out(limits, self.proposed_kw)
        stays_on = stays_on & self.is_running | cars.asked.never_pause
        if not any_of(stays_on):
            return self.nothing_kw
        return np.minimum(limits.trickle_kw, self.usable_kw) * stays_on

    @cached_property
    def first_kw(self) -> Floats:
        """The power for the energy that each car gets first, whatever the price."""
        energy_kwh = self.situation.first_kwh
        if not any_of(energy_kwh):
            return energy_kwh
        return np.minimum(self.limits.round_up(energy_kwh / self.situation.now_h), self.usable_kw)

    @cached_property
    def check_kw(self) -> Floats:
        """An offer to each car that has stopped: its minimum, or more in a try to wake it."""
        has_stopped = self.cars.response.takes_kw == 0
        if not any_of(has_stopped):
            return self.nothing_kw
        condition, trickle_kw = self.cars.condition, self.limits.trickle_kw
        current_a = WAKE_CURRENTS_A[np.minimum(condition.wake_tries, WAKE_TRIES - 1)]
        max_kw = self.limits.round_down(headroom_kw(self.limits.draw, self.limits.headroom[:, 0]))
        wake_kw = np.minimum(self.limits.round_up(trickle_kw * current_a / MIN_CURRENT_A), max_kw)
        is_refused = self.is_running & (self.cars.done.switched_s < condition.refused_s)
        is_in_gap = ~self.is_running & (self._since_switch_s < WAKE_GAP_S)
        is_later_check = (condition.stop > int(Stop.FULL)) & self._is_time_to_check
        check_kw = np.where(is_later_check, wake_kw, trickle_kw) * has_stopped
        return np.where(self._is_waking, wake_kw * ~(is_refused | is_in_gap), check_kw)

    @cached_property
    def urgent_check_kw(self) -> Floats:
        """The checks that go before the plan: half-hourly, and where our change stopped a car."""
        if not any_of(self.check_kw):
            return self.nothing_kw
        return np.where(self._may_be_our_fault | self._is_time_to_check, self.check_kw, 0)

    @cached_property
    def overdue_check_kw(self) -> Floats:
        """The one check that may pause another car: hourly, or half-hourly to wake a car."""
        if not any_of(self.check_kw):
            return self.nothing_kw
        condition, situation = self.cars.condition, self.situation
        is_due = (condition.refused_s <= situation.now_s - OVERDUE_CHECK_S) & (
            situation.slot % HOUR_SLOTS == 0
        )
        is_due = (is_due | self._may_be_our_fault & self._is_time_to_check) & (self.check_kw > 0)
        if not any_of(is_due):
            return self.nothing_kw
        longest = np.where(is_due, condition.refused_s, np.inf).argmin()
        return np.where(np.arange(len(is_due)) == longest, self.check_kw, 0)

    @cached_property
    def _is_waking(self) -> Bools:
        condition = self.cars.condition
        return (condition.stop > int(Stop.FULL)) & (condition.wake_tries < WAKE_TRIES)

    @cached_property
    def _may_be_our_fault(self) -> Bools:
        return self._is_waking & self.cars.has_failed

    @cached_property
    def check_limits(self) -> Limits:
        """The limits for checks. A try to wake a car gets all or nothing: less shows nothing."""
        min_kw = np.maximum(self.limits.min_kw, self.check_kw * self._is_waking)
        return structs.replace(self.limits, min_kw=min_kw, is_stepped=True)

    @cached_property
    def _is_time_to_check(self) -> bool:
        return self.situation.slot % CHECK_EVERY_SLOTS == 0

    @cached_property
    def trial_kw(self) -> Floats:
        """Full power for each untried metered car, while it could still finish if it proved slow.

        A car whose power nobody stated is tried when it arrives.
        """
        situation, cars = self.situation, self.cars
        is_new = (cars.asked.arrival_s > situation.now_s - SLOT_S) & ~cars.asked.knows_power
        is_untried = (
            (cars.is_metered | is_new)
            & (cars.response.highest_kw == 0)
            & (cars.done.delivered_kwh < TRIAL_KWH)
        )
        if not any_of(is_untried):
            return self.nothing_kw
        slowness = np.maximum(self.limits.phase_count, TRIAL_SLOWNESS)
        latest_s = cars.asked.departure_s - slowness * situation.charge_s - TRIAL_MARGIN_S
        is_due = (latest_s < situation.now_s + SLOT_S) | ~cars.asked.knows_power
        is_due &= is_untried & (situation.need_kwh > 0)
        return np.where(is_due, self.usable_kw, 0.0)


def _nearest_kw(limits: Limits, power_kw: Floats, always_up: Bools) -> Floats:
    """Round each power to the nearest that its charger can apply."""
    down_kw, up_kw = limits.round_down(power_kw), limits.round_up(power_kw)
    return np.where(always_up | (up_kw - power_kw <= power_kw - down_kw), up_kw, down_kw)
