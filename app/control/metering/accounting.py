"""Energy between two decisions: each car is taken to draw its setpoint until that expires."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from app.control.limits.building import meters_on
from app.control.state.cars import IDLE_KW, Cars
from app.control.state.checkpoint import Checkpoint
from app.control.state.fetched import Fetched
from app.forecast.building import Meter
from app.model.arrays import Floats
from app.model.events import Poll
from app.model.results import Draw, Usage
from app.model.site.settings import Site
from app.model.slots import SLOT_S, slot_of


class Ledger:
    """Energy by slot, gathered over one decision."""

    def __init__(self) -> None:
        self.cars_kwh: dict[int, float] = defaultdict(float)
        self.building_kwh: dict[int, float] = defaultdict(float)
        self.battery_kwh: dict[int, float] = defaultdict(float)
        self.lent_kwh: dict[int, float] = defaultdict(float)
        self.wear_cost: dict[int, float] = defaultdict(float)
        self.stored_kwh: dict[int, float] = defaultdict(float)
        self.refill_kwh: dict[int, float] = defaultdict(float)
        self.draws: list[Draw] = []
        self.loans: list[Draw] = []

    def add(self, slot: int, session_ids: Sequence[str], energy_kwh: Floats) -> None:
        self.cars_kwh[slot] += float(energy_kwh.sum())
        self.draws.append(Draw(slot, session_ids, energy_kwh))

    def lend(self, site: Site, slot: int, session_ids: Sequence[str], energy_kwh: Floats) -> None:
        total_kwh = float(energy_kwh.sum())
        self.lent_kwh[slot] += total_kwh
        self.refill_kwh[slot] += total_kwh * site.refill_per_kwh_lent
        self.wear_cost[slot] += total_kwh * site.lending_wear_per_mwh / 1000
        self.loans.append(Draw(slot, session_ids, energy_kwh))

    def correct(self, session_id: str, error_kwh: float, start_s: float, end_s: float) -> None:
        by_slot: dict[int, float] = defaultdict(float)
        spread(by_slot, error_kwh, start_s, end_s)
        for slot, energy_kwh in by_slot.items():
            self.add(slot, [session_id], np.array([energy_kwh]))

    def correct_loan(
        self, site: Site, session_id: str, error_kwh: float, start_s: float, end_s: float
    ) -> None:
        by_slot: dict[int, float] = defaultdict(float)
        spread(by_slot, error_kwh, start_s, end_s)
        for slot, energy_kwh in by_slot.items():
            self.lend(site, slot, [session_id], np.array([energy_kwh]))

    def usage(self) -> list[Usage]:
        books = [getattr(self, name) for name in Usage.__struct_fields__[1:]]
        slots = sorted({slot for book in books for slot in book})
        return [Usage(slot, *(book[slot] for book in books)) for slot in slots]


def spread(book: dict[int, float], energy_kwh: float, start_s: float, end_s: float) -> None:
    """Book energy evenly over a span of time."""
    if abs(energy_kwh) < 1e-9:
        return
    start_s = min(start_s, end_s - 1e-3)
    for slot in range(slot_of(start_s), -slot_of(-end_s)):
        inside_s = min(end_s, (slot + 1) * SLOT_S) - max(start_s, slot * SLOT_S)
        book[slot] += float(energy_kwh * inside_s / (end_s - start_s))


def account_cars(
    site: Site, before: Checkpoint, after: Checkpoint, polls: Mapping[str, Poll], ledger: Ledger
) -> None:
    """Move the cars of `after` on over the time since `before`, in which nothing was decided."""
    cars, start_s, now_s = after.cars, before.now_s, after.now_s
    if not len(cars):
        return
    valid_until_s, gone_s = before.valid_until_s, cars.asked.closes_s(site.overstay_hours)
    cars.done.plain_kwh += cars.answered.plain_kw * (now_s - start_s) / 3600
    # The regulator may have changed the setpoints since.
    log = after.regulation.log.for_cars(cars.session_id, cars.answered.power_kw)
    cars.answered.power_kw = log.offered_kw[-1].copy()
    unheard_kw, fallback_kw, expiry_s = _in_force(cars, polls, valid_until_s)
    times_s = {*expiry_s.tolist(), *log.times_s.tolist()}
    cuts_s = sorted(time_s for time_s in times_s if start_s < time_s < now_s)

    session_ids = before.cars.session_id
    while start_s < now_s:
        slot = slot_of(start_s)
        end_s = min(now_s, (slot + 1) * SLOT_S, *(time_s for time_s in cuts_s if time_s > start_s))
        power_kw = np.where(np.isnan(unheard_kw), log.offered_at(start_s), unheard_kw)
        setpoint_kw = np.where(start_s < expiry_s, power_kw, fallback_kw)
        drawn_kwh = _hold(cars, setpoint_kw, start_s, np.minimum(end_s, gone_s))
        if has_drawn := drawn_kwh.any():
            ledger.add(slot, session_ids, drawn_kwh)
        if cars.answered.discharge_kw.any() or cars.loan.asked_kw.any():
            out_kw = np.where(np.isnan(unheard_kw), cars.answered.discharge_kw, cars.loan.asked_kw)
            out_kw *= start_s < np.minimum(expiry_s, gone_s)
            lent_kwh = _lend(site, cars, out_kw, start_s, np.minimum(end_s, gone_s))
            if lent_kwh.any():
                ledger.lend(site, slot, session_ids, lent_kwh)
        if end_s == (slot + 1) * SLOT_S:
            cars.done.slot_start_kwh = cars.done.delivered_kwh.copy()
        if not has_drawn and start_s >= valid_until_s + SLOT_S:
            break  # nothing more can happen, however far the clock jumped
        start_s = end_s


def _in_force(
    cars: Cars, polls: Mapping[str, Poll], valid_until_s: float
) -> tuple[Floats, Floats, Floats]:
    """Return what each charger holds if it is out of touch, its fallback, and when that begins."""
    unheard_kw, fallback_kw = np.full(len(cars), np.nan), cars.answered.fallback_kw
    expiry_s = np.full(len(cars), valid_until_s, float)
    if polls:
        # A charger that fetched nothing in that slot went on with what it had.
        fetched = Fetched.by(cars.charger_id, polls)
        is_behind = fetched.valid_until_s < valid_until_s
        unheard_kw = np.where(is_behind, fetched.power_kw, np.nan)
        fallback_kw = np.where(is_behind, fetched.fallback_kw, fallback_kw)
        expiry_s = np.where(is_behind, fetched.valid_until_s, expiry_s)
    power_kw = np.where(np.isnan(unheard_kw), cars.answered.power_kw, unheard_kw)
    expiry_s += SLOT_S * (cars.answered.is_extended & (fallback_kw > power_kw))
    return unheard_kw, fallback_kw, expiry_s


def _hold(cars: Cars, setpoint_kw: Floats, start_s: float, end_s: Floats) -> Floats:
    draw_kw = cars.response.gain_kw(setpoint_kw)
    drawn_kwh = np.minimum(draw_kw * np.maximum(end_s - start_s, 0) / 3600, cars.remaining_kwh)

    is_on, was_on = setpoint_kw > IDLE_KW, cars.done.held_kw > IDLE_KW
    cars.done.pauses += is_on & ~was_on & (cars.done.last_draw_s > 0) & (drawn_kwh > 0)
    cars.done.switched_s[is_on != was_on] = start_s
    is_new = np.abs(setpoint_kw - cars.done.held_kw) > 1e-3
    cars.done.earlier_kw[is_new] = cars.done.held_kw[is_new]
    cars.done.earlier_since_s[is_new] = cars.done.held_since_s[is_new]
    cars.done.held_since_s[is_new] = start_s
    cars.done.held_since_kwh[is_new] = cars.done.delivered_kwh[is_new]
    cars.done.held_kw = setpoint_kw

    draws = drawn_kwh > 0
    cars.done.last_draw_s[draws] = start_s + 3600 * drawn_kwh[draws] / draw_kw[draws]
    if cars.response.takes_kw.min() < np.inf:
        _count_slowness(cars, setpoint_kw, drawn_kwh, np.maximum(end_s - start_s, 0))
    cars.done.delivered_kwh += drawn_kwh
    return drawn_kwh


def _lend(site: Site, cars: Cars, asked_kw: Floats, start_s: float, end_s: Floats) -> Floats:
    loan, held_s = cars.loan, np.maximum(end_s - start_s, 0) * (asked_kw > 0)
    is_new = asked_kw != loan.asked_kw
    loan.began_s[is_new & (loan.asked_kw == 0)] = start_s
    loan.earlier_kw[is_new], loan.asked_since_s[is_new] = loan.asked_kw[is_new], start_s
    loan.asked_kw, asked_kwh = asked_kw, asked_kw * held_s / 3600
    loan.asked_kwh += asked_kwh
    loan.unread_kwh += asked_kwh
    loan.unanswered_s += held_s
    lent_kwh: Floats = asked_kwh * loan.share
    cars.done.lent_kwh += lent_kwh
    cars.done.refill_kwh += lent_kwh * site.refill_per_kwh_lent
    return lent_kwh


def _count_slowness(cars: Cars, setpoint_kw: Floats, drawn_kwh: Floats, held_s: Floats) -> None:
    response = cars.response
    cars.done.full_for_s += held_s * ((response.takes_kw == 0) & (cars.done.delivered_kwh > 1))
    tapers = (drawn_kwh > 0) & response.is_slowing & (response.takes_kw < setpoint_kw)
    draw_kw = response.gain_kw(setpoint_kw)[tapers]
    response.tapered_s[tapers] += (
        3600 * drawn_kwh[tapers] * (1 / draw_kw - 1 / cars.asked.max_kw[tapers])
    )


def account_building(
    site: Site, meters: dict[str, Meter], ledger: Ledger, start_s: float, now_s: float
) -> None:
    for name in meters_on(site, None, meters):
        meter = meters[name]
        end_s = min(now_s, meter.at_s + max(site.meter_timeout_s, 3600))
        if end_s > start_s:
            spread(ledger.building_kwh, meter.net_kw * (end_s - start_s) / 3600, start_s, end_s)
