"""P1 with hindsight: the most energy, then the least energy cost plus demand charge."""

import numpy as np

from app.backtest.case import Case
from app.backtest.figures import earned_per_mwh, paid_per_mwh
from app.backtest.offline_peaks import PER_MONEY, add_charge
from app.backtest.simulate import Simulation
from app.control.limits.limits import build_limits
from app.control.planning.lp import Builder
from app.control.state.cars import Cars
from app.model.arrays import Floats, Ints
from app.model.events import Arrival
from app.model.history import Stay
from app.model.site import Site
from app.model.slots import SLOT_H
from app.model.tariffs import DemandCharge

LATE_PER_MWH = 1e-6
"""For each slot of waiting, so that among equal prices the earliest is taken."""


def offline(case: Case, site: Site) -> Simulation:
    """Within every limit. Minimum currents, steps and taper are left out: none can do better."""
    prices = paid_per_mwh(case, site)
    parts = [case.stays] if site.peak_charges else _busy_spells(case.stays)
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
    peak_cost = PER_MONEY * sum(_dearest_per_kw(charge) for charge in site.peak_charges)
    worth = 10 * (np.abs(prices[slot]).max() + 1) + 2 * peak_cost
    lp = Builder()
    cells = lp.columns(prices[slot] + LATE_PER_MWH * waited - worth, 0, most_kw)
    needs = lp.rows(-np.inf, np.array([stay.energy_kwh for stay in stays]) / SLOT_H)
    lp.entries(needs[car], cells, 1)
    for row, draw, room in zip(limits.rows, limits.draw, limits.room, strict=True):
        if row.circuit is None:
            room = np.maximum(room - np.maximum(case.other_kw[first : first + count], 0), 0)
        on_it = draw[car] > 0
        lp.entries(lp.rows(-np.inf, room)[slot[on_it] - first], cells[on_it], draw[car[on_it]])
    for charge in site.peak_charges:
        add_charge(lp, case, site, charge, cells, slot)
    if case.solar_kw is not None:
        _add_solar(lp, case, prices - earned_per_mwh(case, site), cells, slot)

    power_kw = np.clip(lp.run(np.inf)[0][cells], 0, most_kw)
    return np.split(power_kw, np.flatnonzero(np.diff(car)) + 1)


def _dearest_per_kw(charge: DemandCharge) -> float:
    """A step counts as its whole price, for one kW."""
    months = 1 + charge.ratchet_months * charge.ratchet_percent / 100
    return months * (charge.price_per_kw + charge.step_price(np.inf))


def _add_solar(lp: Builder, case: Case, saving_per_mwh: Floats, cells: Ints, slot: Ints) -> None:
    """A column for the surplus that the cars take in each sunny slot."""
    is_sunny = ((case.other_kw < 0) & (saving_per_mwh > 0))[slot]
    sunny, place = np.unique(slot[is_sunny], return_inverse=True)
    rows = lp.rows(-np.inf, np.zeros(len(sunny)))
    lp.entries(rows, lp.columns(-saving_per_mwh[sunny], 0, -case.other_kw[sunny]), 1)
    lp.entries(rows[place], cells[is_sunny], -1)
