"""What each driver asked for."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from app.control.state.per_car.columns import Columns
from app.model.arrays import Bools, Floats, Ints
from app.model.events import MAX_STAY_S, Arrival


class Asked(Columns):
    arrival_s: Floats
    departure_s: Floats
    """The limit on stays, for a car that has no departure."""
    request_kwh: Floats
    """What may be promised; zero if nobody said."""
    max_kw: Floats
    min_kw: Floats
    never_pause: Bools
    charge_now: Bools
    first_kwh: Floats
    """The energy that it gets first, whatever the price."""
    priority: Ints
    has_departure: Bools
    stays_open: Bools
    """Nobody has stated its departure, so its session lasts until the car leaves."""
    was_open: Bools
    """Its departure was stated after it came, and its session still lasts until it leaves."""
    is_capped: Bools
    """It gets no more than its request. Only an energy target that the driver stated is a cap."""
    knows_power: Bools
    earlier_kwh: Floats
    """What it had before it was plugged in again. That counts when cars take turns."""
    is_booked: Bools
    target_percent: Floats
    """NaN unless its request is in percent."""
    battery_kwh: Floats
    max_discharge_kw: Floats
    lend_kwh: Floats
    solar_only: Bools

    @classmethod
    def by(cls, arrivals: Sequence[Arrival], now_s: float) -> Self:
        def stated(name: str) -> Bools:
            return np.array([name not in car.unstated for car in arrivals], bool)

        arrival_s = np.array([car.since_s or now_s for car in arrivals], float)
        departure_s = np.array([car.departure_s for car in arrivals], float)
        return cls(
            arrival_s=arrival_s,
            departure_s=np.where(np.isnan(departure_s), arrival_s + MAX_STAY_S, departure_s),
            request_kwh=np.array([car.energy_kwh or 0 for car in arrivals], float),
            max_kw=np.array([car.max_power_kw for car in arrivals], float),
            min_kw=np.array([car.min_power_kw for car in arrivals], float),
            never_pause=np.array([car.never_pause for car in arrivals], bool),
            charge_now=np.array([car.charge_now for car in arrivals], bool),
            first_kwh=np.array([car.first_kwh for car in arrivals], float),
            priority=np.array([car.priority for car in arrivals], int),
            has_departure=~np.isnan(departure_s),
            stays_open=~stated("departure"),
            was_open=np.zeros(len(arrivals), bool),
            is_capped=stated("energy_kwh"),
            knows_power=stated("max_power_kw"),
            earlier_kwh=np.array([car.earlier_kwh for car in arrivals], float),
            is_booked=np.array([car.is_booked for car in arrivals], bool),
            target_percent=np.array([c.target and c.target.soc_percent for c in arrivals], float),
            battery_kwh=np.array([c.target and c.target.battery_kwh for c in arrivals], float),
            max_discharge_kw=np.array([car.max_discharge_kw for car in arrivals], float),
            lend_kwh=np.array([car.lend_kwh for car in arrivals], float),
            solar_only=np.array([car.solar_only for car in arrivals], bool),
        )

    def deadline_s(self, now_s: float) -> Floats:
        """Return when each promise falls due: now, for a car that has no departure."""
        return np.where(self.has_departure, self.departure_s, now_s)

    def closes_s(self, overstay_hours: Floats | float) -> Floats:
        """Return when each car is taken to have left, if nobody says so."""
        late_s = self.departure_s + overstay_hours * 3600
        return np.where(self.stays_open | self.was_open, self.arrival_s + MAX_STAY_S, late_s)
