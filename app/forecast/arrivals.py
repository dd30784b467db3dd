"""The cars still to come: those booked, and those that the site's past days suggest."""

import numpy as np
from msgspec import Struct, field

from app.forecast.calendar import is_weekend, local_slots
from app.model.arrays import Floats
from app.model.events import PastArrivals
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, HOUR_SLOTS, SLOT_S, slot_of

STAY_CLASSES_H = (3, 6)
DAY_MEMORY = 0.8
OWN_DAYS = 5
"""What `days` adds up to after about a week."""
RUSH_SHARE, RUSH_FADE = 0.5, 0.8
"""How much of an unexplained rush goes on into the next hour, and into each after that."""
RUSH_SHARE_WITH_BATTERY = 0.2
"""A battery can cover a surprise, so less of a peak is bought for one ahead of time."""
FILLING_HOURS, CARS_PER_CHARGER = 3, 2
ENERGY, POWER, POWER_HOURS, CARS = range(4)
SEEDED_DAYS = 14
_DAY = (24, len(STAY_CLASSES_H) + 1, 4)


class ArrivalHabits(Struct, frozen=True):
    """Totals by local hour of arrival and length of stay, for weekdays and for weekends."""

    day: int | None = None
    today: Floats = field(default_factory=lambda: np.zeros(_DAY))
    past: Floats = field(default_factory=lambda: np.zeros((2, *_DAY)))
    days: Floats = field(default_factory=lambda: np.zeros(2))
    """The weight of the days in `past`."""
    history: tuple[Floats, ...] = ()
    """An imported history's last days with cars, as `cars_of` gives them, for a new site."""

    def after(self, site: Site, cars: Floats, now_s: float) -> "ArrivalHabits":
        """`cars` has a row for each arrival: its stay in hours, energy and power."""
        day, slot = divmod(int(local_slots(site.timezone, slot_of(now_s), 1)[0]), DAY_SLOTS)
        habits = self._on(day)
        today = habits.today.copy()
        for stay_h, energy_kwh, power_kw in cars.tolist():
            place = slot // HOUR_SLOTS, sum(stay_h > hours for hours in STAY_CLASSES_H)
            today[place] += min(energy_kwh, power_kw * stay_h), power_kw, power_kw * stay_h, 1
        history = self.history if self.day in (None, day) or not self.today.any() else ()
        return ArrivalHabits(habits.day, today, habits.past, habits.days, history)

    def or_from(self, site: Site, past: PastArrivals, now_s: float) -> "ArrivalHabits":
        """A site with less than a week of its own takes the history, as if that had just ended."""
        if self.days.sum() >= OWN_DAYS or not past.cars:
            return self
        table, habits = np.array(sorted(past.cars)), ArrivalHabits()
        by_day = {}
        for arrival_s, car in zip(table[:, 0], table[:, None, 1:], strict=True):
            habits = habits.after(site, car, arrival_s)
            by_day[habits.day] = habits
        history = tuple(own.cars_of(day) for day, own in list(by_day.items())[-SEEDED_DAYS:])
        habits = habits._on((habits.day or 0) + 1)
        own = self.after(site, np.zeros((0, 3)), now_s)
        return ArrivalHabits(own.day, own.today, habits.past, habits.days, history)

    def _on(self, day: int) -> "ArrivalHabits":
        if self.day is None:
            return ArrivalHabits(day)
        if day <= self.day:
            return ArrivalHabits(day, self.today, self.past, self.days)
        past, days, ended = self.past.copy(), self.days.copy(), self.today
        for gone in range(self.day, min(day, self.day + 60)):
            kind = _kind(gone)
            past[kind], days[kind] = past[kind] * DAY_MEMORY + ended, days[kind] * DAY_MEMORY + 1
            ended = np.zeros(_DAY)
        return ArrivalHabits(day, np.zeros(_DAY), past, days)

    def cars_of(self, day: int | None) -> Floats:
        """Pooled, if that is still today: rows of local hours in and out, energy and power."""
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
    return int(is_weekend(np.array(day * DAY_SLOTS)))


