"""The reserve: a schedule, as late as possible, that keeps every promise within every limit.

It is the proof behind each promise. A decision may do anything after which such a schedule still
exists. Built backwards, longest remaining charge first, it is exact for one limit and cars that
take any power. With circuits or current steps it can miss, so the last one is kept to fall back on.
"""

from typing import NamedTuple

import numpy as np
from msgspec import Struct

from app.control.cars import DONE_KWH, Cars
from app.control.sharing import fill, headroom_kw, level
from app.control.wiring import EPS, Grid
from app.model.arrays import Floats, Ints
from app.model.slots import DAY_SLOTS, HOUR_SLOTS, SLOT_S, slot_of


class Reserve(Struct, frozen=True):
    edges: Ints
    """The slots at which blocks of constant power begin, and the end of the last."""
    serial: Ints
    power_kw: Floats
    """Blocks × cars."""


class Attempt(NamedTuple):
    reserve: Reserve | None
    """None when every car can have full power at all times."""
    unmet_kwh: Floats
    floor_kw: Floats
    """The least that each car must get in the present slot."""

    @property
    def is_whole(self) -> bool:
        return bool(self.unmet_kwh.max(initial=0) <= DONE_KWH)


class Planner:
    """Builds reserves for the cars and limits of one moment."""

    def __init__(self, cars: Cars, grid: Grid, now_s: float, kept: Reserve | None) -> None:
        self.cars, self.grid, self.now_s, self.kept = cars, grid, now_s, kept
        self.slot = slot_of(now_s)
        self.stay_h = np.maximum(cars.departure_s - now_s, 0) / 3600
        self.now_h = np.minimum(self.stay_h, ((self.slot + 1) * SLOT_S - now_s) / 3600)
        self.reach_kwh = grid.max_kw * self.stay_h

    def after(self, need_kwh: Floats, power_kw: Floats) -> Attempt:
        """A reserve for what is left once `power_kw` has held for the present slot."""
        return self._build(np.minimum(need_kwh, self.reach_kwh), power_kw)

    def best(self, need_kwh: Floats) -> Attempt:
        """The reserve that meets most of the need, shortfalls as equal in minutes as can be."""
        fits_kwh = np.minimum(need_kwh, self.reach_kwh)
        attempt = self._build(fits_kwh, None)
        if not attempt.is_whole and (kept := self._kept(fits_kwh)):
            margin_kwh = 0 if kept.is_whole else DONE_KWH
            if kept.unmet_kwh.sum() < attempt.unmet_kwh.sum() - margin_kwh:
                return kept
        return attempt

    def sparing(self, need_kwh: Floats) -> Attempt:
        """As `best`, but while the kept reserve still fits, no car loses what it holds there.

        So a car that fell behind by drawing too little does not pass its loss on to others.
        """
        attempt = self.best(need_kwh)
        if attempt.is_whole or not (kept := self._kept(np.minimum(need_kwh, self.reach_kwh))):
            return attempt
        return kept if (attempt.unmet_kwh > kept.unmet_kwh + DONE_KWH).any() else attempt

    def squeeze_in(self, need_kwh: Floats, car: int) -> Attempt | None:
        """Give one car all the room that the kept reserve leaves, moving nobody."""
        return self._kept(np.minimum(need_kwh, self.reach_kwh), car)

    def _build(self, need_kwh: Floats, now_kw: Floats | None) -> Attempt:
        grid = self.grid
        if now_kw is not None:
            need_kwh = np.maximum(need_kwh - now_kw * self.now_h, 0)
        if self._has_room_for_all():
            left_kwh = np.maximum(need_kwh - grid.max_kw * (self.stay_h - self.now_h), 0)
            if now_kw is not None:
                return Attempt(None, left_kwh, now_kw)
            return Attempt(None, np.zeros_like(left_kwh), self._power_for(left_kwh, self.now_h))

        edges = self._edges()
        hours, room = self._blocks(edges)
        power_kw = np.zeros_like(hours)
        left_kwh, max_kw = need_kwh.copy(), np.maximum(grid.max_kw, EPS)
        for block in range(len(hours) - 1, -1 if now_kw is None else 0, -1):
            held_h = hours[block]
            want_kw = self._power_for(left_kwh, held_h)
            if (grid.draw @ want_kw > room[block] + EPS).any():
                needs_h = left_kwh / max_kw
                if grid.is_stepped:
                    order = np.argsort(-needs_h, kind="stable")
                    want_kw = fill(grid, np.zeros_like(want_kw), want_kw, order, room[block])
                else:
                    slope_kw = max_kw / np.maximum(held_h, EPS)
                    want_kw = level(grid.draw, needs_h, slope_kw, want_kw, room[block])
            power_kw[block] = want_kw
            left_kwh = np.maximum(left_kwh - want_kw * held_h, 0)
        if now_kw is not None:
            power_kw[0] = now_kw
        return Attempt(Reserve(edges, self.cars.serial, power_kw), left_kwh, power_kw[0])

    def _kept(self, need_kwh: Floats, newcomer: int | None = None) -> Attempt | None:
        grid, cars, edges = self.grid, self.cars, self._edges()
        if self.kept is None:
            # There was room for all at full power; only cars that came since lack it.
            power_kw = np.tile(np.where(cars.owed_kwh > 0, grid.max_kw, 0), (len(edges) - 1, 1))
        else:
            old = self.kept
            edges = np.union1d(edges, old.edges[(old.edges > edges[0]) & (old.edges < edges[-1])])
            block = np.searchsorted(old.edges, edges[:-1], "right") - 1
            _, here, there = np.intersect1d(cars.serial, old.serial, return_indices=True)
            inside = np.flatnonzero(block < len(old.power_kw))
            power_kw = np.zeros((len(block), len(cars)))
            power_kw[np.ix_(inside, here)] = old.power_kw[np.ix_(block[inside], there)]
        hours, room = self._blocks(edges)
        power_kw = np.where((hours > 0) & (need_kwh > 0), grid.round_down(power_kw), 0)
        if newcomer is not None:
            power_kw[:, newcomer] = 0
        left = room - power_kw @ grid.draw.T
        if (left < -1e-6).any():
            return None
        if newcomer is not None:
            spare_kw = [headroom_kw(grid.draw[:, [newcomer]], spare)[0] for spare in left]
            power_kw[:, newcomer] = grid.round_down(np.array(spare_kw), np.array([newcomer]))
        due_kwh = np.maximum(need_kwh - (power_kw[1:] * hours[1:]).sum(axis=0), 0)
        floor_kw = np.minimum(self._power_for(due_kwh, hours[0]), power_kw[0])
        unmet_kwh = np.maximum(due_kwh - floor_kw * hours[0], 0)
        return Attempt(Reserve(edges, cars.serial, power_kw), unmet_kwh, floor_kw)

    def _power_for(self, energy_kwh: Floats, hours: Floats) -> Floats:
        is_due = (hours > 0) & (energy_kwh > 1e-7)
        return self.grid.round_up(is_due * energy_kwh / np.maximum(hours, EPS))

    def _has_room_for_all(self) -> bool:
        grid = self.grid
        if not grid.rows:
            return True
        full_load = grid.draw @ np.where(self.cars.remaining_kwh > 0, grid.max_kw, 0)
        slots = slot_of(self.cars.departure_s.max(initial=self.now_s)) - self.slot + 1
        return bool((full_load[:, None] <= grid.room[:, :slots] + EPS).all())

    def _edges(self) -> Ints:
        leaves = np.maximum(self.cars.departure_s / SLOT_S - self.slot, 1)
        last = int(np.ceil(leaves.max(initial=1)))
        room = self.grid.room[:, :last]
        marks = np.zeros(last + 1, bool)
        marks[np.floor(leaves).astype(int)] = marks[np.ceil(leaves).astype(int)] = True
        marks[1:last] |= (room[:, 1:] != room[:, :-1]).any(axis=0)
        if self.grid.is_stepped:  # a minimum power held for a long block would waste room
            marks[:] = True
        if marks.sum() > 2 * DAY_SLOTS:
            marks[DAY_SLOTS:] = (self.slot + np.arange(DAY_SLOTS, last + 1)) % HOUR_SLOTS == 0
        marks[[0, 1, last]] = True
        return np.flatnonzero(marks) + self.slot

    def _blocks(self, edges: Ints) -> tuple[Floats, Floats]:
        """Each car's hours in each block, and each row's least room in it."""
        edge_h = np.maximum(edges * SLOT_S - self.now_s, 0) / 3600
        hours = np.diff(np.minimum(edge_h[:, None], self.stay_h), axis=0)
        offsets = edges - self.slot
        room = np.minimum.reduceat(self.grid.room[:, : offsets[-1]], offsets[:-1], axis=1)
        return hours, room.T
