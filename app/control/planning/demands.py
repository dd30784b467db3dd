"""The loads that a plan gives power to: cars present, cars expected, or groups of them."""

from typing import Self

import numpy as np
from msgspec import Struct, structs

from app.control.planning.groups import Groups
from app.control.planning.situation import Situation
from app.forecast.arrivals import expected_arrivals
from app.model.arrays import Floats, Ints, any_of
from app.model.slots import SLOT_S

BATTERY_PLAN_S = 86_400
"""With a battery, a plan looks at least this far ahead."""
POOL_S = 900
"""Bookings that begin and end in the same intervals of this length are planned as one."""


class Demands(Struct, frozen=True):
    """The loads of one plan. Each array has one entry per load."""

    car: Ints
    """The row in the situation's cars, or -1. Cars present come first."""
    start_s: Floats
    end_s: Floats
    need_kwh: Floats
    max_kw: Floats
    draw: Floats
    out_kw: Floats
    """What it can discharge, if it lends."""
    lendable_kwh: Floats

    def __len__(self) -> int:
        return len(self.car)

    @classmethod
    def present(cls, situation: Situation) -> Self:
        """Return the cars present that need energy or may lend it.

        Each begins once it has had the energy that cannot be delayed, or has waited for solar.
        """
        need_kwh = situation.need_kwh - situation.immediate_kwh
        lendable_kwh = situation.lendable_kwh
        car = ((need_kwh > 0) | (lendable_kwh > 0)).nonzero()[0]
        immediate_s = 3600 * situation.immediate_kwh[car] / situation.limits.max_kw[car]
        start_s = situation.now_s + immediate_s
        if any_of(situation.waits_for_sun):
            start_s = np.where(situation.waits_for_sun[car], situation.top_up_s[car], start_s)
        return cls(
            car=car,
            start_s=np.minimum(start_s, situation.ready_s[car] - 1),
            end_s=situation.ready_s[car],
            need_kwh=need_kwh[car],
            max_kw=situation.limits.max_kw[car],
            draw=situation.limits.draw[:, car],
            out_kw=situation.cars.asked.max_discharge_kw[car] * (lendable_kwh[car] > 0),
            lendable_kwh=lendable_kwh[car],
        )

    def with_bookings(self, situation: Situation, slots: int) -> Self:
        """Add the booked cars that arrive within `slots`."""
        return self._with(situation, _booked(situation, (situation.slot + slots) * SLOT_S))

    def until_s(self, situation: Situation) -> float:
        """Return the end of the time to plan for."""
        return float(
            self.end_s.max(initial=situation.now_s + BATTERY_PLAN_S * bool(situation.batteries))
        )

    def with_expected(self, situation: Situation) -> Self:
        """Add the cars, booked or forecast, that will compete with those present."""
        until_s = self.until_s(situation)
        booked = _pooled(_booked(situation, until_s))
        site = situation.site
        free_chargers = max(len(site.chargers) - len(situation.cars), 0)
        more = expected_arrivals(
            site, situation.arrivals, booked, situation.now_s, until_s, free_chargers
        )
        return self._with(situation, more)

    def _with(self, situation: Situation, more: Floats) -> Self:
        if not (count := len(more)):
            return self
        start_s, leaves_s, energy_kwh, max_kw = more.T
        end_s = np.minimum(leaves_s, (situation.slot + len(situation.building_kw)) * SLOT_S)
        need_kwh = energy_kwh * ((end_s - start_s) / (leaves_s - start_s))
        # Nobody knows where they will park: spread them as the site's chargers are.
        draw = situation.limits.typical_draw[:, None].repeat(count, axis=1)
        return type(self)(
            car=np.append(self.car, np.full(count, -1)),
            start_s=np.append(self.start_s, start_s),
            end_s=np.append(self.end_s, end_s),
            need_kwh=np.append(self.need_kwh, need_kwh),
            max_kw=np.append(self.max_kw, max_kw),
            draw=np.hstack([self.draw, draw]),
            out_kw=np.append(self.out_kw, np.zeros(count)),
            lendable_kwh=np.append(self.lendable_kwh, np.zeros(count)),
        )

    def hours_in(self, edges_s: Floats) -> Floats:
        """Return how long each is plugged in, as demands × blocks."""
        inside_s = np.minimum(np.maximum(edges_s, self.start_s[:, None]), self.end_s[:, None])
        hours: Floats = (inside_s[:, 1:] - inside_s[:, :-1]) / 3600
        return hours

    def window_kw(self, situation: Situation, slots: int) -> Floats:
        """Return P5's upper bound, cut to the energy that each still needs, as demands × slots."""
        edges_s = np.maximum((situation.slot + np.arange(slots + 1)) * SLOT_S, situation.now_s)
        hours = self.hours_in(edges_s)
        max_kw = np.minimum(self.max_kw[:, None], self.need_kwh[:, None] / np.maximum(hours, 1e-9))
        return np.where(hours > 0, max_kw, 0.0)

    def per_car(self, situation: Situation, values: Floats, missing: float = 0) -> Floats:
        """Reorder values by demand into values by car. A car with no demand gets `missing`."""
        spread = np.full(len(situation.cars), float(missing))
        spread[self.car[self.car >= 0]] = values[self.car >= 0]
        return spread

    def group_per_car(self, situation: Situation, group: Ints, names: list[str]) -> list[str]:
        spread = [""] * len(situation.cars)
        for car, row in zip(self.car.tolist(), group.tolist(), strict=True):
            if car >= 0:
                spread[car] = names[row]
        return spread


def _booked(situation: Situation, until_s: float) -> Floats:
    """Return a row of arrival, departure, energy and power for each booking before `until_s`."""
    due = [
        structs.astuple(b)[:4]
        for b in situation.bookings
        if situation.now_s < b.arrival_s < until_s
    ]
    return np.array(due, float).reshape(-1, 4)


def _pooled(booked: Floats) -> Floats:
    """Merge bookings that come and go in the same quarter hours, to keep the LP small."""
    if len(booked) < 2:
        return booked
    arrival_s, departure_s, energy_kwh, power_kw = booked.T
    quarters = [(times_s // POOL_S).astype(np.int64) for times_s in (arrival_s, departure_s)]
    pools = Groups(quarters, np.zeros((0, len(booked))))
    times_s = pools.mean(arrival_s, power_kw), pools.mean(departure_s, power_kw)
    return np.column_stack([*times_s, pools.sum(energy_kwh), pools.sum(power_kw)])
