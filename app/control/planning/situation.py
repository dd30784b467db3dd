"""What a policy is shown."""

from dataclasses import dataclass

import numpy as np

from app.control import billing
from app.control.limits.limits import EPS, Limits
from app.control.state.cars import ENERGY_QUANTILES, Cars
from app.control.state.let_downs import LetDowns
from app.control.state.past_days import PastDays
from app.control.state.peak import Peak
from app.control.state.per_car.answered import LimitedBy
from app.control.state.queues import Queues
from app.forecast.arrivals import ArrivalHabits
from app.forecast.calendar import local_slots
from app.forecast.taper import TaperHabits
from app.forecast.visits import LEVELS
from app.model.arrays import Bools, Floats, Ints, all_of, any_of
from app.model.cached import cached_property
from app.model.events import Booking
from app.model.pricing.prices import HORIZON_SLOTS, PriceOutlook
from app.model.site.battery import Battery
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, HOUR_SLOTS, SLOT_H, SLOT_S, slot_of

LAST_LEVEL = int(LEVELS.searchsorted(0.97))
"""A car that has no departure is planned for until nearly all such cars have left."""
TOP_UP_MARGIN_S = 900
"""A car that has waited for solar is topped up this much sooner than it must be."""
TINY_KWH = 1e-9
"""A car that has lent all it may is still planned as a lender: it can lend again what it gains."""
MIN_PLAN_SLOTS = 2
"""A car that has no departure is planned for at least this many slots."""


