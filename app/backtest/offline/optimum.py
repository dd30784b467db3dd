"""The paper's P1 with hindsight: deliver the most energy, then minimise the bill."""

import numpy as np

from app.backtest.figures import earned_per_mwh, paid_per_mwh
from app.backtest.offline.peaks import add_charge
from app.backtest.simulate import Simulation
from app.control.limits.limits import build_limits
from app.control.planning import storage
from app.control.planning.solver.lp import PER_MONEY, Cells, Grid, Needs, Problem, Programme
from app.control.state.cars import Cars
from app.model.arrays import Floats
from app.model.charging.past_sessions import Stay
from app.model.events import Arrival
from app.model.pricing.tariffs import DemandCharge
from app.model.site.settings import Site
from app.model.slots import SLOT_H
from app.simulation.case import Case

LATE_PER_MWH = 1e-5
"""A tiny cost for each slot of waiting, so that the earliest of equal prices is taken."""
ENERGY_WORTH_FACTOR = 10
"""Delivered energy is valued at this many times the highest price."""


def offline(case: Case, site: Site) -> Simulation:
    """Return the cheapest schedule within every limit.

    It ignores minimum currents, current steps and taper, so no real policy can do better.
    """
    prices = paid_per_mwh(case, site)
    is_coupled = site.peak_charges or site.batteries
    parts = [case.stays] if is_coupled else _busy_periods(case.stays)
    rows_kw, count = (
        [kw for stays in parts for kw in _solve(case, site, stays, prices)],
        len(case.stays),
    )
    ids = (battery.id for battery in site.batteries)
    return Simulation(rows_kw[:count], batteries_kw=dict(zip(ids, rows_kw[count:], strict=True)))


def _busy_periods(stays: list[Stay]) -> list[list[Stay]]:
    """Split the stays wherever the site is empty, so that each period can be solved alone.

    Only a demand charge or a battery makes one period depend on another.
    """
    periods: list[list[Stay]] = []
    empty_s = -np.inf
    for stay in stays:
        if stay.arrival_s >= empty_s:
            periods.append([])
        periods[-1].append(stay)
        empty_s = max(empty_s, stay.departure_s)
    return periods


def _solve(case: Case, site: Site, stays: list[Stay], prices: Floats) -> list[Floats]:
    """Return each car's power in each slot of its stay, and then each battery's."""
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
    max_kw = np.minimum(limits.max_kw, [stay.max_power_kw for stay in stays])[car]
    out_kw = np.array([stay.max_discharge_kw * (stay.lend_kwh > 0) for stay in stays])
    lend_kwh = np.array([stay.lend_kwh for stay in stays])
    span = slice(first, first + count)
    other_kw, is_whole_site = case.other_kw[span], [row.circuit is None for row in limits.rows]

    # Energy comes first: it is worth more than any price, and than any peak that it could set.
    peak_cost = PER_MONEY / SLOT_H * sum(_highest_per_kw(charge) for charge in site.peak_charges)
    worth = ENERGY_WORTH_FACTOR * (np.abs(prices[slot]).max() + 1) + 2 * peak_cost
    problem = Problem(
        hours=np.full(count, SLOT_H),
        cells=Cells(car, slot - first, max_kw, out_kw[car], LATE_PER_MWH * waited),
        draw=limits.draw,
        headroom=np.maximum(limits.headroom - np.outer(is_whole_site, np.maximum(other_kw, 0)), 0),
        grid=Grid(
            np.nan_to_num(prices[span]),
            earned_per_mwh(case, site)[span],
            other_kw,
            site.storage_export_kw,
        ),
        needs=Needs(np.array([stay.energy_kwh for stay in stays]), np.full(len(stays), worth)),
        storage=storage.of_cars(site, lend_kwh, len(limits.rows)) if out_kw.any() else None,
    )
    half_full = [(battery, battery.capacity_kwh / 2) for battery in site.batteries]
    at_the_end = [prices.mean()] * len(half_full)
    problem = storage.with_batteries(site, problem, limits.rows, half_full, at_the_end)
    programme = Programme(problem)
    for charge in site.peak_charges:
        add_charge(programme, case, site, charge)
    power_kw = programme.cells_kw(programme.lp.run(np.inf)[0])
    batteries_kw, cells = np.zeros((len(half_full), count)), problem.cells
    batteries_kw[cells.load[len(car) :] - len(stays), cells.block[len(car) :]] = power_kw[
        len(car) :
    ]
    return [*np.split(power_kw[: len(car)], np.flatnonzero(np.diff(car)) + 1), *batteries_kw]


def _highest_per_kw(charge: DemandCharge) -> float:
    """Return an upper bound on the cost of one more kW. A step counts at its whole price."""
    months = 1 + charge.ratchet_months * charge.ratchet_percent / 100
    return months * (charge.price_per_kw + charge.step_price(np.inf))
