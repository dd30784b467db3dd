"""The paper's working day: generated cars on one day of a price file."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta

import numpy as np
from msgspec import Struct, structs

from app.model.charging.past_sessions import Stay
from app.model.errors import InputError
from app.model.pricing.prices import PriceInterval, to_slots
from app.model.site.settings import Site
from app.model.slots import HOUR_SLOTS, slot_of
from app.simulation.case import Case

CARS = 100
WINDOW_SLOTS = 12
BATTERY_KWH = 100
ARRIVAL_H, DEPARTURE_H, MAX_DEVIATION_H = 8, 18, 3
NOISE_SHARE = 0.05

ASSUMPTIONS = (
    "Cars are generated. As in the paper they take 150 to 350 kW, arrive 25 to 80% full and are "
    "charged to 80% at η = 0.95, with no site limit. The paper leaves the rest open. Here power "
    "and charge are uniform, and batteries hold 100 kWh. Arrivals and departures are normal around "
    "08:00 and 18:00, with a deviation of 1 h, clipped at 3 h. Groups are 1 h wide, and α = 100. "
    "True prices are known over the window, and arrivals are not known ahead."
)


class Scenario(Struct, frozen=True):
    prices: Sequence[PriceInterval]
    forecast: Sequence[PriceInterval]
    timezone: str
    seed: int

    @property
    def site(self) -> Site:
        return Site(
            timezone=self.timezone,
            window_slots=WINDOW_SLOTS,
            group_minutes=60,
            penalty_v=10,
            alpha=100,
            efficiency=0.95,
        )

    def case(self, day: date, cars: int = CARS) -> Case:
        """Generate one day's case. Its cars depend on the seed and the date alone."""
        rng, site = np.random.default_rng([self.seed, day.toordinal()]), self.site
        hours = rng.normal(0, 1, (cars, 2)).clip(-MAX_DEVIATION_H, MAX_DEVIATION_H)
        times_s = self._midnight_s(day) + 3600 * (hours + np.array([ARRIVAL_H, DEPARTURE_H]))
        energy_kwh = BATTERY_KWH * (0.8 - rng.uniform(0.25, 0.8, cars)) / site.efficiency
        table = np.column_stack([times_s, energy_kwh, rng.uniform(150, 350, cars)])
        stays = [Stay(f"car-{n}", f"bay-{n}", *row) for n, row in enumerate(table.tolist(), 1)]
        return Case.build(stays, self.prices, self.forecast, WINDOW_SLOTS)

    def days(self, named: Sequence[date], count: int) -> list[date]:
        """Return the days named, or else `count` spread evenly over the days that have prices."""
        priced, zone = to_slots(self.prices)[0], self.site.zone
        first = datetime.fromtimestamp(self.prices[0].start_s, zone).date()
        last = datetime.fromtimestamp(self.prices[-1].start_s, zone).date()
        opens_h, closes_h = ARRIVAL_H - MAX_DEVIATION_H, DEPARTURE_H + MAX_DEVIATION_H

        def is_priced(day: date) -> bool:
            edges = slot_of(self._midnight_s(day)) + HOUR_SLOTS * np.array([opens_h, closes_h])
            return bool(np.diff(np.searchsorted(priced, edges)) == np.diff(edges))

        whole = list(
            filter(is_priced, (first + timedelta(n) for n in range((last - first).days + 1)))
        )
        hours = f"from {opens_h:02}:00 to {closes_h}:00 in {self.timezone}"
        if not whole:
            raise InputError("--prices", f"no day has prices {hours}; is --timezone right?")
        if missing := sorted(set(named) - set(whole)):
            span = f"the file's days run from {whole[0]} to {whole[-1]}"
            raise InputError("--day", f"{missing[0]} lacks prices {hours}; {span}")
        return sorted(set(named)) or spread(whole, count)

    def _midnight_s(self, day: date) -> float:
        # Counted from noon, so that the cars keep to the wall clock on the day that it changes.
        return datetime.combine(day, time(12), self.site.zone).timestamp() - 12 * 3600


def spread(days: Sequence[date], count: int) -> list[date]:
    """Return the middle day of each of `count` equal parts."""
    count = min(count, len(days))
    return [days[(2 * part + 1) * len(days) // (2 * count)] for part in range(count)]


def with_noise(case: Case, rng: np.random.Generator) -> Case:
    """Return the case with each slot's price off by a normal error of 5%."""
    seen = case.prices.actual * (1 + NOISE_SHARE * rng.standard_normal(len(case.prices.actual)))
    return structs.replace(case, prices=structs.replace(case.prices, actual=seen))
