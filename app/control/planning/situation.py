"""What a policy is shown, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec import Struct

from app.control.limits.limits import EPS, Limits
from app.control.state.cars import Cars, LimitedBy
from app.control.state.queues import Queues
from app.forecast.arrivals import ArrivalHabits
from app.forecast.drivers import DriverHabits
from app.model.arrays import Bools, Floats, Ints
from app.model.events import Booking
from app.model.prices import PriceOutlook
from app.model.site import Site
from app.model.slots import SLOT_S, slot_of


@dataclass(frozen=True, kw_only=True)
class Situation:
    site: Site
    now_s: float
    cars: Cars
    limits: Limits
    prices: PriceOutlook
    bookings: tuple[Booking, ...]
    building_kw: Floats
    paid_peak_kw: float
    arrivals: ArrivalHabits
    drivers: DriverHabits
    queues: Queues
    served: dict[str, float]
    """What each group drew since the last decision, in kW-slots."""

    @cached_property
    def slot(self) -> int:
        return slot_of(self.now_s)

    @cached_property
    def is_overdue(self) -> Bools:
        return self.cars.asked.departure_s <= self.now_s

    @cached_property
    def is_slow(self) -> Bools:
        """Cars that take less than they are offered."""
        return self.cars.response.takes_kw < np.inf

    @cached_property
    def stretch(self) -> Floats:
        """Plans are in kWh offered. This is how many of those each car needs to gain one."""
        response, max_kw = self.cars.response, self.limits.max_kw
        takes_kw = np.where(response.takes_kw > 0, response.takes_kw, np.inf)
        stretch: Floats = np.maximum(max_kw / takes_kw, 1 / np.minimum(response.draw_share, 1))
        return stretch

    @cached_property
    def coasting_kwh(self) -> Floats:
        """What a charger that disobeys gives its car anyway, before it leaves."""
        stay_h = np.maximum(self.cars.asked.departure_s - self.now_s, 0) / 3600
        return self.cars.response.coasting_kw * stay_h

    def _to_offer_kwh(self, gain_kwh: Floats) -> Floats:
        return np.where(gain_kwh > self.coasting_kwh, gain_kwh * self.stretch, 0.0)

    @cached_property
    def need_kwh(self) -> Floats:
        """What to plan for each car; zero for one that is charged or past its departure."""
        is_planned = ~self.is_overdue & (self.limits.max_kw > 0)
        return self._to_offer_kwh(self.cars.remaining_kwh) * is_planned

    @property
    def owed_kwh(self) -> Floats:
        """What must be offered to keep each promise."""
        return self._to_offer_kwh(self.cars.owed_kwh)

    @cached_property
    def is_short_of_room(self) -> bool:
        """Whether a limit keeps some car from all that it asked for."""
        answered = self.cars.answered
        is_cut = (answered.limited_by == LimitedBy.LIMIT) | (answered.at_risk_kwh > 0)
        return bool((is_cut & (self.need_kwh > 0)).any())

    @cached_property
    def now_h(self) -> Floats:
        """How long each car's setpoint will hold."""
        slot_end_s = (self.slot + 1) * SLOT_S
        departure_s = self.cars.asked.departure_s
        end_s = np.where(departure_s > self.now_s, np.minimum(departure_s, slot_end_s), slot_end_s)
        return (end_s - self.now_s) / 3600

    @cached_property
    def most_kw(self) -> Floats:
        """The most that each car can use in the present slot."""
        return np.minimum(self.limits.max_kw, self.need_kwh / self.now_h)

    @cached_property
    def may_be_metered(self) -> Bools:
        """At a site with meters, a new car's first reading is still to come."""
        is_metered = self.cars.is_metered
        is_new = self.cars.asked.arrival_s > self.now_s - SLOT_S
        return is_metered | (is_new & is_metered.any())

    @cached_property
    def taper_s(self) -> Floats:
        """How much sooner to aim to finish, for a metered car that may yet slow down."""
        cars, is_metered = self.cars, self.cars.is_metered
        if not is_metered.any():
            return np.zeros(len(cars))
        usual_s = self.drivers.taper_share * 3600 * cars.asked.request_kwh / cars.asked.max_kw
        # One that is slowing down will go on doing so.
        least_s = np.where(cars.response.is_slowing, self.charge_s / 2, 0)
        return np.where(is_metered, np.maximum(usual_s - cars.response.tapered_s, least_s), 0)

    @cached_property
    def charge_s(self) -> Floats:
        return 3600 * self.need_kwh / np.maximum(self.limits.max_kw, EPS)

    @cached_property
    def latest_start_s(self) -> Floats:
        return self.cars.asked.departure_s - self.taper_s - self.charge_s

    @cached_property
    def ready_s(self) -> Floats:
        """When each car's plan should end."""
        ready_s = np.maximum(
            self.cars.asked.departure_s - self.taper_s, self.now_s + self.charge_s + SLOT_S
        )
        return np.minimum(ready_s, self.cars.asked.departure_s)

    @cached_property
    def by_laxity(self) -> Ints:
        # Rounded, so that float noise cannot reorder equals.
        return self.latest_start_s.round(3).argsort(kind="stable")


class Proposal(Struct, frozen=True):
    power_kw: Floats
    queues: Queues | None = None
    group: list[str] | None = None
    """Each car's group in `queues`."""
    planned_kw: Floats | None = None
    """The cars' load in each slot from the present one."""
    start_s: Floats | None = None
    cap_kw: float = np.inf
    """The total that the policy wants to stay under, for the demand charge."""
    degraded: tuple[str, ...] = ()
    minds_prices: bool = True


Policy = Callable[[Situation], Proposal]
