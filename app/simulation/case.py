"""The input of a backtest, in whole slots: its cars, its prices, and when each was known."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec import Struct, structs

from app.model.arrays import Floats
from app.model.charging.past_sessions import Stay
from app.model.energy.building import BuildingInterval, by_slot
from app.model.errors import InputError
from app.model.pricing.prices import (
    HISTORY_SLOTS,
    HORIZON_SLOTS,
    PriceHistory,
    PriceInterval,
    on_grid,
)
from app.model.slots import SLOT_S, iso, slot_of

KNOWN_SLOTS = 12
"""By default, how far ahead the controller knows the true prices."""
DAY_AHEAD_SLOTS = 132
"""The shortest horizon of a day-ahead market: 11 hours, just before 13:00."""
CUT_TOLERANCE_KWH = 0.01
"""A stay that loses less energy than this to the slot grid is not counted in the notes."""


class Faults(Struct, frozen=True):
    """Generated faults: the shares of cars with quirks, of time stuck, and of bad readings."""

    odd_cars: float = 0
    stuck_chargers: float = 0
    bad_readings: float = 0
    seed: int = 0

    def __bool__(self) -> bool:
        return bool(self.odd_cars or self.stuck_chargers or self.bad_readings)


class Case(Struct, frozen=True):
    stays: list[Stay]
    """In order of arrival, with times rounded inward to slots and energy cut to what fits."""
    first_slot: int
    end_slot: int
    prices: PriceHistory
    """The prices from HISTORY_SLOTS before the first arrival to HORIZON_SLOTS after the end."""
    known_slots: int
    notes: list[str]
    """For the user: what had to change in the input."""
    taper: bool = False
    lost_polls: float = 0
    """The share of the time for which a charger is offline."""
    building_kw: Floats | None = None
    """Other load behind the site's limit, in each slot of the run."""
    solar_kw: Floats | None = None
    """Solar output in each slot of the run. It is set only together with `building_kw`."""
    faults: Faults = Faults()
    is_blind: bool = False
    """Whether drivers state nothing, so that only driver, charger and maximum power are known."""
    confirms_plans: bool = False
    """Whether each driver confirms the weekly plan that is proposed after two weeks."""

    @classmethod
    def build(
        cls,
        stays: Sequence[Stay],
        prices: Sequence[PriceInterval],
        forecast: Sequence[PriceInterval] = (),
        known_slots: int = KNOWN_SLOTS,
    ) -> "Case":
        fitted, notes = _fit(stays)
        if not fitted:
            raise InputError("sessions", "no session spans a whole 5-minute slot")
        first = slot_of(fitted[0].arrival_s)
        end = max(slot_of(stay.departure_s) for stay in fitted)
        origin, count = first - HISTORY_SLOTS, HISTORY_SLOTS + end - first + HORIZON_SLOTS
        grids = on_grid(prices, origin, count), on_grid(forecast, origin, count)
        return cls(fitted, first, end, PriceHistory(origin, *grids), known_slots, notes)

    @property
    def true_per_mwh(self) -> Floats:
        """The price of each slot of the run; NaN where the file has none."""
        return self.prices.actual[HISTORY_SLOTS : HISTORY_SLOTS + self.end_slot - self.first_slot]

    @property
    def other_kw(self) -> Floats:
        """The building's load less its solar output."""
        if self.building_kw is None:
            return np.zeros(self.end_slot - self.first_slot)
        return self.building_kw if self.solar_kw is None else self.building_kw - self.solar_kw

    def with_building(self, intervals: Sequence[BuildingInterval], name: str) -> "Case":
        """Return the case with a building's load and solar output.

        A load that is given must cover the whole run. Missing solar output counts as zero.
        """
        load_kw, solar_kw = by_slot(intervals, self.first_slot, self.end_slot - self.first_slot)
        has_load = any(interval.load_kw is not None for interval in intervals)
        if not has_load and np.isnan(solar_kw).all():
            raise InputError(name, "has no value for the time of the sessions")
        if has_load and (gaps := np.flatnonzero(np.isnan(load_kw))).size:
            gap, first, end = (
                iso(slot * SLOT_S)
                for slot in (self.first_slot + int(gaps[0]), self.first_slot, self.end_slot)
            )
            cause = f"has no load at {gap}; it must cover {first} to {end}, between stays too"
            raise InputError(name, cause)
        return structs.replace(
            self, building_kw=np.nan_to_num(load_kw), solar_kw=np.nan_to_num(solar_kw)
        )

    def span(self, stay: Stay) -> slice:
        """Return a stay's slots, counted from the first of the run."""
        first = self.first_slot
        return slice(slot_of(stay.arrival_s) - first, slot_of(stay.departure_s) - first)

    def known_at(self, slot: int) -> PriceHistory:
        """Return the prices that the controller knows in this slot."""
        start = slot - self.first_slot
        span = slice(start, start + HISTORY_SLOTS + HORIZON_SLOTS)
        actual = self.prices.actual[span].copy()
        actual[HISTORY_SLOTS + self.known_slots :] = np.nan
        return PriceHistory(slot - HISTORY_SLOTS, actual, self.prices.forecast[span])


def _fit(stays: Sequence[Stay]) -> tuple[list[Stay], list[str]]:
    """Round the stays to whole slots. Return them, and notes on what changed."""
    fitted, too_brief, cut = [], 0, 0
    free_at_s: dict[str, float] = {}
    for stay in sorted(stays, key=lambda stay: stay.arrival_s):
        arrival_s = math.ceil(stay.arrival_s / SLOT_S) * SLOT_S
        departure_s = slot_of(stay.departure_s) * SLOT_S
        if departure_s <= arrival_s:
            too_brief += 1
            continue
        fits_kwh = stay.max_power_kw * (departure_s - arrival_s) / 3600
        cut += stay.energy_kwh > fits_kwh + CUT_TOLERANCE_KWH
        # Exports often name the station, not the connector; two cars cannot share a charger.
        charger, connector = stay.charger_id, 1
        while free_at_s.get(charger, 0) > arrival_s:
            connector += 1
            charger = f"{stay.charger_id}#{connector}"
        free_at_s[charger] = departure_s
        stated_s = stay.stated_departure_s
        fitted.append(
            structs.replace(
                stay,
                charger_id=charger,
                arrival_s=arrival_s,
                departure_s=departure_s,
                energy_kwh=min(stay.energy_kwh, fits_kwh),
                stated_departure_s=stated_s and max(slot_of(stated_s) * SLOT_S, arrival_s + SLOT_S),
            )
        )
    notes = [
        f"{count} session{'s' * (count > 1)} {what}"
        for count, what in (
            (too_brief, "left out: no whole 5-minute slot between arrival and departure"),
            (cut, "cut to the energy that fits the stay at full power"),
        )
        if count
    ]
    return fitted, notes
