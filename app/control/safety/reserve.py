"""The reserve: a schedule, as late as possible, that keeps every promise within every limit.

It is the proof behind each promise. A decision may do anything after which such a schedule still
exists. Built backwards, longest remaining charge first, it is exact for one limit and cars that
take any power. With circuits or current steps it can miss, so the last one is kept to fall back on.
"""

from typing import NamedTuple

import numpy as np

from app.control.limits.limits import EPS, Limits
from app.control.limits.sharing import fill, headroom_kw, level
from app.control.state.cars import DONE_KWH, Cars
from app.control.state.checkpoint import Reserve
from app.model.arrays import Floats, Ints
from app.model.cached import cached_property
from app.model.slots import DAY_SLOTS, HOUR_SLOTS, SLOT_S, slot_of

MAX_BLOCKS = 2 * DAY_SLOTS
"""A reserve with more blocks than this is by the hour after its first day."""


class Attempt(NamedTuple):
    """A reserve, and the part of each car's need that it does not meet."""

    reserve: Reserve | None
    """None when every car can have full power at all times."""
    unmet_kwh: Floats
    floor_kw: Floats
    """The least that each car must get in the present slot."""

    @property
    def meets_all(self) -> bool:
        return bool(self.unmet_kwh.max(initial=0) <= DONE_KWH)

    def beats(self, other: "Attempt") -> bool:
        """Return whether this attempt leaves less unmet than the other."""
        margin_kwh = 0 if self.meets_all else DONE_KWH
        return bool(self.unmet_kwh.sum() < other.unmet_kwh.sum() - margin_kwh)


