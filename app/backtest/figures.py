"""Measures a schedule: what it cost, and how well it served the drivers."""

import numpy as np
from msgspec import Struct

from app.control import billing
from app.control.state.cars import IDLE_KW
from app.control.state.let_downs import is_let_down
from app.forecast.calendar import local_slots
from app.forecast.tariff import export_prices, retail_prices
from app.model.arrays import Floats
from app.model.errors import InputError
from app.model.pricing.saving import Costs
from app.model.results import SHORT_KWH
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, SLOT_H, slot_of, slot_start
from app.simulation.case import Case

COMPARABLE_SHARE = 0.99
"""The share of greedy's energy that a policy must deliver for its cost to be comparable.

A policy that delivers less may be cheap only because it skipped the expensive hours.
"""
MIN_ENERGY_KWH = 1e-6
"""Below this, a run has no cost per MWh."""
MIN_SAVING_PER_MWH = 1e-3
"""Below this, there was nothing to save."""

BatteriesKw = dict[str, Floats]


class Figures(Struct, frozen=True):
    cost: float
    energy_cost: float
    demand_cost: float
    cost_per_mwh: float | None
    energy_kwh: float
    delivered_share: float
    cars: int
    cars_short: int
    shortfall_kwh: float
    mean_delay_minutes: float
    """How much later a car last drew than it would have at full power from arrival."""
    worst_delay_minutes: float
    mean_finish_minutes: float
    """From arrival to a car's last draw, or to its departure if short: the paper's delay."""
    worst_finish_minutes: float
    peak_kw: float
    """The highest mean over the site's metering window."""
    pauses_per_car: float
    discharged_kwh: float = 0
    """The energy given out by batteries and cars. Its wear is in `energy_cost`."""
    storage_cost: float = 0
    """The part of `energy_cost` that batteries and lending added."""
    building_cost: float = 0
    """The cost of the building's energy, less what its export earned. It is not in `cost`."""

    @property
    def costs(self) -> Costs:
        cars = self.energy_kwh, self.energy_cost - self.storage_cost
        return Costs(*cars, self.storage_cost, self.demand_cost, self.building_cost)


def measure(
    case: Case, site: Site, drawn_kw: list[Floats], batteries_kw: BatteriesKw | None = None
) -> Figures:
    batteries_kw = batteries_kw or {}
    load = load_kw(case, drawn_kw, batteries_kw)
    energy_cost = float(energy_costs(case, site, drawn_kw, batteries_kw).sum())
    cars_cost = float(energy_costs(case, site, [kw.clip(0) for kw in drawn_kw], {}).sum())
    prices = np.nan_to_num(paid_per_mwh(case, site)), earned_per_mwh(case, site)
    other_kwh = case.other_kw * SLOT_H
    demand_cost = float(demand_costs(case, site, load).sum())
    delivered_kwh, short_kwh = delivered(case, site, drawn_kw)
    energy_kwh, wanted_kwh = float(delivered_kwh.sum()), sum(s.energy_kwh for s in case.stays)

    drawing = [np.flatnonzero(power_kw > IDLE_KW) for power_kw in drawn_kw]
    last_h = np.array([slots[-1] + 1 if len(slots) else 0 for slots in drawing]) * SLOT_H
    delay_h = np.maximum(last_h - delivered_kwh / [s.max_power_kw for s in case.stays], 0)
    finish_h = np.where(short_kwh > 0, [len(power_kw) * SLOT_H for power_kw in drawn_kw], last_h)
    return Figures(
        cost=energy_cost + demand_cost,
        energy_cost=energy_cost,
        demand_cost=demand_cost,
        cost_per_mwh=1000 * (energy_cost + demand_cost) / energy_kwh
        if energy_kwh > MIN_ENERGY_KWH
        else None,
        energy_kwh=energy_kwh,
        delivered_share=energy_kwh / wanted_kwh if wanted_kwh else 1.0,
        cars=len(case.stays),
        cars_short=int(np.count_nonzero(short_kwh)),
        shortfall_kwh=float(short_kwh.sum()),
        mean_delay_minutes=60 * float(delay_h.mean()),
        worst_delay_minutes=60 * float(delay_h.max()),
        mean_finish_minutes=60 * float(finish_h.mean()),
        worst_finish_minutes=60 * float(finish_h.max()),
        peak_kw=billing.peak_kw(site, case.first_slot, (load + case.other_kw) * SLOT_H),
        pauses_per_car=float(np.mean([np.count_nonzero(np.diff(slots) > 1) for slots in drawing])),
        discharged_kwh=sum(map(_discharged_kwh, (*drawn_kw, *batteries_kw.values()))),
        storage_cost=round(energy_cost - cars_cost, 9) + 0.0,
        building_cost=float(billing.storage_cost(other_kwh, 0 * other_kwh, *prices).sum()),
    )


def saving_captured(own: Figures, greedy: Figures, best: Figures) -> float | None:
    """Return the share of the possible saving that a run achieved, or None if none is possible.

    It is 0 at greedy's cost per MWh, and 1 at the optimum's.
    """
    if own.cost_per_mwh is None or greedy.cost_per_mwh is None or best.cost_per_mwh is None:
        return None
    possible = greedy.cost_per_mwh - best.cost_per_mwh
    return (
        (greedy.cost_per_mwh - own.cost_per_mwh) / possible
        if possible > MIN_SAVING_PER_MWH
        else None
    )


def is_comparable(own: Figures, greedy: Figures) -> bool:
    return own.energy_kwh >= COMPARABLE_SHARE * greedy.energy_kwh


def _discharged_kwh(power_kw: Floats) -> float:
    return float(np.maximum(-power_kw, 0).sum() * SLOT_H)