def expected_arrivals(
    site: Site,
    habits: ArrivalHabits,
    booked: Floats,
    now_s: float,
    until_s: float,
    free_chargers: int = 0,
) -> Floats:
    """Rows of arrival, departure, energy and power; a row can stand for many cars."""
    slot = slot_of(now_s)
    local = int(local_slots(site.timezone, slot, 1)[0])
    day, hour = local // DAY_SLOTS, local % DAY_SLOTS // HOUR_SLOTS
    habits = habits._on(day)
    hour_s = (slot - local % HOUR_SLOTS) * SLOT_S
    hours = min(int((until_s - hour_s) // 3600) + 1, 24)
    left = 1 - (slot * SLOT_S + SLOT_S - hour_s) / 3600

    usual = habits.usual(day)
    ahead = np.concatenate([usual, habits.usual(day + 1)])
    ahead = ahead[hour : hour + hours]
    # Vans that always come on the hour are not still to come in the rest of it.
    usual_cars, came = usual[hour, :, CARS].sum(), habits.today[hour, :, CARS].sum()
    ahead[0] *= min(max((usual_cars - came) / max(usual_cars * left, 1e-9), 0), 1)
    share = RUSH_SHARE_WITH_BATTERY if site.batteries else RUSH_SHARE
    ahead = np.maximum(ahead, share * _momentum(habits, usual, hour, left)[:hours])
    if free_chargers and not habits.days.any():
        ahead = np.maximum(ahead, _filling(habits, free_chargers)[:hours])
    ahead[0] *= left
    start_s = hour_s + 3600 * (np.arange(hours) + 0.5)
    start_s[0] = hour_s + 3600 * (1 - left / 2)

    if len(booked):
        ahead *= _unbooked_share(ahead, booked, hour_s)[:, None, None]

    when, stay = np.nonzero(ahead[:, :, CARS] > 0.1)
    energy_kwh, power_kw, power_hours, _ = ahead[when, stay].T
    end_s = start_s[when] + 3600 * power_hours / power_kw
    return np.vstack([booked, np.column_stack([start_s[when], end_s, energy_kwh, power_kw])])


def _unbooked_share(ahead: Floats, booked: Floats, hour_s: float) -> Floats:
    """By hour. A booked car is one of the usual ones, not one more."""
    hours = len(ahead)
    booked_kwh = np.bincount(((booked[:, 0] - hour_s) // 3600).astype(int), booked[:, 2], hours)
    usual_kwh = ahead[:, :, ENERGY].sum(axis=1)
    share: Floats = np.clip(1 - booked_kwh[:hours] / np.maximum(usual_kwh, 1e-9), 0, 1)
    return share


def _filling(habits: ArrivalHabits, free_chargers: int) -> Floats:
    """With no past day to go by, every empty bay soon gets a car like today's."""
    today = habits.today.sum(axis=0)
    ahead = np.zeros(_DAY)
    ahead[:FILLING_HOURS] = (
        today / max(today[:, CARS].sum(), 1) * free_chargers * CARS_PER_CHARGER / FILLING_HOURS
    )
    return ahead


def _momentum(habits: ArrivalHabits, usual: Floats, hour: int, left: float) -> Floats:
    """A rush that no past day explains, such as a site's first morning, is taken to go on."""
    recent = slice(max(hour - 1, 0), hour + 1)
    rate = habits.today[recent].sum(axis=0) / (2 - left)
    cars, usual_cars = habits.today[:, :, CARS].sum(), usual[: hour + 1, :, CARS].sum()
    surprise = max(1 - (1.5 * usual_cars + 4) / max(cars, 1), 0)
    going_on: Floats = surprise * rate * RUSH_FADE ** np.arange(24)[:, None, None]
    return going_on
