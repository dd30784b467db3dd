"""Forecasts the cars still to arrive, from bookings and from the site's past days."""

import numpy as np
from msgspec import Struct, field

from app.forecast.calendar import is_weekend, local_slots
from app.model.arrays import Floats
from app.model.events import PastArrivals
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, HOUR_SLOTS, SLOT_S, slot_of

STAY_CLASSES_H = (3, 6)
DAY_MEMORY = 0.8
"""The weight that past days keep each time another day of the same kind ends."""
ENOUGH_DAYS_WEIGHT = 5
"""What `days` adds up to after about a week. From then on, imported history is not used."""
RUSH_SHARE, RUSH_FADE = 0.5, 0.8
"""The share of an unexplained rush that continues in the next hour, and in each hour after."""
RUSH_SHARE_WITH_BATTERY = 0.2
"""A battery can cover a surprise, so less peak power is bought for one in advance."""
FILLING_HOURS, CARS_PER_CHARGER = 3, 2
"""On a site's first day, each free charger is expected to get so many cars in so many hours."""
RUSH_FACTOR, RUSH_CARS = 1.5, 4
"""Arrivals are a rush above `RUSH_FACTOR` × the usual number + `RUSH_CARS`."""
MIN_EXPECTED_CARS = 0.1
MAX_GAP_DAYS = 60
"""Of a longer time without arrivals, only this many days are counted."""
ENERGY, POWER, POWER_HOURS, CARS = range(4)
SEEDED_DAYS = 14
_DAY_SHAPE = (24, len(STAY_CLASSES_H) + 1, 4)


class ArrivalHabits(Struct, frozen=True):
    """Totals by local hour of arrival and length of stay, for weekdays and for weekends."""

    day: int | None = None
    today: Floats = field(default_factory=lambda: np.zeros(_DAY_SHAPE))
    past: Floats = field(default_factory=lambda: np.zeros((2, *_DAY_SHAPE)))
    days: Floats = field(default_factory=lambda: np.zeros(2))
    """The weight of the days in `past`."""
    history: tuple[Floats, ...] = ()
    """For a new site: the last days with cars of an imported history, as `cars_of` gives them."""

    def after(self, site: Site, cars: Floats, now_s: float) -> "ArrivalHabits":
        """Return the habits with these arrivals added: rows of stay in hours, energy and power."""
        day, slot = divmod(int(local_slots(site.timezone, slot_of(now_s), 1)[0]), DAY_SLOTS)
        habits = self._moved_to(day)
        today = habits.today.copy()
        for stay_h, energy_kwh, power_kw in cars.tolist():
            place = slot // HOUR_SLOTS, sum(stay_h > hours for hours in STAY_CLASSES_H)
            today[place] += min(energy_kwh, power_kw * stay_h), power_kw, power_kw * stay_h, 1
        history = self.history if self.day in (None, day) or not self.today.any() else ()
        return ArrivalHabits(habits.day, today, habits.past, habits.days, history)

    def or_from(self, site: Site, past: PastArrivals, now_s: float) -> "ArrivalHabits":
        """Return habits from an imported history, if the site has less than a week of its own.

        The history is treated as if it had ended yesterday.
        """
        if self.days.sum() >= ENOUGH_DAYS_WEIGHT or not past.cars:
            return self
        table, habits = np.array(sorted(past.cars)), ArrivalHabits()
        by_day = {}
        for arrival_s, car in zip(table[:, 0], table[:, None, 1:], strict=True):
            habits = habits.after(site, car, arrival_s)
            by_day[habits.day] = habits
        history = tuple(own.cars_of(day) for day, own in list(by_day.items())[-SEEDED_DAYS:])
        habits = habits._moved_to((habits.day or 0) + 1)
        own = self.after(site, np.zeros((0, 3)), now_s)
        return ArrivalHabits(own.day, own.today, habits.past, habits.days, history)

    def _moved_to(self, day: int) -> "ArrivalHabits":
        if self.day is None:
            return ArrivalHabits(day)
        if day <= self.day:
            return ArrivalHabits(day, self.today, self.past, self.days)
        past, days, ended = self.past.copy(), self.days.copy(), self.today
        for past_day in range(self.day, min(day, self.day + MAX_GAP_DAYS)):
            kind = _kind(past_day)
            past[kind], days[kind] = past[kind] * DAY_MEMORY + ended, days[kind] * DAY_MEMORY + 1
            ended = np.zeros(_DAY_SHAPE)
        return ArrivalHabits(day, np.zeros(_DAY_SHAPE), past, days)

    def cars_of(self, day: int | None) -> Floats:
        """Return that day's arrivals, pooled, or none unless it is today.

        Each row has the local hours of arrival and departure, the energy and the power.
        """
        hour, stay = np.nonzero(self.today[:, :, CARS] * (day == self.day))
        energy_kwh, power_kw, power_hours, _ = self.today[hour, stay].T
        departure_h = hour + 0.5 + power_hours / power_kw
        return np.column_stack([hour + 0.5, departure_h, energy_kwh, power_kw])

    def usual(self, day: int) -> Floats:
        kind = _kind(day)
        kind = kind if self.days[kind] else 1 - kind
        usual: Floats = self.past[kind] / max(self.days[kind], 1)
        return usual


