"""Whoever a plan gives power to: cars present, cars expected, or groups of them."""

from typing import Any, Self

import numpy as np
from msgspec import Struct, structs

from app.control.groups import Groups
from app.control.view import View
from app.forecast.arrivals import expected_arrivals
from app.model.arrays import Floats, Ints
from app.model.slots import SLOT_S


class Takers(Struct, frozen=True):
    car: Ints
    """The row in the view's cars, or -1. Cars present come first."""
    start_s: Floats
    end_s: Floats
    need_kwh: Floats
    max_kw: Floats
    draw: Floats

    def __len__(self) -> int:
        return len(self.car)

    @classmethod
    def present(cls, view: View) -> Self:
        car = np.flatnonzero(view.need_kwh > 0)
        return cls(
            car,
            np.full(len(car), view.now_s),
            view.ready_s[car],
            view.need_kwh[car],
            view.grid.max_kw[car],
            view.grid.draw[:, car],
        )

    def with_bookings(self, view: View, slots: int) -> Self:
        """Add the booked cars that arrive within `slots`."""
        return self._with(view, _booked(view, (view.slot + slots) * SLOT_S))

    def with_expected(self, view: View) -> Self:
        """Add the cars, booked or habitual, that will compete with those present."""
        until_s = self.end_s.max(initial=view.now_s)
        booked = _pooled(_booked(view, until_s))
        return self._with(
            view, expected_arrivals(view.site, view.arrivals, booked, view.now_s, until_s)
        )

    def _with(self, view: View, more: Floats) -> Self:
        if not (count := len(more)):
            return self
        grid = view.grid
        # Nobody knows where they will park: spread them as the site's chargers are.
        draw = np.tile(grid.typical_draw[:, None], count)
        extra = (np.full(count, -1), *more.T, draw)
        pairs = zip(structs.astuple(self), extra, strict=True)
        columns: list[Any] = [np.concatenate(pair, axis=-1) for pair in pairs]
        return type(self)(*columns)

    def hours_in(self, edges_s: Floats) -> Floats:
        """Takers × blocks: how long each is plugged in."""
        inside_s = np.minimum(np.maximum(edges_s, self.start_s[:, None]), self.end_s[:, None])
        hours: Floats = (inside_s[:, 1:] - inside_s[:, :-1]) / 3600
        return hours

    def window_kw(self, view: View, slots: int) -> Floats:
        """Takers × slots: P5's upper bound, cut to the energy that each still needs."""
        edges_s = np.maximum((view.slot + np.arange(slots + 1)) * SLOT_S, view.now_s)
        hours = self.hours_in(edges_s)
        most_kw = np.minimum(self.max_kw[:, None], self.need_kwh[:, None] / np.maximum(hours, 1e-9))
        return np.where(hours > 0, most_kw, 0.0)

    def per_car(self, view: View, values: Floats, missing: float = 0) -> Floats:
        spread = np.full(len(view.cars), float(missing))
        spread[self.car[self.car >= 0]] = values[self.car >= 0]
        return spread

    def group_per_car(self, view: View, group: Ints, names: list[str]) -> list[str]:
        spread = [""] * len(view.cars)
        for car, row in zip(self.car.tolist(), group.tolist(), strict=True):
            if car >= 0:
                spread[car] = names[row]
        return spread


def _booked(view: View, until_s: float) -> Floats:
    """Rows of arrival, departure, energy and power."""
    due = [structs.astuple(b) for b in view.bookings if view.now_s < b.arrival_s < until_s]
    return np.array(due, float).reshape(-1, 4)


def _pooled(booked: Floats) -> Floats:
    """Bookings that come and go in the same quarter hours as one row, to bound the LP."""
    if len(booked) < 2:
        return booked
    pools = Groups(list((booked[:, :2].T // 900).astype(np.int64)), np.zeros((0, len(booked))))
    booked[:, :2] *= booked[:, 3:]  # times are means weighted by power
    sums = pools.sum(booked)
    sums[:, :2] /= sums[:, 3:]
    return sums
