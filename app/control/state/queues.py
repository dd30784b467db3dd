"""Each group's virtual queues and buffer of plans.

The paper's updates, checkpoint backwards over the last w slots:

    q(t) = max(q(t−w) + Σ (a − x), 0)
    z(t) = max(z(t−w) − Σ x + (α/R) · [q(t−w) > 0], 0)

No car draws ahead of its demand a, so the first never clips and sums to the demand so far less
the energy delivered. Policies pass that in, which also takes a car's unserved demand out when it
leaves. z needs its history, which is kept here.
"""

from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct, field, structs

from app.model.arrays import Bools, Floats, Ints

SAME_ROOM = 1e-6


def _table(dimensions: int) -> Any:
    return field(default_factory=lambda: np.zeros((0,) * dimensions))


class Basis(NamedTuple):
    """What a plan took for granted. Each value fits groups × slots of the window."""

    members: Floats
    """A checksum of the group's cars."""
    room: Floats
    """Summed over the limits."""
    margin_per_mwh: Floats
    """The price less the group's threshold."""


class Queues(Struct, frozen=True):
    """One row per group. Histories have one column per slot, the present one first."""

    slot: int = 0
    groups: list[str] = []
    cars: Floats = _table(1)
    """Present or booked. A group with none is forgotten when the slot ends."""
    growth: Floats = _table(1)
    """α/R."""
    v: Floats = _table(1)
    threshold_per_mwh: Floats = _table(1)
    q: Floats = _table(2)
    z: Floats = _table(2)
    x: Floats = _table(2)
    """Power drawn, in kW-slots."""
    plans_kw: Floats = _table(3)
    """The buffer: groups × age of the plan × slots from the present one; NaN for no plan."""
    bases: Floats = _table(4)
    """For each value of `plans_kw`, the fields of its `Basis`. Version 1 stored none."""

    @classmethod
    def empty(cls, slot: int, groups: list[str], window: int) -> "Queues":
        count = len(groups)
        return cls(
            slot=slot,
            groups=groups,
            cars=np.zeros(count),
            growth=np.zeros(count),
            v=np.zeros(count),
            threshold_per_mwh=np.zeros(count),
            q=np.zeros((count, window)),
            z=np.zeros((count, window)),
            x=np.zeros((count, window)),
            plans_kw=np.full((count, window, window), np.nan),
            bases=np.full((count, window, window, len(Basis._fields)), np.nan),
        )

    def at(
        self, slot: int, window: int, served: dict[str, float], groups: list[str]
    ) -> tuple["Queues", Ints]:
        """A writable copy, moved on to `slot`, and the row of each of `groups` in it.

        `served` is what each group drew since the last decision. Within one slot this steps
        nothing, so a revision replaces the slot's plan and leaves the queues alone.
        """
        kept = self._rows_that_last(slot, window)
        kept_names = [self.groups[row] for row in kept.tolist()]
        row_of = {name: row for row, name in enumerate(dict.fromkeys(kept_names + groups))}
        new = Queues.empty(slot, list(row_of), window)
        if len(kept):
            for name in ("growth", "q", "z", "x", "plans_kw", "bases"):
                if len(table := getattr(self, name)):
                    getattr(new, name)[: len(kept)] = table[kept]
            new.x[: len(kept), 0] += [served.get(name, 0) for name in kept_names]
            if slot > self.slot:
                new._step()
        new.q[:, 0] = 0
        new.plans_kw[:, 0] = np.nan
        return new, np.array([row_of[name] for name in groups], np.int64)

    def _rows_that_last(self, slot: int, window: int) -> Ints:
        if self.q.shape[1] != window or slot > self.slot + 1:
            return np.zeros(0, int)
        return np.flatnonzero(self.cars > 0) if slot > self.slot else np.arange(len(self.groups))

    def _step(self) -> None:
        z = self.z[:, -1] - self.x.sum(axis=1) + self.growth * (self.q[:, -1] > 0)
        for history, present in ((self.q, 0), (self.z, np.maximum(z, 0)), (self.x, 0)):
            history[:, 1:] = history[:, :-1]
            history[:, 0] = present
        for buffer in (self.plans_kw, self.bases):
            buffer[:, 1:, :-1] = buffer[:, :-1, 1:]
            buffer[:, :, -1] = np.nan

    def buffer(self, rows: Ints, plan_kw: Floats, basis: Basis | None = None) -> None:
        self.plans_kw[rows, 0] = plan_kw
        for place, values in enumerate(basis or ()):
            self.bases[rows, 0, :, place] = values

    def still_hold(self, rows: Ints, tolerance_per_mwh: float) -> Bools:
        """Groups × age: the plans for this slot that were made on the newest one's basis."""
        bases = self.bases[rows, :, 0]
        moved = Basis(*np.abs(bases - bases[:, :1]).transpose(2, 0, 1))
        is_alike: Bools = (moved.members == 0) & (moved.room <= SAME_ROOM)
        return is_alike & (moved.margin_per_mwh <= tolerance_per_mwh)

    def average_kw(self, rows: Ints, holds: Bools | bool = True) -> Floats:
        """The mean of each group's buffered plans for this slot, of those that still hold."""
        plans_kw = self.plans_kw[rows, :, 0]
        counts = ~np.isnan(plans_kw) & holds
        average: Floats = np.where(counts, plans_kw, 0).sum(axis=1) / counts.sum(axis=1)
        return average

    def idle(self, slot: int, served: dict[str, float]) -> "Queues":
        """The queues when no car wants power."""
        if not self.groups:
            return structs.replace(self, slot=slot)
        return self.at(slot, self.q.shape[1], served, [])[0]
