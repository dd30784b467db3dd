"""The default policy: the paper's queues, P5′ and buffered average, with V_g tuned every slot."""

import numpy as np

from app.control import p5, whole_stay
from app.control.groups import Groups, duration_name
from app.control.takers import Takers
from app.control.thresholds import tune
from app.control.view import Proposal, View
from app.model.slots import SLOT_H, SLOT_S, to_datetime

WINDOW_SLOTS = 3
GROUP_MINUTES = 30


def propose(view: View) -> Proposal:
    site, cars = view.site, view.cars
    window = site.window_slots or WINDOW_SLOTS
    width_s = 60 * (site.group_minutes or GROUP_MINUTES)
    takers = Takers.present(view)

    # Cars that leave together and need as long face the same choice.
    leaves = (takers.end_s // width_s).astype(np.int64)
    needs = np.ceil(3600 * takers.need_kwh / takers.max_kw / width_s - 1e-6).astype(np.int64)
    groups = Groups([leaves, needs], takers.draw)
    labels = [
        f"{to_datetime(leave * width_s):%m-%dT%H:%MZ}/{duration_name(need * width_s // 60)}"
        for leave, need in zip(
            leaves[groups.first].tolist(), needs[groups.first].tolist(), strict=True
        )
    ]
    names = groups.named(labels)

    queues, rows = view.queues.at(view.slot, window, view.served, names)
    queues.cars[rows] = members = groups.sum(np.ones(len(takers)))
    queues.q[rows, 0] = groups.sum(takers.need_kwh) / SLOT_H
    stay_slots = groups.sum(takers.end_s - cars.arrival_s[takers.car]) / members / SLOT_S
    queues.growth[rows] = 0 * site.alpha / stay_slots
    pressure = queues.q[rows, 0] + queues.z[rows, 0]

    tuning = tune(view, takers, groups, pressure * SLOT_H, window)
    price = tuning.price_per_mwh
    # Prices are measured from below every threshold, so that V stays positive when they are not.
    reference = min(0, tuning.threshold_per_mwh.min() - 1)
    queues.v[rows] = v = pressure / (tuning.threshold_per_mwh - reference)
    queues.threshold_per_mwh[rows] = tuning.threshold_per_mwh

    most_kw = takers.window_kw(view, window)
    draw = np.vstack([groups.draw, np.ones(len(groups))])
    room = np.vstack([view.grid.room[:, :window], np.maximum(tuning.cap_kw, 0)])
    plan_kw, degraded = p5.plan(
        # P5′ with each group's term divided by its V, so that groups bid for room in money.
        price - reference - (pressure / v)[:, None],
        groups.sum(most_kw),
        draw,
        room,
        site.solve_time_limit_s,
        whole_stay.solar(view, np.arange(window + 1)),
    )
    # A buffered plan counts while its group has the same cars and the slot has the same price.
    roster = groups.sum(np.sqrt(cars.serial[takers.car] + 2.0))
    basis = roster[:, None] + view.prices.expected[:window]
    group_kw = queues.average_kw(rows, plan_kw, basis)
    power_kw = groups.dispatch(group_kw, most_kw[:, 0], view.latest_start_s[takers.car])
    return Proposal(
        takers.per_car(view, power_kw),
        queues,
        takers.group_per_car(view, groups.of, names),
        tuning.planned_kw,
        takers.per_car(view, tuning.start_s[groups.of], np.nan),
        float(tuning.cap_kw[0]),
        degraded,
    )
