"""Each group's virtual queues and buffer of plans.

The paper's updates, run backwards over the last w slots:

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
    basis: Floats = _table(3)
    """What each planned value assumed, so that a policy can drop those that no longer hold."""

    def at(
        self, slot: int, window: int, served: dict[str, float], groups: list[str]
    ) -> tuple["Queues", Ints]:
        """A writable copy, moved on to `slot`, and the row of each of `groups` in it.

        `served` is what each group drew since the last decision. Within one slot this steps
        nothing, so a revision replaces the slot's plan and leaves the queues alone.
        """
        is_usable = self.q.shape[1] == window and slot - self.slot <= 1
        is_tick = slot > self.slot
        kept = np.flatnonzero((self.cars > 0) | (not is_tick)) if is_usable else np.zeros(0, int)
        names = [self.groups[row] for row in kept.tolist()]
        row_of = {name: row for row, name in enumerate(dict.fromkeys(names + groups))}
        count = len(row_of)
        tables = (
            *np.zeros((4, count)),
            *np.zeros((3, count, window)),
            *np.full((2, count, window, window), np.nan),
        )
        new = Queues(slot, list(row_of), *tables)
        if len(kept):
            for name in ("growth", "q", "z", "x", "plans_kw", "basis"):
                getattr(new, name)[: len(kept)] = getattr(self, name)[kept]
            new.x[: len(kept), 0] += [served.get(name, 0) for name in names]
            if is_tick:
                new._step()
        new.q[:, 0], new.plans_kw[:, 0] = 0, np.nan
        return new, np.array([row_of[name] for name in groups], np.int64)

    def _step(self) -> None:
        z = self.z[:, -1] - self.x.sum(axis=1) + self.growth * (self.q[:, -1] > 0)
        for history, present in ((self.q, 0), (self.z, np.maximum(z, 0)), (self.x, 0)):
            history[:, 1:] = history[:, :-1]
            history[:, 0] = present
        for buffer in (self.plans_kw, self.basis):
            buffer[:, 1:, :-1] = buffer[:, :-1, 1:]
            buffer[:, :, -1] = np.nan

    def average_kw(
        self,
        rows: Ints,
        plan_kw: Floats,
        basis: Floats | float = 0,
        tolerance: float = 0,
        *,
        together: bool = False,
    ) -> Floats:
        """Buffer this slot's plan, and average the plans for this slot whose basis still holds.

        Groups that share room were planned `together`, so a plan holds for all or for none.
        """
        self.plans_kw[rows, 0], self.basis[rows, 0] = plan_kw, basis
        plans_kw, assumed = self.plans_kw[rows, :, 0], self.basis[rows, :, 0]
        holds = ~np.isnan(plans_kw) & (np.abs(assumed - assumed[:, :1]) <= tolerance)
        if together:
            holds &= holds.all(axis=0)
        average: Floats = np.where(holds, plans_kw, 0).sum(axis=1) / holds.sum(axis=1)
        return average

    def idle(self, slot: int, served: dict[str, float]) -> "Queues":
        """The queues when no car wants power."""
        if not self.groups:
            return structs.replace(self, slot=slot)
        return self.at(slot, self.q.shape[1], served, [])[0]
