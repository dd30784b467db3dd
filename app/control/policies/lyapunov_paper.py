"""Algorithm 1 as published: groups by parking time, fixed V or V_g, first in first out."""

import numpy as np

from app.control.planning.demands import Demands
from app.control.planning.groups import Groups, duration_name
from app.control.planning.proposal import Proposal
from app.control.planning.situation import Situation
from app.control.planning.solver import p5
from app.model.arrays import Floats
from app.model.slots import SLOT_H, SLOT_S

WINDOW_SLOTS = 12
GROUP_MINUTES = 60


def demand_so_far_kwh(energy_kwh: Floats, max_kw: Floats, parked_s: Floats) -> Floats:
    """Return Σ a_v Δt: a car's demand arrives at full power until it adds up to its request."""
    return np.minimum(energy_kwh, max_kw * np.maximum(parked_s, 0) / 3600)


def group_minutes(stay_s: Floats, width_minutes: int | None) -> Floats:
    """Return the parking time R of each car's group: its stay, rounded up to the groups' width."""
    width = width_minutes or GROUP_MINUTES
    return np.ceil(stay_s / 60 / width - 1e-9) * width


def propose(situation: Situation) -> Proposal:
    site = situation.site
    window = site.window_slots or WINDOW_SLOTS
    demands = Demands.present(situation).with_bookings(situation, window)
    arrival_s, departure_s = _stays_s(situation, demands)
    minutes = group_minutes(departure_s - arrival_s, site.group_minutes).astype(np.int64)
    groups = Groups([minutes], demands.draw)
    labels = [duration_name(value) for value in minutes[groups.first]]
    names = groups.named(labels)

    alpha = np.array([site.group_alpha.get(label, site.alpha) for label in labels])
    v = np.array([site.group_penalty_v.get(label, site.penalty_v) for label in labels])
    queues, rows = situation.queues.at(situation.slot, window, situation.served, names)
    queues.cars[rows] = groups.sum(np.ones(len(demands)))
    queues.q[rows, 0] = np.round(groups.sum(_backlog(situation, demands)), 6)
    queues.growth[rows] = alpha / (minutes[groups.first] * 60 / SLOT_S)
    pressure = queues.q[rows, 0] + queues.z[rows, 0]
    queues.v[rows] = v
    queues.threshold_per_mwh[rows] = pressure / v

    max_kw = demands.window_kw(situation, window)
    plan_kw, degraded = p5.plan(
        np.outer(v, situation.prices.expected[:window]) - pressure[:, None],
        groups.sum(max_kw),
        groups.draw,
        situation.limits.headroom[:, :window],
        site.solve_time_limit_s,
    )
    queues.buffer(rows, plan_kw)
    power_kw = groups.dispatch(queues.average_kw(rows), max_kw[:, 0], arrival_s)
    return Proposal(
        power_kw=demands.per_car(situation, power_kw),
        queues=queues,
        group=demands.group_per_car(situation, groups.of, names),
        degraded=degraded,
    )


def _stays_s(situation: Situation, demands: Demands) -> tuple[Floats, Floats]:
    """Return the arrival and the departure of each car, present or booked."""
    asked, present = situation.cars.asked, demands.car[demands.car >= 0]
    return (
        np.append(asked.arrival_s[present], demands.start_s[len(present) :]),
        np.append(asked.departure_s[present], demands.end_s[len(present) :]),
    )


def _backlog(situation: Situation, demands: Demands) -> Floats:
    """Return demand so far less energy delivered, in kW-slots, as the slot began.

    It is zero for a car that is only booked.
    """
    cars, present = situation.cars, demands.car[demands.car >= 0]
    parked_s = situation.slot * SLOT_S - cars.asked.arrival_s
    demand_kwh = demand_so_far_kwh(cars.wanted_kwh, situation.limits.max_kw, parked_s)
    backlog = np.zeros(len(demands))
    backlog[: len(present)] = np.maximum(demand_kwh - cars.done.slot_start_kwh, 0)[present] / SLOT_H
    return backlog
