"""Each day, once it is over: the lowest peak that its cars allowed, and what a higher one saved."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from msgspec import structs

from app.control.planning import storage
from app.control.planning.solver.highs import SolveError
from app.control.planning.solver.lp import Cells, Grid, Needs, PeakCharge, Problem, solve
from app.control.state.checkpoint import Checkpoint
from app.control.state.past_days import HALF_HOURS, PastDays
from app.forecast.calendar import clock_slots, local_day, to_local
from app.forecast.tariff import within
from app.model.arrays import Floats
from app.model.pricing.prices import PriceOutlook
from app.model.pricing.tariffs import DemandCharge
from app.model.results import Usage
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, slot_of

KEPT_DAYS = 28
CAPS = 6
"""The number of peaks at which a day's energy cost is computed."""
UNMET_FACTOR = 4000
"""Unmet energy costs this many times the peak's price, per MWh, so that the cars are served."""
TOKEN_PRICE_SHARE = 0.002
"""At this share of its prohibitive price, a peak rises as far as it saves anything."""
_BIN_SLOTS = DAY_SLOTS // HALF_HOURS


def remember(
    site: Site, before: Checkpoint, after: Checkpoint, prices: PriceOutlook, usage: Sequence[Usage]
) -> PastDays:
    """Update the record of past days, and evaluate a day that has just ended."""
    if not site.peak_charges:
        return PastDays()
    slot = slot_of(after.now_s)
    past, today = _with_building(site, before.past_days, usage), local_day(site.timezone, slot)
    if past.day != today:
        curves = {c.hours_key: _curves(site, c, past, before, today) for c in site.peak_charges}
        past = _with_building(site, PastDays(today, curves=curves), usage)
    if past.price_per_mwh is None and (after.arrivals.day == today or site.batteries):
        past = _with_prices(site, past, prices, slot)
    if past.price_per_mwh is not None and after.arrivals.history:
        past = _with_imported_days(site, past, after.arrivals.history)
    return past


def _with_prices(site: Site, past: PastDays, prices: PriceOutlook, slot: int) -> PastDays:
    bins = clock_slots(site.timezone, slot, DAY_SLOTS) // _BIN_SLOTS
    slots = np.maximum(np.bincount(bins, minlength=HALF_HOURS), 1)
    buy, sell = (
        np.bincount(bins, by_slot[:DAY_SLOTS], HALF_HOURS) / slots
        for by_slot in (prices.expected, prices.export_or(site.tariff.export_price_per_mwh))
    )
    return structs.replace(past, price_per_mwh=buy, export_per_mwh=sell)


def _with_imported_days(site: Site, past: PastDays, days: tuple[Floats, ...]) -> PastDays:
    """Give each charge that has no past days those of an imported history, at today's prices."""
    curves = dict(past.curves)
    for charge in site.peak_charges:
        if not len(curves.get(charge.hours_key, ())):
            with suppress(SolveError):
                first = (past.day or 0) - len(days)
                problems = (
                    _problem(site, charge, structs.replace(past, day=first + number), cars)
                    for number, cars in enumerate(days)
                )
                curves[charge.hours_key] = np.array(
                    [_curve(p, site.solve_time_limit_s) for p in problems]
                )
    return structs.replace(past, curves=curves)


def _with_building(site: Site, past: PastDays, usage: Sequence[Usage]) -> PastDays:
    if not (used := [each for each in usage if each.building_kwh]):
        return past
    local = to_local(site.timezone, np.array([each.slot for each in used]))
    kwh = np.array([each.building_kwh for each in used]) * (local // DAY_SLOTS == past.day)
    more_kw = 2 * np.bincount(local % DAY_SLOTS // _BIN_SLOTS, kwh, HALF_HOURS)
    return structs.replace(past, building_kw=past.building_kw + more_kw)


def _curves(
    site: Site, charge: DemandCharge, past: PastDays, before: Checkpoint, today: int
) -> Floats:
    """Return the charge's curves with the day that has ended, and any empty days since.

    The record begins with the first car.
    """
    curves = past.curves.get(charge.hours_key, np.zeros((0, 2, CAPS)))
    cars = before.arrivals.cars_of(past.day)
    if past.day is None or today < past.day or not (len(curves) or len(cars) or site.batteries):
        return curves
    try:
        ended = _curve(_problem(site, charge, past, cars), site.solve_time_limit_s)
    except SolveError:
        return curves
    empty = np.zeros((min(today - past.day - 1, KEPT_DAYS), 2, CAPS))
    return np.concatenate([curves, ended[None], empty])[-KEPT_DAYS:]


def _problem(site: Site, charge: DemandCharge, past: PastDays, cars: Floats) -> Problem:
    """Build the LP of one day that repeats: a stay past midnight goes on in the same morning."""
    arrival_h, departure_h, energy_kwh, power_kw = cars.T
    days = int(departure_h.max(initial=0) // 24) + 1
    edges_h = np.arange(days * HALF_HOURS + 1) / 2
    hours = np.diff(np.clip(edges_h, arrival_h[:, None], departure_h[:, None]))
    max_kw = 2 * power_kw[:, None] * hours.reshape(len(cars), days, HALF_HOURS).sum(axis=1)
    price = np.zeros(HALF_HOURS) if past.price_per_mwh is None else past.price_per_mwh
    sell = price if past.export_per_mwh is None else past.export_per_mwh
    local = (past.day or 0) * DAY_SLOTS + np.arange(0, DAY_SLOTS, _BIN_SLOTS)
    # The season's first month is priced by the weeks before it.
    counted = within(site, charge.model_copy(update={"months": ()}), local)
    prohibitive_per_kw = (
        HALF_HOURS * (np.ptp([price, np.where(past.building_kw < 0, sell, price)]) + 1) / 1000
    )
    problem = Problem(
        hours=np.full(HALF_HOURS, 0.5),
        cells=Cells.of(max_kw, np.zeros_like(max_kw)),
        draw=np.zeros((0, len(cars))),
        headroom=np.zeros((0, HALF_HOURS)),
        grid=Grid(price, sell, past.building_kw, site.storage_export_kw),
        needs=Needs(
            np.minimum(energy_kwh, max_kw.sum(axis=1) / 2),
            np.full(len(cars), price.max() + UNMET_FACTOR * prohibitive_per_kw),
        ),
        peaks=(PeakCharge.flat(counted, 0, prohibitive_per_kw),),
    )
    full = [(battery, battery.capacity_kwh) for battery in site.batteries if battery.controlled]
    worth = [storage.worth_per_mwh(battery, price.mean()) for battery, _ in full]
    return storage.with_batteries(site, problem, (), full, worth)


def _curve(problem: Problem, time_limit_s: float) -> Floats:
    """Return a row of peaks, from the lowest to the highest useful, and a row of their costs."""
    peak = problem.peaks[0]

    def cap_and_cost(paid_kw: float, share: float) -> tuple[float, float]:
        priced = PeakCharge.flat(peak.counts, paid_kw, share * peak.price_per_kw[0])
        solution = solve(structs.replace(problem, peaks=(priced,)), time_limit_s)
        above_kw = solution.peaks_kw[0] - paid_kw
        return solution.peaks_kw[0], solution.cost - above_kw * priced.price_per_kw.item()

    lowest_kw, highest_kw = cap_and_cost(0, 1)[0], cap_and_cost(0, TOKEN_PRICE_SHARE)[0]
    return np.array([cap_and_cost(kw, 1) for kw in np.linspace(lowest_kw, highest_kw, CAPS)]).T
