"""Accounts for the energy between two decisions. A car is assumed to draw its setpoint."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from app.control.limits.building import meters_on
from app.control.state.cars import IDLE_KW, Cars
from app.control.state.checkpoint import Checkpoint
from app.control.state.fetched import Fetched
from app.control.state.per_car.done import Done
from app.forecast.building import Meter
from app.model.arrays import Floats, any_of
from app.model.events import Poll
from app.model.results import Draw, Usage
from app.model.site.settings import Site
from app.model.slots import SLOT_S, slot_of

SETPOINT_CHANGE_KW = 1e-3
MIN_CHARGED_KWH = 1
"""A car that stops before it has this much does not count as idling when full."""
MIN_READING_HOLD_S = 3600
"""A building meter's last reading is booked for this long, or for its timeout if longer."""


class Ledger:
    """The energy that one decision books, by slot."""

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
        totals = [getattr(self, name) for name in Usage.__struct_fields__[1:]]
        slots = sorted({slot for by_slot in totals for slot in by_slot})
        return [Usage(slot, *(by_slot[slot] for by_slot in totals)) for slot in slots]


def spread(by_slot: dict[int, float], energy_kwh: float, start_s: float, end_s: float) -> None:
    """Add energy to the slots of a span of time, evenly."""
    if abs(energy_kwh) < 1e-9:
        return
    start_s = min(start_s, end_s - 1e-3)
    for slot in range(slot_of(start_s), -slot_of(-end_s)):
        inside_s = min(end_s, (slot + 1) * SLOT_S) - max(start_s, slot * SLOT_S)
        by_slot[slot] += float(energy_kwh * inside_s / (end_s - start_s))


def account_cars(
    site: Site, before: Checkpoint, after: Checkpoint, polls: Mapping[str, Poll], ledger: Ledger
) -> None:
    """Advance the cars of `after` over the time since `before`, and book their energy."""
    cars, start_s, now_s = after.cars, before.now_s, after.now_s
    if not len(cars):
        return
    valid_until_s, closes_s = before.valid_until_s, cars.asked.closes_s(site.overstay_hours)
    cars.done.plain_kwh += cars.answered.plain_kw * (now_s - start_s) / 3600
    # The regulator may have changed the setpoints since the last decision.
    log = after.regulation.log.for_cars(cars.session_id, cars.answered.power_kw)
    cars.answered.power_kw = log.offered_kw[-1].copy()
    old_setpoint_kw, fallback_kw, expiry_s = _in_force(cars, polls, valid_until_s)
    times_s = {*expiry_s.tolist(), *log.times_s.tolist()}
    breaks_s = sorted(time_s for time_s in times_s if start_s < time_s < now_s)

    session_ids = before.cars.session_id
    while start_s < now_s:
        slot = slot_of(start_s)
        end_s = min(
            now_s, (slot + 1) * SLOT_S, *(time_s for time_s in breaks_s if time_s > start_s)
        )
        power_kw = np.where(np.isnan(old_setpoint_kw), log.offered_at(start_s), old_setpoint_kw)
        setpoint_kw = np.where(start_s < expiry_s, power_kw, fallback_kw)
        drawn_kwh = _charge(cars, setpoint_kw, start_s, np.minimum(end_s, closes_s))
        if has_drawn := any_of(drawn_kwh):
            ledger.add(slot, session_ids, drawn_kwh)
        if any_of(cars.answered.discharge_kw) or any_of(cars.loan.asked_kw):
            out_kw = np.where(
                np.isnan(old_setpoint_kw), cars.answered.discharge_kw, cars.loan.asked_kw
            )
            out_kw *= start_s < np.minimum(expiry_s, closes_s)
            lent_kwh = _lend(site, cars, out_kw, start_s, np.minimum(end_s, closes_s))
            if any_of(lent_kwh):
                ledger.lend(site, slot, session_ids, lent_kwh)
        if end_s == (slot + 1) * SLOT_S:
            cars.done.slot_start_kwh = cars.done.delivered_kwh.copy()
        if not has_drawn and start_s >= valid_until_s + SLOT_S:
            break  # nothing more can happen, however far the clock jumped
        start_s = end_s


