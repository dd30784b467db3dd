"""Each group's virtual queues and buffer of plans.

The paper's updates, stated backwards over the last w slots:

    q(t) = max(q(t−w) + Σ (a − x), 0)
    z(t) = max(z(t−w) − Σ x + (α/R) · [q(t−w) > 0], 0)

No car draws ahead of its demand a, so the first never clips and sums to the demand so far less
the energy delivered. Policies pass that in, which also takes a car's unserved demand out when it
leaves. z needs its history, which is kept here.
"""

from typing import Any

import numpy as np
from msgspec import Struct, field, structs

from app.model.arrays import Floats, Ints


def _table(dimensions: int) -> Any:
    return field(default_factory=lambda: np.zeros((0,) * dimensions))


class Queues(Struct, frozen=True):
    """One row per group. Histories have one column per slot, the present one first."""

    slot: int = 0
    groups: list[str] = []
    cars: Floats = _table(1)
    """Each group's cars, present or booked. A group with none is forgotten when the slot ends."""
    growth: Floats = _table(1)
    """α/R: what z grows by while the group waits."""
    v: Floats = _table(1)
    threshold_per_mwh: Floats = _table(1)
    q: Floats = _table(2)
    z: Floats = _table(2)
    x: Floats = _table(2)
    """Power drawn, in kW-slots."""
    plans_kw: Floats = _table(3)
    """The buffer: groups × age of the plan × slots from the present one; NaN for no plan."""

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
        )

    def at(
        self, slot: int, window: int, served: dict[str, float], groups: list[str]
    ) -> tuple["Queues", Ints]:
        """Return a writable copy, moved on to `slot`, and the row of each of `groups` in it.

        `served` is what each group drew since the last decision. Within one slot this steps
        nothing, so a revision replaces the slot's plan and leaves the queues alone.
        """
        kept = self._rows_that_last(slot, window)
        kept_names = [self.groups[row] for row in kept.tolist()]
        row_of = {name: row for row, name in enumerate(dict.fromkeys(kept_names + groups))}
        new = Queues.empty(slot, list(row_of), window)
        if len(kept):
            for name in ("growth", "q", "z", "x", "plans_kw"):
                getattr(new, name)[: len(kept)] = getattr(self, name)[kept]
            new.x[: len(kept), 0] += [served.get(name, 0) for name in kept_names]
            if slot > self.slot:
                new._step()
        new.q[:, 0] = 0
        new.plans_kw[:, 0] = np.nan
        return new, np.array([row_of[name] for name in groups], np.int64)

    def _rows_that_last(self, slot: int, window: int) -> Ints:
        if self.q.shape[1] != window or slot > self.slot + 1:
            return np.zeros(0, int)
        return self.cars.nonzero()[0] if slot > self.slot else np.arange(len(self.groups))

    def _step(self) -> None:
        z = self.z[:, -1] - self.x.sum(axis=1) + self.growth * (self.q[:, -1] > 0)
        for history, present in ((self.q, 0), (self.z, np.maximum(z, 0)), (self.x, 0)):
            history[:, 1:] = history[:, :-1]
            history[:, 0] = present
        self.plans_kw[:, 1:, :-1] = self.plans_kw[:, :-1, 1:]
        self.plans_kw[:, :, -1] = np.nan

    def buffer(self, rows: Ints, plan_kw: Floats) -> None:
        self.plans_kw[rows, 0] = plan_kw

    def average_kw(self, rows: Ints, within_kw: Floats | float = np.inf) -> Floats:
        """Return the mean of each group's plans for this slot within `within_kw` of the newest."""
        plans_kw = self.plans_kw[rows, :, 0]
        counts = np.abs(plans_kw - plans_kw[:, :1]) <= np.reshape(within_kw, (-1, 1))
        average: Floats = np.where(counts, plans_kw, 0).sum(axis=1) / counts.sum(axis=1)
        return average

    def idle(self, slot: int, served: dict[str, float]) -> "Queues":
        """Return the queues when no car wants power."""
        if not self.groups:
            return structs.replace(self, slot=slot)
        return self.at(slot, self.q.shape[1], served, [])[0]