def delivered(case: Case, site: Site, drawn_kw: list[Floats]) -> tuple[Floats, Floats]:
    """Return the kWh that each car gained, and how many it is short."""
    losses = site.refill_per_kwh_lent - 1
    delivered_kwh = np.array([kw.sum() * SLOT_H - losses * _discharged_kwh(kw) for kw in drawn_kw])
    lacks_kwh = np.array([stay.energy_kwh for stay in case.stays]) - delivered_kwh
    return delivered_kwh, np.where(lacks_kwh > SHORT_KWH, lacks_kwh, 0.0)


def let_down(case: Case, site: Site, drawn_kw: list[Floats]) -> list[str]:
    """Return the sessions that got much less than equal shares of `limit_kw` would have given."""
    got_kwh, short_kwh = delivered(case, site, drawn_kw)
    if not is_let_down(got_kwh, short_kwh).any():
        return []
    plain_kwh = _by_equal_shares_kwh(case, np.inf if site.limit_kw is None else site.limit_kw)
    found = np.flatnonzero(is_let_down(got_kwh, plain_kwh - got_kwh))
    return [case.stays[car].session_id for car in found]


def _by_equal_shares_kwh(case: Case, limit_kw: float) -> Floats:
    """Return the energy that each car would get from plain load balancing."""
    need_kwh, max_kw = np.array([(s.energy_kwh, s.max_power_kw) for s in case.stays]).T
    first, end = np.array([(case.span(s).start, case.span(s).stop) for s in case.stays]).T
    left_kwh = need_kwh.copy()
    for slot, headroom_kw in enumerate(np.maximum(limit_kw - np.maximum(case.other_kw, 0), 0)):
        here = np.flatnonzero((first <= slot) & (slot < end) & (left_kwh > 1e-9))
        wanted_kw = np.minimum(max_kw[here], left_kwh[here] / SLOT_H)
        for served, car in enumerate(wanted_kw.argsort()):
            power_kw = min(wanted_kw[car], headroom_kw / (len(here) - served))
            left_kwh[here[car]] -= power_kw * SLOT_H
            headroom_kw -= power_kw
    plain_kwh: Floats = need_kwh - left_kwh
    return plain_kwh


def load_kw(case: Case, drawn_kw: list[Floats], batteries_kw: BatteriesKw | None = None) -> Floats:
    """Return the total power of the cars and the batteries in each slot of the run."""
    load = sum((batteries_kw or {}).values(), np.zeros(case.end_slot - case.first_slot))
    for stay, power_kw in zip(case.stays, drawn_kw, strict=True):
        load[case.span(stay)] += power_kw
    return load


def paid_per_mwh(case: Case, site: Site) -> Floats:
    """Return the site's price in each slot of the run. It is NaN only where no car is present."""
    prices = retail_prices(site, case.first_slot, case.true_per_mwh)
    for stay in case.stays:
        if np.isnan(prices[case.span(stay)]).any():
            when = slot_start(slot_of(stay.arrival_s)).isoformat()
            raise InputError("prices", f"do not cover the whole of the stay that begins {when}")
    if site.batteries and np.isnan(prices).any():
        when = slot_start(case.first_slot + int(np.isnan(prices).argmax())).isoformat()
        raise InputError("prices", f"have a gap at {when}; a battery needs a price for every slot")
    return prices


def earned_per_mwh(case: Case, site: Site) -> Floats:
    """Return the export price in each slot of the run."""
    return export_prices(site, case.true_per_mwh)


def energy_costs(
    case: Case, site: Site, drawn_kw: list[Floats], batteries_kw: BatteriesKw
) -> Floats:
    """Return what the cars and storage add to the building's bill in each slot, with wear.

    What a battery holds at the end, more or less than at the start, counts at the mean price.
    """
    prices = np.nan_to_num(paid_per_mwh(case, site)), earned_per_mwh(case, site)
    cars_kw = load_kw(case, [kw.clip(0) for kw in drawn_kw])
    lent_kw = cars_kw - load_kw(case, drawn_kw)
    cars_kwh, other_kwh = cars_kw * SLOT_H, case.other_kw * SLOT_H
    storage_kwh = sum(batteries_kw.values(), -lent_kw) * SLOT_H
    costs = billing.energy_cost(cars_kwh, other_kwh, *prices)
    costs += billing.storage_cost(storage_kwh, cars_kwh + other_kwh, *prices)
    costs += lent_kw * SLOT_H * site.lending_wear_per_mwh / 1000
    for battery in (each for each in site.batteries if each.id in batteries_kw):
        in_kwh, out_kwh = ((sign * batteries_kw[battery.id]).clip(0) * SLOT_H for sign in (1, -1))
        costs += out_kwh * battery.wear_per_mwh / 1000
        gained_kwh = in_kwh.sum() * battery.one_way - out_kwh.sum() / battery.one_way
        costs[-1] -= gained_kwh * prices[0].mean() / 1000
    return costs


def demand_costs(case: Case, site: Site, load: Floats) -> Floats:
    """Return the demand charges by slot. What a day adds to them is booked at its highest load."""
    costs, total_kw = np.zeros(len(load)), load + case.other_kw
    slots = np.arange(case.first_slot, case.end_slot)
    days = local_slots(site.timezone, case.first_slot, len(load)) // DAY_SLOTS
    for charge in site.peak_charges:
        peaks = billing.daily_peaks(site, charge, slots, total_kw * SLOT_H)
        booked: dict[int, float] = {}
        for day in np.unique(days).tolist():
            period = billing.period_of(site.billing_day, day)
            so_far = {each: kw for each, kw in peaks.items() if each <= day}
            cost = billing.demand_cost(site, charge, so_far, period)
            costs[np.where(days == day, total_kw, -np.inf).argmax()] += cost - booked.get(period, 0)
            booked[period] = cost
    return costs
