"""P1 with hindsight: the most energy, then the least energy cost plus demand charge."""

import numpy as np

from app.backtest.case import Case
from app.backtest.figures import metering, paid_per_mwh
from app.backtest.simulate import Simulation
from app.control.limits.limits import build_limits
from app.control.planning.lp import Builder
from app.control.state.cars import Cars
from app.model.arrays import Floats
from app.model.events import Arrival
from app.model.history import Stay
from app.model.site import Site
from app.model.slots import SLOT_H, SLOT_S

LATE_PER_MWH = 1e-6
"""For each slot of waiting, so that among equal prices the earliest is taken."""


def offline(case: Case, site: Site) -> Simulation:
    """Within every limit. Minimum currents, steps and taper are left out: none can do better."""
    prices = paid_per_mwh(case, site)
    parts = [case.stays] if site.demand_charge_per_kw else _busy_spells(case.stays)
    return Simulation([kw for stays in parts for kw in _solve(case, site, stays, prices)])


def _busy_spells(stays: list[Stay]) -> list[list[Stay]]:
    """Split where the site is empty: only a demand charge ties one spell to the next."""
    spells: list[list[Stay]] = []
    empty_s = -np.inf
    for stay in stays:
        if stay.arrival_s >= empty_s:
            spells.append([])
        spells[-1].append(stay)
        empty_s = max(empty_s, stay.departure_s)
    return spells


def _solve(case: Case, site: Site, stays: list[Stay], prices: Floats) -> list[Floats]:
    """One column for each car in each slot of its stay; costs are per MWh and kW-slot."""
    spans = [case.span(stay) for stay in stays]
    car = np.repeat(np.arange(len(stays)), [span.stop - span.start for span in spans])
    slot = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    waited = slot - np.array([span.start for span in spans])[car]
    first, count = spans[0].start, int(slot.max()) + 1 - spans[0].start

    arrivals = [
        Arrival(s.session_id, s.charger_id, s.departure_s, s.energy_kwh, s.max_power_kw)
        for s in stays
    ]
    start_s = stays[0].arrival_s
    limits = build_limits(site, Cars.arriving(arrivals, start_s, 0), {}, start_s, count)
    most_kw = np.minimum(limits.max_kw, [stay.max_power_kw for stay in stays])[car]

    # Energy comes first: it is worth more than any price, and than any peak that it could set.
    peak_cost = site.demand_charge_per_kw * 1000 / SLOT_H
    worth = 10 * (np.abs(prices[slot]).max() + 1) + 2 * peak_cost
    lp = Builder()
    cells = lp.columns(prices[slot] + LATE_PER_MWH * waited - worth, 0, most_kw)
    needs = lp.rows(-np.inf, np.array([stay.energy_kwh for stay in stays]) / SLOT_H)
    lp.entries(needs[car], cells, 1)
    for row, draw, room in zip(limits.rows, limits.draw, limits.room, strict=True):
        if row.circuit is None:
            room = np.maximum(room - case.other_kw[first : first + count], 0)
        on_it = draw[car] > 0
        lp.entries(lp.rows(-np.inf, room)[slot[on_it] - first], cells[on_it], draw[car[on_it]])
    if peak_cost:
        window, period = metering(case, site)
        peaks = lp.columns(np.full(period[-1] + 1, peak_cost), 0, np.inf)
        weight = SLOT_S / (60 * site.demand_window_minutes)
        windows = lp.rows(-np.inf, np.bincount(window, -weight * case.other_kw).astype(float))
        lp.entries(windows[window[slot]], cells, weight)
        lp.entries(windows, peaks[period[np.unique(window, return_index=True)[1]]], -1)

    power_kw = np.clip(lp.run(np.inf)[0][cells], 0, most_kw)
    return np.split(power_kw, np.flatnonzero(np.diff(car)) + 1)