@dataclass(frozen=True, kw_only=True)
class Situation:
    """All that is known at one decision. Unless noted, an array has one entry per car."""

    site: Site
    now_s: float
    cars: Cars
    limits: Limits
    prices: PriceOutlook
    bookings: tuple[Booking, ...]
    building_kw: Floats
    """The building's load less its solar output, by slot."""
    solar_kw: Floats
    """The solar output by slot, where it is known separately."""
    peak: Peak
    past_days: PastDays
    arrivals: ArrivalHabits
    taper: TaperHabits
    let_downs: LetDowns
    queues: Queues
    served: dict[str, float]
    """What each group drew since the last decision, in kW-slots."""
    uses_estimates: bool
    """If false, a car that did not state its departure and energy charges immediately."""
    shows_plan: bool
    """If false, a proposal may leave out its planned load and times."""
    batteries: tuple[tuple[Battery, float], ...] = ()
    """The batteries that the policy plans, each with the kWh that it holds."""
    may_discharge: Bools | bool = False
    """For each car: its charger can discharge, and the policy plans lending."""

    @cached_property
    def slot(self) -> int:
        return slot_of(self.now_s)

    @cached_property
    def days(self) -> Ints:
        """The local day of each slot of the horizon."""
        return local_slots(self.site.timezone, self.slot, len(self.building_kw)) // DAY_SLOTS

    @cached_property
    def charged_slots(self) -> list[Bools]:
        """For each of the site's peak charges, the slots of the horizon that count for it."""
        slots = self.slot + np.arange(len(self.building_kw))
        return [billing.counts(self.site, charge, slots) for charge in self.site.peak_charges]

    @cached_property
    def remaining_kwh(self) -> Floats:
        return self.cars.remaining_kwh

    @cached_property
    def lacking_kwh(self) -> Floats:
        return self.cars.lacking_kwh

    @cached_property
    def is_as_stated(self) -> bool:
        """Whether every driver gave a departure and an energy, and nothing casts doubt on them."""
        asked = self.cars.asked
        if not all_of(asked.has_departure & asked.is_capped):
            return False
        stay_h = (asked.departure_s - asked.arrival_s) / 3600
        return not self.cars.expected.doubts(stay_h, asked.request_kwh)

    @cached_property
    def is_overdue(self) -> Bools:
        return self.cars.asked.departure_s <= self.now_s

    @cached_property
    def is_slow(self) -> Bools:
        """Cars that take less than they are offered."""
        return self.cars.response.takes_kw < np.inf

    @cached_property
    def offered_per_kwh(self) -> Floats:
        """The kWh that each car must be offered to gain one. Plans are in kWh offered."""
        response, max_kw = self.cars.response, self.limits.max_kw
        takes_kw = np.where(response.takes_kw > 0, response.takes_kw, np.inf)
        offered_per_kwh: Floats = np.maximum(
            max_kw / takes_kw, 1 / np.minimum(response.draw_share, 1)
        )
        return offered_per_kwh

    @cached_property
    def leaves_s(self) -> Floats:
        """Cars × `LEVELS`: when each car will have left, with that chance."""
        asked, expected = self.cars.asked, self.cars.expected
        leaves_s = self.now_s + 3600 * expected.hours_left(self._stayed_h, LEVELS)
        leaves_s[asked.has_departure & ~expected.knows_stay(self._stayed_h)] = np.inf
        return np.minimum(leaves_s, asked.departure_s[:, None])

    @cached_property
    def _stayed_h(self) -> Floats:
        return (self.now_s - self.cars.asked.arrival_s) / 3600

    @cached_property
    def end_s(self) -> Floats:
        """Each car's departure, or the end of the time that is planned for one that has none."""
        asked = self.cars.asked
        if all_of(asked.has_departure):
            return asked.departure_s
        slots = np.clip(
            np.ceil(self.leaves_s[:, LAST_LEVEL] / SLOT_S) - self.slot,
            MIN_PLAN_SLOTS,
            HORIZON_SLOTS - HOUR_SLOTS,
        )
        return np.where(asked.has_departure, asked.departure_s, (self.slot + slots) * SLOT_S)

    @cached_property
    def expected_kwh(self) -> Floats:
        """Cars × `ENERGY_QUANTILES`: what each may still take; at least one slot if it draws."""
        cars, delivered_kwh = self.cars, self.cars.done.delivered_kwh
        left_kwh = cars.expected.kwh_left(delivered_kwh, ENERGY_QUANTILES)
        left_kwh = np.maximum(
            left_kwh, (self.limits.max_kw / self.offered_per_kwh * SLOT_H)[:, None]
        )
        is_as_requested = (self.lacking_kwh > 0) & ~cars.expected.knows_need(delivered_kwh)
        is_settled = is_as_requested | cars.was_full
        left_kwh[is_settled] = self.lacking_kwh[is_settled, None]
        return np.minimum(left_kwh, self.remaining_kwh[:, None])

    @cached_property
    def caution(self) -> Floats:
        """The caution with which each car is planned if it stated no departure."""
        return self.let_downs.caution(self.site, self.cars.done.delivered_kwh, self.expected_kwh)

    @cached_property
    def plans_for_most(self) -> Bools:
        """Cars that are planned for a large need, and not for their likely one.

        With a departure and no energy, the driver wants a full car. And while the cars fill a
        limit, one that needs more than was planned cannot catch up.
        """
        cars, limits = self.cars, self.limits
        load = limits.draw @ (limits.max_kw * (cars.response.takes_kw > 0))
        is_crowded = self.site.sets_own_caution and any_of(load > limits.headroom[:, 0])
        return (cars.asked.has_departure | is_crowded) & ~cars.has_request

    @cached_property
    def plain_kw(self) -> Floats:
        """Each car's power under plain load balancing, where all charge from arrival until full."""
        limits = self.limits
        load = limits.draw @ (limits.max_kw * (self.cars.done.plain_kwh < self.cars.likely_kwh))
        shares = limits.headroom[:, 0] / np.maximum(load, EPS)
        plain_kw: Floats = limits.max_kw / self.offered_per_kwh * max(shares.min(initial=1), 0)
        return plain_kw

    @cached_property
    def is_unknown(self) -> Bools:
        """Cars whose stay or need is unknown, so that they cannot safely be delayed."""
        cars, asked = self.cars, self.cars.asked
        if self.is_as_stated:
            return ~asked.is_capped
        knows_stay = cars.expected.knows_stay(self._stayed_h) & self.uses_estimates
        knows_need = cars.expected.knows_need(cars.done.delivered_kwh) & self.uses_estimates
        has_need = asked.is_capped | knows_need | (self.lacking_kwh > 0)
        return ~((asked.has_departure | knows_stay) & has_need) & ~cars.was_full

    @cached_property
    def uncontrolled_kwh(self) -> Floats:
        """What a charger that disobeys gives its car anyway, before it leaves."""
        stay_h = np.maximum(self.end_s - self.now_s, 0) / 3600
        return self.cars.response.uncontrolled_kw * stay_h

    def _to_offer_kwh(self, gain_kwh: Floats) -> Floats:
        """Convert energy to gain into energy to offer. Zero if a disobedient charger gives it."""
        if not any_of(self.cars.response.disobedient_kw):
            return gain_kwh * self.offered_per_kwh
        return np.where(gain_kwh > self.uncontrolled_kwh, gain_kwh * self.offered_per_kwh, 0.0)

    @cached_property
    def need_kwh(self) -> Floats:
        """What to plan for each car; zero for one that is charged or past its departure."""
        is_planned = ~self.is_overdue & (self.limits.max_kw > 0)
        gain_kwh = self.lacking_kwh
        if not all_of(is_capped := self.cars.asked.is_capped):
            needs_kwh = self.expected_kwh
            likely_kwh = np.where(self.plans_for_most, needs_kwh[:, -1], needs_kwh.mean(axis=1))
            likely_kwh = np.maximum(likely_kwh, self.cars.first_left_kwh)
            gain_kwh = np.where(is_capped, gain_kwh, np.maximum(gain_kwh, likely_kwh))
        return self._to_offer_kwh(gain_kwh) * is_planned

    @cached_property
    def first_kwh(self) -> Floats:
        """What must still be offered of the energy that each car gets first."""
        if not any_of(self.cars.asked.first_kwh):
            return self.cars.asked.first_kwh
        return self.cars.first_left_kwh * self.offered_per_kwh

    @cached_property
    def immediate_kwh(self) -> Floats:
        """The part of `need_kwh` that no policy may delay."""
        first_kwh = np.minimum(self.first_kwh, self.need_kwh)
        return np.where(self.cars.asked.charge_now | self.is_unknown, self.need_kwh, first_kwh)

    @property
    def owed_kwh(self) -> Floats:
        """What must be offered to keep each promise."""
        return self._to_offer_kwh(self.cars.owed_kwh)

    @cached_property
    def is_short_of_headroom(self) -> bool:
        """Whether a limit keeps some car from all that it asked for."""
        answered = self.cars.answered
        if not (any_of(answered.limited_by) or any_of(answered.at_risk_kwh)):
            return False
        is_cut = (answered.limited_by == LimitedBy.LIMIT) | (answered.at_risk_kwh > 0)
        is_cut &= ~self.cars.condition.is_unreachable
        return any_of(is_cut & (self.need_kwh > 0))

    @cached_property
    def lendable_kwh(self) -> Floats:
        """How far each car's level may fall. It needs its driver's consent and a full promise."""
        cars, asked = self.cars, self.cars.asked
        if not any_of(asked.lend_kwh):
            return asked.lend_kwh
        has_opted_in = (asked.lend_kwh > 0) & (asked.max_discharge_kw > 0) & self.may_discharge
        is_stated = ~asked.stays_open & asked.is_capped & ~self.is_overdue
        is_safe = (cars.answered.limited_by == LimitedBy.NOTHING) & (cars.answered.at_risk_kwh == 0)
        is_safe &= (self.limits.max_kw > 0) & (cars.response.takes_kw > 0)
        is_safe &= ~cars.condition.is_unreachable & (not self.is_short_of_headroom)
        may_wait = (self.immediate_kwh == 0) & ~(
            asked.charge_now | asked.never_pause | asked.solar_only
        )
        floor_kwh = np.where(asked.first_kwh > 0, asked.first_kwh, -asked.lend_kwh)
        floor_kwh = np.maximum(floor_kwh, cars.loan.lowest_kwh)
        lendable_kwh = np.maximum(cars.gained_kwh - floor_kwh, TINY_KWH)
        return np.where(has_opted_in & is_stated & is_safe & may_wait, lendable_kwh, 0)

    @cached_property
    def has_storage(self) -> bool:
        return bool(self.batteries or any_of(self.lendable_kwh))

    @cached_property
    def waits_for_sun(self) -> Bools:
        """Cars that take only surplus solar, since there is still time to top them up."""
        asked = self.cars.asked
        if not (self.uses_estimates and any_of(asked.solar_only)):
            return np.zeros(len(asked), bool)
        has_time = self.top_up_s >= (self.slot + 1) * SLOT_S
        is_planned = (self.need_kwh > 0) & (self.immediate_kwh == 0)
        waits: Bools = asked.solar_only & asked.has_departure & has_time & is_planned
        return waits

    @cached_property
    def top_up_s(self) -> Floats:
        """When a solar-only car must start to take power from the grid."""
        return self.latest_start_s - TOP_UP_MARGIN_S

    @cached_property
    def now_h(self) -> Floats:
        """How long each car's setpoint will hold."""
        slot_end_s = (self.slot + 1) * SLOT_S
        departure_s = self.cars.asked.departure_s
        end_s = np.where(departure_s > self.now_s, np.minimum(departure_s, slot_end_s), slot_end_s)
        return (end_s - self.now_s) / 3600

    @cached_property
    def max_usable_kw(self) -> Floats:
        """The most that each car can use in the present slot."""
        return np.minimum(self.limits.max_kw, self.need_kwh / self.now_h)

    @cached_property
    def may_be_metered(self) -> Bools:
        """At a site with meters, a new car's first reading is still to come."""
        is_metered = self.cars.is_metered
        is_new = self.cars.asked.arrival_s > self.now_s - SLOT_S
        return is_metered | (is_new & any_of(is_metered))

    @cached_property
    def taper_s(self) -> Floats:
        """How much sooner to aim to finish, for a metered car that may yet slow down."""
        cars, is_metered = self.cars, self.cars.is_metered
        if not any_of(is_metered):
            return np.zeros(len(cars))
        usual_s = self.taper.share * 3600 * cars.asked.request_kwh / cars.asked.max_kw
        # One that is slowing down will go on doing so.
        min_s = np.where(cars.response.is_slowing, self.charge_s / 2, 0)
        return np.where(is_metered, np.maximum(usual_s - cars.response.tapered_s, min_s), 0)

    @cached_property
    def charge_s(self) -> Floats:
        """How long each car's need takes at full power."""
        return 3600 * self.need_kwh / np.maximum(self.limits.max_kw, EPS)

    @cached_property
    def latest_start_s(self) -> Floats:
        return self.end_s - self.taper_s - self.charge_s

    @cached_property
    def ready_s(self) -> Floats:
        """When each car's plan should end."""
        ready_s = np.maximum(self.end_s - self.taper_s, self.now_s + self.charge_s + SLOT_S)
        return np.minimum(ready_s, self.end_s)

    @cached_property
    def by_laxity(self) -> Ints:
        """The cars by priority, and then the one that can least wait first."""
        # Rounded, so that float noise cannot reorder equals.
        return np.lexsort((self.latest_start_s.round(3), -self.cars.asked.priority))
