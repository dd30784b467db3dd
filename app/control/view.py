"""What a policy is shown, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec import Struct

from app.control.cars import Cars
from app.control.queues import Queues
from app.control.wiring import EPS, Grid
from app.forecast.arrivals import ArrivalHabits
from app.forecast.drivers import DriverHabits
from app.model.arrays import Floats, Ints
from app.model.events import Booking
from app.model.prices import PriceOutlook
from app.model.site import Site
from app.model.slots import SLOT_S, slot_of


@dataclass(frozen=True, kw_only=True)
class View:
    site: Site
    now_s: float
    cars: Cars
    grid: Grid
    need_kwh: Floats
    """What to plan for each car; zero for one that is charged or past its departure."""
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
    def now_h(self) -> Floats:
        """How long each car's setpoint will hold."""
        slot_end_s = (self.slot + 1) * SLOT_S
        departure_s = self.cars.departure_s
        end_s = np.where(departure_s > self.now_s, np.minimum(departure_s, slot_end_s), slot_end_s)
        return (end_s - self.now_s) / 3600

    @cached_property
    def most_kw(self) -> Floats:
        """The most that each car can use in the present slot."""
        return np.minimum(self.grid.max_kw, self.need_kwh / self.now_h)

    @cached_property
    def taper_s(self) -> Floats:
        """How much sooner to aim to finish, for a metered car that may yet slow down."""
        cars = self.cars
        is_metered = (cars.register_s > cars.arrival_s) | (cars.sampled_s > 0)
        if not is_metered.any():
            return np.zeros(len(cars))
        usual_s = self.drivers.taper_share * 3600 * cars.request_kwh / cars.max_kw
        return np.where(is_metered, np.maximum(usual_s - cars.tapered_s, 0), 0)

    @cached_property
    def charge_s(self) -> Floats:
        return 3600 * self.need_kwh / np.maximum(self.grid.max_kw, EPS)

    @cached_property
    def latest_start_s(self) -> Floats:
        return self.cars.departure_s - self.taper_s - self.charge_s

    @cached_property
    def ready_s(self) -> Floats:
        """When each car's plan should end."""
        ready_s = np.maximum(
            self.cars.departure_s - self.taper_s, self.now_s + self.charge_s + SLOT_S
        )
        return np.minimum(ready_s, self.cars.departure_s)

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


Policy = Callable[[View], Proposal]