def _kind(day: int) -> int:
    """Return 0 for a weekday and 1 for a day of the weekend."""
    return int(is_weekend(np.array(day * DAY_SLOTS)))


def expected_arrivals(
    site: Site,
    habits: ArrivalHabits,
    booked: Floats,
    now_s: float,
    until_s: float,
    free_chargers: int = 0,
) -> Floats:
    """Return rows of arrival, departure, energy and power. A row can stand for many cars."""
    slot = slot_of(now_s)
    local = int(local_slots(site.timezone, slot, 1)[0])
    day, hour = local // DAY_SLOTS, local % DAY_SLOTS // HOUR_SLOTS
    habits = habits._moved_to(day)
    hour_s = (slot - local % HOUR_SLOTS) * SLOT_S
    hours = min(int((until_s - hour_s) // 3600) + 1, 24)
    hour_left = 1 - (slot * SLOT_S + SLOT_S - hour_s) / 3600

    usual = habits.usual(day)
    ahead = np.concatenate([usual, habits.usual(day + 1)])
    ahead = ahead[hour : hour + hours]
    # Cars that have already arrived this hour are not expected again in the rest of it.
    usual_cars, came = usual[hour, :, CARS].sum(), habits.today[hour, :, CARS].sum()
    ahead[0] *= min(max((usual_cars - came) / max(usual_cars * hour_left, 1e-9), 0), 1)
    share = RUSH_SHARE_WITH_BATTERY if site.batteries else RUSH_SHARE
    ahead = np.maximum(ahead, share * _rush_arrivals(habits, usual, hour, hour_left)[:hours])
    if free_chargers and not habits.days.any():
        ahead = np.maximum(ahead, _first_day_arrivals(habits, free_chargers)[:hours])
    ahead[0] *= hour_left
    start_s = hour_s + 3600 * (np.arange(hours) + 0.5)
    start_s[0] = hour_s + 3600 * (1 - hour_left / 2)

    if len(booked):
        ahead *= _unbooked_share(ahead, booked, hour_s)[:, None, None]

    when, stay = np.nonzero(ahead[:, :, CARS] > MIN_EXPECTED_CARS)
    energy_kwh, power_kw, power_hours, _ = ahead[when, stay].T
    end_s = start_s[when] + 3600 * power_hours / power_kw
    return np.vstack([booked, np.column_stack([start_s[when], end_s, energy_kwh, power_kw])])


def _unbooked_share(ahead: Floats, booked: Floats, hour_s: float) -> Floats:
    """Return the share of each hour's usual energy that is not booked, so none counts twice."""
    hours = len(ahead)
    booked_kwh = np.bincount(((booked[:, 0] - hour_s) // 3600).astype(int), booked[:, 2], hours)
    usual_kwh = ahead[:, :, ENERGY].sum(axis=1)
    share: Floats = np.clip(1 - booked_kwh[:hours] / np.maximum(usual_kwh, 1e-9), 0, 1)
    return share


def _first_day_arrivals(habits: ArrivalHabits, free_chargers: int) -> Floats:
    """Assume, for lack of past days, that every free charger soon gets cars like today's."""
    today = habits.today.sum(axis=0)
    ahead = np.zeros(_DAY_SHAPE)
    ahead[:FILLING_HOURS] = (
        today / max(today[:, CARS].sum(), 1) * free_chargers * CARS_PER_CHARGER / FILLING_HOURS
    )
    return ahead


def _rush_arrivals(habits: ArrivalHabits, usual: Floats, hour: int, hour_left: float) -> Floats:
    """Extrapolate a rush that past days do not explain, such as a site's first morning."""
    recent = slice(max(hour - 1, 0), hour + 1)
    rate = habits.today[recent].sum(axis=0) / (2 - hour_left)
    cars, usual_cars = habits.today[:, :, CARS].sum(), usual[: hour + 1, :, CARS].sum()
    surprise = max(1 - (RUSH_FACTOR * usual_cars + RUSH_CARS) / max(cars, 1), 0)
    continued: Floats = surprise * rate * RUSH_FADE ** np.arange(24)[:, None, None]
    return continued