def _in_force(
    cars: Cars, polls: Mapping[str, Poll], valid_until_s: float
) -> tuple[Floats, Floats, Floats]:
    """Return each charger's old setpoint, its fallback, and the time at which that begins.

    The old setpoint is NaN for a charger that has fetched the latest one.
    """
    old_setpoint_kw, fallback_kw = np.full(len(cars), np.nan), cars.answered.fallback_kw
    expiry_s = np.full(len(cars), valid_until_s, float)
    if polls:
        # A charger that fetched nothing in that slot kept its previous setpoint.
        fetched = Fetched.by(cars.charger_id, polls)
        missed_setpoint = fetched.valid_until_s < valid_until_s
        old_setpoint_kw = np.where(missed_setpoint, fetched.power_kw, np.nan)
        fallback_kw = np.where(missed_setpoint, fetched.fallback_kw, fallback_kw)
        expiry_s = np.where(missed_setpoint, fetched.valid_until_s, expiry_s)
    if any_of(cars.answered.is_extended):
        power_kw = np.where(np.isnan(old_setpoint_kw), cars.answered.power_kw, old_setpoint_kw)
        expiry_s += SLOT_S * (cars.answered.is_extended & (fallback_kw > power_kw))
    return old_setpoint_kw, fallback_kw, expiry_s


def _charge(cars: Cars, setpoint_kw: Floats, start_s: float, end_s: Floats) -> Floats:
    """Charge the cars at these setpoints until `end_s`. Return the energy that each took."""
    draw_kw = cars.response.gain_kw(setpoint_kw)
    drawn_kwh = np.minimum(draw_kw * np.maximum(end_s - start_s, 0) / 3600, cars.remaining_kwh)

    if any_of(setpoint_kw != cars.done.held_kw):
        _note_new_setpoints(cars.done, setpoint_kw, drawn_kwh, start_s)
    if any_of(draws := drawn_kwh > 0):
        cars.done.last_draw_s[draws] = start_s + 3600 * drawn_kwh[draws] / draw_kw[draws]
    if cars.response.takes_kw.min() < np.inf:
        _count_taper_and_idle_time(cars, setpoint_kw, drawn_kwh, np.maximum(end_s - start_s, 0))
    cars.done.delivered_kwh += drawn_kwh
    return drawn_kwh


def _note_new_setpoints(done: Done, setpoint_kw: Floats, drawn_kwh: Floats, start_s: float) -> None:
    """Record when each car's setpoint changed, and count a pause when it resumes."""
    is_on, was_on = setpoint_kw > IDLE_KW, done.held_kw > IDLE_KW
    done.pauses += is_on & ~was_on & (done.last_draw_s > 0) & (drawn_kwh > 0)
    done.switched_s[is_on != was_on] = start_s
    is_new = np.abs(setpoint_kw - done.held_kw) > SETPOINT_CHANGE_KW
    done.earlier_kw[is_new] = done.held_kw[is_new]
    done.earlier_since_s[is_new] = done.held_since_s[is_new]
    done.held_since_s[is_new] = start_s
    done.held_since_kwh[is_new] = done.delivered_kwh[is_new]
    done.held_kw = setpoint_kw


def _lend(site: Site, cars: Cars, asked_kw: Floats, start_s: float, end_s: Floats) -> Floats:
    """Discharge the cars as asked until `end_s`. Return the energy that each is assumed to give."""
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


def _count_taper_and_idle_time(
    cars: Cars, setpoint_kw: Floats, drawn_kwh: Floats, held_s: Floats
) -> None:
    response = cars.response
    has_charged = cars.done.delivered_kwh > MIN_CHARGED_KWH
    cars.done.full_for_s += held_s * ((response.takes_kw == 0) & has_charged)
    tapers = (drawn_kwh > 0) & response.is_slowing & (response.takes_kw < setpoint_kw)
    draw_kw = response.gain_kw(setpoint_kw)[tapers]
    response.tapered_s[tapers] += (
        3600 * drawn_kwh[tapers] * (1 / draw_kw - 1 / cars.asked.max_kw[tapers])
    )


def account_building(
    site: Site, meters: dict[str, Meter], ledger: Ledger, start_s: float, now_s: float
) -> None:
    """Book the building's energy since `start_s`, at each meter's last reading."""
    for name in meters_on(site, None, meters):
        meter = meters[name]
        end_s = min(now_s, meter.at_s + max(site.meter_timeout_s, MIN_READING_HOLD_S))
        if end_s > start_s:
            spread(ledger.building_kwh, meter.net_kw * (end_s - start_s) / 3600, start_s, end_s)
