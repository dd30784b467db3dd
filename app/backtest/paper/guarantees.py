"""The paper's guarantees as printed, and what a run measured of each.

Power is in kW, queues in kW-slots, time in slots and prices per MWh. docs/paper.md says where
the printed statements fail.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from app.backtest.paper import aggregate
from app.backtest.paper.aggregate import Fleet
from app.control.policies.lyapunov_paper import demand_so_far_kwh
from app.control.state.checkpoint import Checkpoint
from app.forecast.tariff import retail_prices
from app.model.arrays import Floats
from app.model.results import SHORT_KWH
from app.model.site.settings import Site
from app.model.slots import SLOT_H, SLOT_S
from app.simulation.case import Case

TOLERANCE = 1e-6
"""For rounding errors, in the bound's own unit."""


class Group(Struct, frozen=True):
    """The parameters of one group of cars that the bounds depend on."""

    v: float
    window: int
    growth: float
    """α_g / R_g."""
    total_kw: float
    """X_g: the maximum power of all its cars, present or not."""
    peak_demand_kw: float
    """A_g."""
    top_price: float
    """π_max."""


class Guarantee(Struct, frozen=True):
    name: str
    group: str
    """Empty for the whole site."""
    bound: float
    measured: float
    unit: str
    holds: bool


def q_bound(g: Group) -> float:
    """Return Q_g, Proposition 4's bound on the demand queue."""
    return g.v * g.top_price + 2 * g.window * g.total_kw


def z_bound(g: Group) -> float:
    """Return Z_g, Proposition 4's bound on the delay queue."""
    return g.v * g.top_price + 2 * g.growth


def delay_bound(g: Group) -> float:
    """Return Proposition 2's bound, with Q_g and Z_g: no demand waits this many slots."""
    return g.window * (q_bound(g) + z_bound(g)) / g.growth


def drift_constant(g: Group) -> float:
    """Return the group's part of B. The paper leaves B_g1 open; (w X_g)² is always large enough."""

    max_served = g.window * g.total_kw
    b2 = g.growth**2 + max_served**2 + 2 * z_bound(g) * g.growth
    return (max_served**2 + 2 * g.window * q_bound(g) * g.peak_demand_kw + b2) / 2


def gap_bound(groups: Sequence[Group]) -> float:
    """Return the bound on the cost above the optimum, as kW × price in the mean slot.

    It is B/(wV) of Proposition 3, or B/(wV_min) of Proposition 5.
    """
    return sum(map(drift_constant, groups)) / (groups[0].window * min(g.v for g in groups))


def relaxation_bound(fleet: Fleet, prices: Floats) -> float:
    """Return Claim 1's bound as a cost: each car's energy at the spread of prices in its stay."""
    stays = map(slice, fleet.arrival, fleet.departure)
    return aggregate.cost(fleet.min_energy, np.array([np.ptp(prices[stay]) for stay in stays]))


def demand_kw(fleet: Fleet, slots: int) -> Floats:
    """Return a_g(t), the group's new demand in each slot."""
    total = np.zeros(slots)
    for car, stay in enumerate(map(slice, fleet.arrival, fleet.departure)):
        total[stay] += np.diff(_demand(fleet, car), prepend=0)
    return total


def longest_wait(fleet: Fleet, drawn_kw: Sequence[Floats]) -> int:
    """Return D_g, the most slots that any demand waited until it was served or its car left."""
    longest = 0
    for car, power_kw in enumerate(drawn_kw):
        served = np.searchsorted(np.cumsum(power_kw), _demand(fleet, car) - SHORT_KWH / SLOT_H)
        longest = max(longest, int((served - np.arange(len(served))).max()))
    return longest


def _demand(fleet: Fleet, car: int) -> Floats:
    parked_s = np.arange(1.0, fleet.departure[car] - fleet.arrival[car] + 1) * SLOT_S
    return demand_so_far_kwh(fleet.min_energy[car] * SLOT_H, fleet.max_kw[car], parked_s) / SLOT_H


