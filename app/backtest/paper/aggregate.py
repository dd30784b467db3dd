"""A group of cars as one load: the relaxation P2, and P3, which is equivalent to P1.

Power is in kW and energy in kW-slots at the meter. Site limits play no part, as in the paper.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Self

import numpy as np
from msgspec import Struct

from app.control.planning.groups import duration_name
from app.control.planning.solver.lp import Cells, Needs, Problem, solve
from app.control.policies.lyapunov_paper import group_minutes
from app.model.arrays import Bools, Floats, Ints
from app.model.charging.past_sessions import Stay
from app.model.site.settings import Site
from app.model.slots import SLOT_H, slot_of
from app.simulation.case import Case


class Fleet(Struct, frozen=True):
    """One row per car. A car can charge from slot `arrival` up to, but not in, `departure`."""

    arrival: Ints
    departure: Ints
    max_kw: Floats
    min_energy: Floats
    """E_req / (η Δt)."""
    max_energy: Floats
    """E_max / (η Δt)."""

    @classmethod
    def of(cls, stays: Sequence[Stay], first_slot: int) -> Self:
        """Build a fleet of cars that take what they asked for and no more."""
        energy = np.array([stay.energy_kwh / SLOT_H for stay in stays])
        return cls(
            np.array([slot_of(stay.arrival_s) - first_slot for stay in stays]),
            np.array([slot_of(stay.departure_s) - first_slot for stay in stays]),
            np.array([stay.max_power_kw for stay in stays], float),
            energy,
            energy,
        )


def fleets(case: Case, site: Site) -> dict[str, Fleet]:
    """Split the case's cars into the groups of `lyapunov-paper`, shortest parking time first."""
    stay_s = np.array([stay.departure_s - stay.arrival_s for stay in case.stays])
    members = defaultdict(list)
    for stay, minutes in zip(case.stays, group_minutes(stay_s, site.group_minutes), strict=True):
        members[int(minutes)].append(stay)
    return {duration_name(m): Fleet.of(members[m], case.first_slot) for m in sorted(members)}


def cost(power_kw: Floats, prices: Floats) -> float:
    return float(power_kw @ prices) * SLOT_H / 1000


def p1(fleet: Fleet, prices: Floats) -> Floats:
    """Return the group's power when each car takes the cheapest slots of its own stay."""
    power_kw = np.zeros(len(prices))
    for car, stay in enumerate(map(slice, fleet.arrival, fleet.departure)):
        max_kw = np.full(len(prices[stay]), fleet.max_kw[car])
        power_kw[stay] += _cheapest(
            prices[stay], max_kw, fleet.min_energy[car], fleet.max_energy[car]
        )
    return power_kw


def p2(fleet: Fleet, prices: Floats) -> Floats:
    """Return P2's optimum. Its cost is a lower bound: it may give one car's energy to another."""
    max_kw = np.zeros(len(prices))
    for car, stay in enumerate(map(slice, fleet.arrival, fleet.departure)):
        max_kw[stay] += min(fleet.max_kw[car], fleet.max_energy[car])
    return _cheapest(prices, max_kw, fleet.min_energy.sum(), fleet.max_energy.sum())


def _cheapest(prices: Floats, max_kw: Floats, min_energy: float, max_energy: float) -> Floats:
    """Fill the cheapest slots with `min_energy`, or up to `max_energy` at negative prices."""
    order = np.argsort(prices, kind="stable")
    total = np.clip(max_kw[prices < 0].sum(), min_energy, max_energy)
    power_kw = np.empty(len(prices))
    power_kw[order] = np.diff(np.minimum(np.cumsum(max_kw[order]), total), prepend=0)
    return power_kw


def p3_bounds(fleet: Fleet, slots: Bools) -> tuple[float, float]:
    """Return the minimum and maximum energy that the group can take in a set of slots."""
    count = np.append(0, np.cumsum(slots))
    inside = count[fleet.departure] - count[fleet.arrival]
    outside = fleet.departure - fleet.arrival - inside
    return (
        float(np.maximum(fleet.min_energy - fleet.max_kw * outside, 0).sum()),
        float(np.minimum(fleet.max_energy, fleet.max_kw * inside).sum()),
    )


def p3(fleet: Fleet, prices: Floats) -> Floats:
    """Return P3's optimum, from T of its 2^T pairs of bounds.

    The bounds form a generalised polymatroid, so the greedy algorithm is exact: the maximum in the
    k cheapest slots while prices are negative, and the minimum in the k most expensive otherwise.
    """
    order, power_kw = np.argsort(prices, kind="stable"), np.zeros(len(prices))
    paid = int((prices < 0).sum())
    for side, slots in ((0, order[paid:][::-1]), (1, order[:paid])):
        chosen, so_far = np.zeros(len(prices), bool), 0.0
        for slot in slots:
            chosen[slot] = True
            bound = p3_bounds(fleet, chosen)[side]
            power_kw[slot], so_far = bound - so_far, bound
    return power_kw


def disaggregate(fleet: Fleet, group_kw: Floats) -> Floats | None:
    """Split `group_kw` into cars × slots of power that meet P1, or return None if none do."""
    cars, slots = len(fleet.max_kw), np.arange(len(group_kw))
    is_there = (fleet.arrival[:, None] <= slots) & (slots < fleet.departure[:, None])
    # Every car is filled to its maximum; one more, unlimited slot takes what it may go without.
    optional = fleet.max_energy - fleet.min_energy
    problem = Problem(
        hours=np.ones(len(slots) + 1),
        cells=Cells.of(
            np.column_stack([fleet.max_kw[:, None] * is_there, optional]),
            np.tile(np.append(np.zeros(len(slots)), 1), (cars, 1)),
        ),
        draw=np.ones((1, cars)),
        headroom=np.append(np.maximum(group_kw, 0), optional.sum())[None],
        needs=Needs(fleet.max_energy, np.full(cars, 2.0)),
    )
    power_kw = solve(problem, np.inf).power_kw[:, :-1]
    is_used = np.allclose(power_kw.sum(axis=0), group_kw, rtol=1e-9, atol=1e-6)
    return power_kw if is_used and (power_kw.sum(axis=1) > fleet.min_energy - 1e-6).all() else None
