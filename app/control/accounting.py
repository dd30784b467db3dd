"""Energy between two decisions: each car is taken to draw its setpoint until that expires."""

from collections import defaultdict

import numpy as np

from app.control.cars import IDLE_KW, Cars
from app.control.handover import Fetched
from app.model.arrays import Floats
from app.model.results import Usage
from app.model.slots import SLOT_S, slot_of


class Ledger:
    """Energy by slot, gathered over one decision."""

    def __init__(self) -> None:
        self.cars_kwh: dict[int, float] = defaultdict(float)
        self.building_kwh: dict[int, float] = defaultdict(float)

    def usage(self) -> list[Usage]:
        slots = sorted({*self.cars_kwh, *self.building_kwh})
        return [Usage(slot, self.cars_kwh[slot], self.building_kwh[slot]) for slot in slots]


def spread(book: dict[int, float], energy_kwh: float, start_s: float, end_s: float) -> None:
    """Book energy evenly over a span of time."""
    if abs(energy_kwh) < 1e-9:
        return
    start_s = min(start_s, end_s - 1e-3)
    for slot in range(slot_of(start_s), -slot_of(-end_s)):
        inside_s = min(end_s, (slot + 1) * SLOT_S) - max(start_s, slot * SLOT_S)
        book[slot] += float(energy_kwh * inside_s / (end_s - start_s))


def assumed_kw(cars: Cars, setpoint_kw: Floats) -> Floats:
    return np.minimum(setpoint_kw * cars.draw_share, cars.takes_kw)


def account(
    cars: Cars,
    ledger: Ledger,
    fetched: Fetched,
    span_s: tuple[float, float],
    valid_until_s: float,
    gone_s: Floats,
) -> None:
    """Move the cars on over `span_s`, in which nothing was decided."""
    start_s, now_s = span_s
    # A charger that fetched nothing in that slot went on with what it had.
    is_behind = fetched.valid_until_s < valid_until_s
    power_kw = np.where(is_behind, fetched.power_kw, cars.power_kw)
    fallback_kw = np.where(is_behind, fetched.fallback_kw, cars.fallback_kw)
    expiry_s = np.where(is_behind, fetched.valid_until_s, valid_until_s)
    cuts_s = sorted({time_s for time_s in expiry_s.tolist() if start_s < time_s < now_s})

    while start_s < now_s:
        slot = slot_of(start_s)
        end_s = min(now_s, (slot + 1) * SLOT_S, *(time_s for time_s in cuts_s if time_s > start_s))
        setpoint_kw = np.where(start_s < expiry_s, power_kw, fallback_kw)
        drawn_kwh = _hold(cars, setpoint_kw, start_s, np.minimum(end_s, gone_s))
        if drawn_kwh:
            ledger.cars_kwh[slot] += drawn_kwh
        if end_s == (slot + 1) * SLOT_S:
            cars.slot_start_kwh = cars.delivered_kwh.copy()
        if not drawn_kwh and start_s >= valid_until_s:
            break  # nothing more can happen, however far the clock jumped
        start_s = end_s


def _hold(cars: Cars, setpoint_kw: Floats, start_s: float, end_s: Floats) -> float:
    draw_kw = assumed_kw(cars, setpoint_kw)
    drawn_kwh = np.minimum(draw_kw * np.maximum(end_s - start_s, 0) / 3600, cars.remaining_kwh)

    is_on, was_on = setpoint_kw > IDLE_KW, cars.held_kw > IDLE_KW
    cars.pauses += is_on & ~was_on & (cars.last_draw_s > 0) & (drawn_kwh > 0)
    cars.switched_s[is_on != was_on] = start_s
    is_new = np.abs(setpoint_kw - cars.held_kw) > 1e-3
    cars.held_since_s[is_new] = start_s
    cars.held_since_kwh[is_new] = cars.delivered_kwh[is_new]
    cars.held_kw = setpoint_kw

    draws = drawn_kwh > 0
    cars.last_draw_s[draws] = start_s + 3600 * drawn_kwh[draws] / draw_kw[draws]
    cars.delivered_kwh += drawn_kwh
    if (tapers := draws & (cars.takes_kw < np.minimum(setpoint_kw, 0.9 * cars.highest_kw))).any():
        lost_h = drawn_kwh[tapers] * (1 / draw_kw[tapers] - 1 / cars.max_kw[tapers])
        cars.tapered_s[tapers] += 3600 * lost_h
    return float(drawn_kwh.sum())