class ReserveBuilder:
    """Builds reserves for the cars and limits of one moment. `kept` is the last one that held."""

    def __init__(self, cars: Cars, limits: Limits, now_s: float, kept: Reserve | None) -> None:
        self.cars, self.limits, self.now_s, self.kept = cars, limits, now_s, kept
        self.slot = slot_of(now_s)
        self._deadline_s = cars.asked.deadline_s(now_s)
        self.stay_h = np.maximum(self._deadline_s - now_s, 0) / 3600
        self.now_h = np.minimum(self.stay_h, ((self.slot + 1) * SLOT_S - now_s) / 3600)
        self.reach_kwh = limits.max_kw * self.stay_h
        """What each car could take at full power before its deadline."""

    def after(self, need_kwh: Floats, power_kw: Floats) -> Attempt:
        """Build a reserve for what is left once `power_kw` has held for the present slot."""
        return self._build(np.minimum(need_kwh, self.reach_kwh), power_kw)

    def best(self, need_kwh: Floats) -> Attempt:
        """Return the reserve that meets most of the need, with shortfalls equal in minutes."""
        fresh, kept = self._fresh_and_kept(need_kwh)
        return kept if kept and kept.beats(fresh) else fresh

    def best_without_losers(self, need_kwh: Floats) -> Attempt:
        """Return the best reserve in which no car loses what it holds in the kept one.

        So a car that fell behind by drawing too little does not pass its loss on to others. Once
        the kept reserve no longer fits the limits, this is `best`.
        """
        fresh, kept = self._fresh_and_kept(need_kwh)
        if kept and (kept.beats(fresh) or (fresh.unmet_kwh > kept.unmet_kwh + DONE_KWH).any()):
            return kept
        return fresh

    def fresh(self, need_kwh: Floats) -> Attempt:
        """Build a new reserve, with no regard to the kept one."""
        return self._build(np.minimum(need_kwh, self.reach_kwh), None)

    def fit_one_car(self, need_kwh: Floats, car: int) -> Attempt | None:
        """Give one car all the headroom that the kept reserve leaves, moving no other car."""
        return self._kept(np.minimum(need_kwh, self.reach_kwh), car)

    def add_cars(self, held: Attempt, held_kwh: Floats, need_kwh: Floats) -> tuple[Attempt, Floats]:
        """Add cars to a reserve, moving no other car. Return it, and what those still lack."""
        edges = held.reserve.edges if held.reserve else self._edges
        hours, headroom = self._blocks(edges)
        power_kw = held.reserve.power_kw * (held_kwh > 0) if held.reserve else 0 * hours
        left = np.maximum(headroom - power_kw @ self.limits.draw.T, 0)
        for block in reversed(range(len(hours))):
            more_kw = self._split(need_kwh, hours[block], left[block])
            power_kw[block] += more_kw
            need_kwh = np.maximum(need_kwh - more_kw * hours[block], 0)
        return held._replace(reserve=Reserve(edges, self.cars.serial, power_kw)), need_kwh

    def _fresh_and_kept(self, need_kwh: Floats) -> tuple[Attempt, Attempt | None]:
        """Return a fresh reserve, and the kept one too if the fresh one falls short."""
        fresh = self.fresh(need_kwh)
        return fresh, None if fresh.meets_all else self._kept(np.minimum(need_kwh, self.reach_kwh))

    def _build(self, need_kwh: Floats, now_kw: Floats | None) -> Attempt:
        """Fill the blocks from the last to the first. `now_kw` fixes the present slot."""
        if now_kw is not None:
            need_kwh = np.maximum(need_kwh - now_kw * self.now_h, 0)
        if self._has_headroom_for_all:
            return self._at_full_power(need_kwh, now_kw)

        hours, headroom = self._own_blocks
        power_kw, left_kwh = np.zeros_like(hours), need_kwh
        first_open = 0 if now_kw is None else 1
        for block in reversed(range(first_open, len(hours))):
            power_kw[block] = self._split(left_kwh, hours[block], headroom[block])
            left_kwh = np.maximum(left_kwh - power_kw[block] * hours[block], 0)
        if now_kw is not None:
            power_kw[0] = now_kw
        return Attempt(Reserve(self._edges, self.cars.serial, power_kw), left_kwh, power_kw[0])

    def _at_full_power(self, need_kwh: Floats, now_kw: Floats | None) -> Attempt:
        left_kwh = np.maximum(need_kwh - self.limits.max_kw * (self.stay_h - self.now_h), 0)
        if now_kw is not None:
            return Attempt(None, left_kwh, now_kw)
        return Attempt(None, np.zeros_like(left_kwh), self._power_for(left_kwh, self.now_h))

    def _split(self, left_kwh: Floats, held_h: Floats, headroom: Floats) -> Floats:
        """Split one block's headroom among the cars, longest remaining charge first."""
        limits = self.limits
        want_kw = self._power_for(left_kwh, held_h)
        if not np.count_nonzero(limits.draw @ want_kw > headroom + EPS):
            return want_kw
        max_kw = np.maximum(limits.max_kw, EPS)
        needs_h = left_kwh / max_kw
        if limits.is_stepped:
            order = np.argsort(-needs_h, kind="stable")
            return fill(limits, np.zeros_like(want_kw), want_kw, order, headroom)
        return level(limits.draw, needs_h, max_kw / np.maximum(held_h, EPS), want_kw, headroom)

    def _kept(self, need_kwh: Floats, new_car: int | None = None) -> Attempt | None:
        """Apply the kept reserve to the present needs. Return None if it breaks a limit."""
        limits = self.limits
        edges, power_kw = self._kept_schedule()
        hours, headroom = self._blocks(edges)
        power_kw = np.where((hours > 0) & (need_kwh > 0), limits.round_down(power_kw), 0)
        if new_car is not None:
            power_kw[:, new_car] = 0
        left = headroom - power_kw @ limits.draw.T
        if (left < -1e-6).any():
            return None
        if new_car is not None:
            free_kw = [headroom_kw(limits.draw[:, [new_car]], own)[0] for own in left]
            power_kw[:, new_car] = limits.round_down(np.array(free_kw), np.array([new_car]))
        due_kwh = np.maximum(need_kwh - (power_kw[1:] * hours[1:]).sum(axis=0), 0)
        floor_kw = np.minimum(self._power_for(due_kwh, hours[0]), power_kw[0])
        unmet_kwh = np.maximum(due_kwh - floor_kw * hours[0], 0)
        return Attempt(Reserve(edges, self.cars.serial, power_kw), unmet_kwh, floor_kw)

    def _kept_schedule(self) -> tuple[Ints, Floats]:
        """Return the kept reserve's edges from this slot on, and its power for the cars present."""
        cars, edges, old = self.cars, self._edges, self.kept
        if old is None:
            # There was headroom for all at full power; only cars that came since lack it.
            full_kw = np.where(cars.owed_kwh > 0, self.limits.max_kw, 0)
            return edges, np.tile(full_kw, (len(edges) - 1, 1))
        edges = np.union1d(edges, old.edges[(old.edges > edges[0]) & (old.edges < edges[-1])])
        old_block = np.searchsorted(old.edges, edges[:-1], "right") - 1
        _, rows, old_rows = np.intersect1d(cars.serial, old.serial, return_indices=True)
        covered = np.flatnonzero(old_block < len(old.power_kw))
        power_kw = np.zeros((len(old_block), len(cars)))
        power_kw[np.ix_(covered, rows)] = old.power_kw[np.ix_(old_block[covered], old_rows)]
        return edges, power_kw

    def _power_for(self, energy_kwh: Floats, hours: Floats) -> Floats:
        is_due = (hours > 0) & (energy_kwh > 1e-7)
        return self.limits.round_up(is_due * energy_kwh / np.maximum(hours, EPS))

    @cached_property
    def _has_headroom_for_all(self) -> bool:
        limits = self.limits
        if not limits.rows:
            return True
        may_be_owed = (self.cars.lacking_kwh > 0) & self.cars.asked.has_departure
        full_load = limits.draw @ (limits.max_kw * may_be_owed)
        slots = slot_of(self._deadline_s.max(initial=self.now_s)) - self.slot + 1
        return bool((full_load[:, None] <= limits.headroom[:, :slots] + EPS).all())

    @cached_property
    def _edges(self) -> Ints:
        """The slots at which blocks begin and end: where a car leaves or the headroom changes."""
        leaves = np.maximum(self._deadline_s / SLOT_S - self.slot, 1)
        last = int(np.ceil(leaves.max(initial=1)))
        headroom = self.limits.headroom[:, :last]
        marks = np.zeros(last + 1, bool)
        marks[np.floor(leaves).astype(int)] = marks[np.ceil(leaves).astype(int)] = True
        marks[1:last] |= (headroom[:, 1:] != headroom[:, :-1]).any(axis=0)
        if self.limits.is_stepped:  # a minimum power held for a long block would waste headroom
            marks[:] = True
        if marks.sum() > MAX_BLOCKS:
            marks[DAY_SLOTS:] = (self.slot + np.arange(DAY_SLOTS, last + 1)) % HOUR_SLOTS == 0
        marks[[0, 1, last]] = True
        return np.flatnonzero(marks) + self.slot

    @cached_property
    def _own_blocks(self) -> tuple[Floats, Floats]:
        return self._blocks(self._edges)

    def _blocks(self, edges: Ints) -> tuple[Floats, Floats]:
        """Return each car's hours in each block, and each row's lowest headroom in it."""
        edge_h = np.maximum(edges * SLOT_S - self.now_s, 0) / 3600
        hours = np.diff(np.minimum(edge_h[:, None], self.stay_h), axis=0)
        offsets = edges - self.slot
        headroom = np.minimum.reduceat(self.limits.headroom[:, : offsets[-1]], offsets[:-1], axis=1)
        return hours, headroom.T