class GuaranteeWatcher:
    """Records the queues of a `lyapunov-paper` run. Pass it to `simulate` as `watch`."""

    def __init__(self, case: Case, site: Site) -> None:
        self._case = case
        self._prices = retail_prices(site, case.first_slot, case.true_per_mwh)
        self._group_of: dict[str, str] = {}
        self._settings: dict[str, tuple[float, int, float]] = {}
        self._top_q, self._top_z = defaultdict[str, float](float), defaultdict[str, float](float)

    def __call__(self, slot: int, checkpoint: Checkpoint) -> None:
        queues = checkpoint.queues
        for session_id, name in zip(
            checkpoint.cars.session_id, checkpoint.cars.answered.group, strict=True
        ):
            if name:
                self._group_of.setdefault(session_id, name)
        for row in np.flatnonzero(queues.cars):
            name = queues.groups[row]
            self._settings[name] = queues.v.item(row), queues.q.shape[1], queues.growth.item(row)
            self._top_q[name] = max(self._top_q[name], queues.q.item(row, 0))
            self._top_z[name] = max(self._top_z[name], queues.z.item(row, 0))

    def rows(self, drawn_kw: list[Floats]) -> list[Guarantee]:
        """Check the guarantees: three per group, then the site's. Costs are for energy only."""
        stays, members = self._case.stays, defaultdict[str, list[int]](list)
        for car, stay in enumerate(stays):
            if name := self._group_of.get(stay.session_id):
                members[name].append(car)
        if not members:
            return []
        prices = np.nan_to_num(self._prices)
        rows, groups, short = [], [], 0
        paid = optimum = relaxed = spread = 0.0
        for name, cars in sorted(members.items(), key=lambda item: (len(item[0]), item[0])):
            fleet = Fleet.of([stays[car] for car in cars], self._case.first_slot)
            drawn = [drawn_kw[car] for car in cars]
            peak_kw = demand_kw(fleet, len(prices)).max()
            g = Group(*self._settings[name], fleet.max_kw.sum(), peak_kw, prices.max())
            wait_h = longest_wait(fleet, drawn) * SLOT_H
            rows += [
                _at_most("Demand queue Q", name, q_bound(g), self._top_q[name], "kW-slots"),
                _at_most("Delay queue Z", name, z_bound(g), self._top_z[name], "kW-slots"),
                _at_most("Delay", name, delay_bound(g) * SLOT_H, wait_h, "h"),
            ]
            groups.append(g)
            for first, min_energy, power_kw in zip(
                fleet.arrival, fleet.min_energy, drawn, strict=True
            ):
                paid += aggregate.cost(power_kw, prices[first : first + len(power_kw)])
                short += (min_energy - power_kw.sum()) * SLOT_H > SHORT_KWH
            optimum += aggregate.cost(aggregate.p1(fleet, prices), prices)
            relaxed += aggregate.cost(aggregate.p2(fleet, prices), prices)
            spread += relaxation_bound(fleet, prices)

        formula = "B/(wV)" if len({g.v for g in groups}) == 1 else "B/(wV_min)"
        max_gap, gap = gap_bound(groups) * len(prices) * SLOT_H / 1000, float(paid - relaxed)
        return [
            *rows,
            _at_most("Cars left short", "", 0, short, "cars"),
            _at_most(f"Cost above P2, at most {formula}", "", max_gap, gap, "cost"),
            Guarantee("Cost above P2, at least 0", "", 0.0, gap, "cost", gap > -TOLERANCE),
            _at_most("P1 above P2 (Claim 1)", "", spread, optimum - relaxed, "cost"),
        ]


def _at_most(name: str, group: str, bound: float, measured: float, unit: str) -> Guarantee:
    holds = bool(measured <= bound + TOLERANCE)
    return Guarantee(name, group, float(bound), float(measured), unit, holds)
