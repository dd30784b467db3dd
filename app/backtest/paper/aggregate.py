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
    least: Floats
    """E_req / (η Δt)."""
    most: Floats
    """E_max / (η Δt)."""

    @classmethod
    def of(cls, stays: Sequence[Stay], first_slot: int) -> Self:
        """Cars that take what they asked for and no more."""
        energy = np.array([stay.energy_kwh / SLOT_H for stay in stays])
        return cls(
            np.array([slot_of(stay.arrival_s) - first_slot for stay in stays]),
            np.array([slot_of(stay.departure_s) - first_slot for stay in stays]),
            np.array([stay.max_power_kw for stay in stays], float),
            energy,
            energy,
        )


def fleets(case: Case, site: Site) -> dict[str, Fleet]:
    """The case's cars in the groups of `lyapunov-paper`, shortest parking time first."""
    stay_s = np.array([stay.departure_s - stay.arrival_s for stay in case.stays])
    members = defaultdict(list)
    for stay, minutes in zip(case.stays, group_minutes(stay_s, site.group_minutes), strict=True):
        members[int(minutes)].append(stay)
    return {duration_name(m): Fleet.of(members[m], case.first_slot) for m in sorted(members)}


def cost(power_kw: Floats, prices: Floats) -> float:
    return float(power_kw @ prices) * SLOT_H / 1000


def p1(fleet: Fleet, prices: Floats) -> Floats:
    """The group's power when each car takes the cheapest slots of its own stay."""
    power_kw = np.zeros(len(prices))
    for car, stay in enumerate(map(slice, fleet.arrival, fleet.departure)):
        most_kw = np.full(len(prices[stay]), fleet.max_kw[car])
        power_kw[stay] += _cheapest(prices[stay], most_kw, fleet.least[car], fleet.most[car])
    return power_kw


def p2(fleet: Fleet, prices: Floats) -> Floats:
    """P2's optimum. Its cost is a lower bound: it may give one car's energy to another."""
    most_kw = np.zeros(len(prices))
    for car, stay in enumerate(map(slice, fleet.arrival, fleet.departure)):
        most_kw[stay] += min(fleet.max_kw[car], fleet.most[car])
    return _cheapest(prices, most_kw, fleet.least.sum(), fleet.most.sum())


def _cheapest(prices: Floats, most_kw: Floats, least: float, most: float) -> Floats:
    order = np.argsort(prices, kind="stable")
    total = np.clip(most_kw[prices < 0].sum(), least, most)
    power_kw = np.empty(len(prices))
    power_kw[order] = np.diff(np.minimum(np.cumsum(most_kw[order]), total), prepend=0)
    return power_kw


def p3_bounds(fleet: Fleet, slots: Bools) -> tuple[float, float]:
    """The least and the most that the group's power can add up to over a set of slots."""
    count = np.append(0, np.cumsum(slots))
    inside = count[fleet.departure] - count[fleet.arrival]
    outside = fleet.departure - fleet.arrival - inside
    return (
        float(np.maximum(fleet.least - fleet.max_kw * outside, 0).sum()),
        float(np.minimum(fleet.most, fleet.max_kw * inside).sum()),
    )


def p3(fleet: Fleet, prices: Floats) -> Floats:
    """P3's optimum, from T of its 2^T pairs of bounds.

    The bounds form a generalised polymatroid, so greed is exact: the most in the k cheapest slots
    while prices are negative, and the least in the k dearest while they are not.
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
    """Cars × slots of power that add up to `group_kw` and meet P1. None if there is none."""
    cars, slots = len(fleet.max_kw), np.arange(len(group_kw))
    is_there = (fleet.arrival[:, None] <= slots) & (slots < fleet.departure[:, None])
    # Every car is filled to `most`; one more, unlimited slot takes what it may go without.
    spare = fleet.most - fleet.least
    problem = Problem(
        hours=np.ones(len(slots) + 1),
        cells=Cells.of(
            np.column_stack([fleet.max_kw[:, None] * is_there, spare]),
            np.tile(np.append(np.zeros(len(slots)), 1), (cars, 1)),
        ),
        draw=np.ones((1, cars)),
        headroom=np.append(np.maximum(group_kw, 0), spare.sum())[None],
        needs=Needs(fleet.most, np.full(cars, 2.0)),
    )
    power_kw = solve(problem, np.inf).power_kw[:, :-1]
    is_used = np.allclose(power_kw.sum(axis=0), group_kw, rtol=1e-9, atol=1e-6)
    return power_kw if is_used and (power_kw.sum(axis=1) > fleet.least - 1e-6).all() else None
