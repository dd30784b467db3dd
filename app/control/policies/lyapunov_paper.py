"""Algorithm 1 as published: groups by parking time, fixed V or V_g, first in first out."""

import numpy as np

from app.control import p5
from app.control.groups import Groups, duration_name
from app.control.takers import Takers
from app.control.view import Proposal, View
from app.model.arrays import Floats
from app.model.slots import SLOT_H, SLOT_S

WINDOW_SLOTS = 12
GROUP_MINUTES = 60


def demand_so_far_kwh(energy_kwh: Floats, max_kw: Floats, parked_s: Floats) -> Floats:
    """Σ a_v Δt: a car's demand arrives at its full power until it adds up to its request."""
    return np.minimum(energy_kwh, max_kw * np.maximum(parked_s, 0) / 3600)


def group_minutes(stay_s: Floats, width_minutes: int | None) -> Floats:
    """The parking time R that names a car's group: its stay, rounded up to the groups' width."""
    width = width_minutes or GROUP_MINUTES
    return np.ceil(stay_s / 60 / width - 1e-9) * width


def propose(view: View) -> Proposal:
    site, cars = view.site, view.cars
    window = site.window_slots or WINDOW_SLOTS
    takers = Takers.present(view).with_bookings(view, window)
    present = takers.car[takers.car >= 0]
    arrival_s = np.append(cars.arrival_s[present], takers.start_s[len(present) :])
    departure_s = np.append(cars.departure_s[present], takers.end_s[len(present) :])
    minutes = group_minutes(departure_s - arrival_s, site.group_minutes).astype(np.int64)
    groups = Groups([minutes], takers.draw)
    labels = [duration_name(value) for value in minutes[groups.first]]
    names = groups.named(labels)

    demand_kwh = demand_so_far_kwh(
        cars.wanted_kwh, view.grid.max_kw, view.slot * SLOT_S - cars.arrival_s
    )
    backlog = np.zeros(len(takers))
    backlog[: len(present)] = np.maximum(demand_kwh - cars.slot_start_kwh, 0)[present] / SLOT_H
    queues, rows = view.queues.at(view.slot, window, view.served, names)
    queues.cars[rows] = groups.sum(np.ones(len(takers)))
    queues.q[rows, 0] = np.round(groups.sum(backlog), 6)
    alpha = np.array([site.group_alpha.get(label, site.alpha) for label in labels])
    queues.growth[rows] = alpha / (minutes[groups.first] * 60 / SLOT_S)
    queues.v[rows] = v = np.array([site.group_penalty_v.get(g, site.penalty_v) for g in labels])
    pressure = queues.q[rows, 0] + queues.z[rows, 0]
    queues.threshold_per_mwh[rows] = pressure / v

    most_kw = takers.window_kw(view, window)
    plan_kw, degraded = p5.plan(
        np.outer(v, view.prices.expected[:window]) - pressure[:, None],
        groups.sum(most_kw),
        groups.draw,
        view.grid.room[:, :window],
        site.solve_time_limit_s,
    )
    group_kw = queues.average_kw(rows, plan_kw)
    power_kw = groups.dispatch(group_kw, most_kw[:, 0], arrival_s)
    return Proposal(
        takers.per_car(view, power_kw),
        queues,
        takers.group_per_car(view, groups.of, names),
        degraded=degraded,
    )
