"""A car's readings replace what was assumed, and show what a car really takes."""

import numpy as np

from app.control.metering.accounting import Ledger, assumed_kw, spread
from app.control.state.cars import Cars
from app.model.arrays import Floats
from app.model.events import CarReading, Observed
from app.model.slots import SLOT_S, slot_of

JITTER_KWH = 0.05
"""A register that falls by more than this was reset."""
FULL_KW = 0.1
"""A car that draws less while it is offered power has stopped."""


def read(
    cars: Cars, car: int, reading: CarReading, ledger: Ledger, now_s: float, settle_s: float
) -> Observed | None:
    """Apply it unless a newer one covers it. `settle_s` lets a car follow its setpoint."""
    metered = cars.metered
    at_s = min(reading.at_s, now_s)
    before = metered.takes_kw[car], metered.full_kwh[car]
    if reading.energy_kwh is not None and at_s >= metered.register_s[car]:
        _read_register(cars, car, reading.energy_kwh, at_s, ledger, now_s, settle_s)
    if reading.power_kw is not None and at_s >= max(
        metered.sampled_s[car], metered.register_s[car]
    ):
        _read_power(cars, car, reading.power_kw, at_s, ledger, now_s, settle_s)
    takes_kw, full_kwh = metered.takes_kw[car], metered.full_kwh[car]
    if (takes_kw, full_kwh) == before:
        return None
    # A twin in a shadow run tapers at other times, so it is told only the car's lasting limits.
    is_capped = takes_kw < np.inf and metered.highest_kw[car] > FULL_KW
    return Observed(
        reading.session_id,
        float(full_kwh) if full_kwh < np.inf else None,
        float(metered.highest_kw[car])
        if is_capped and takes_kw >= 0.9 * metered.highest_kw[car]
        else None,
    )


def _read_register(
    cars: Cars,
    car: int,
    register_kwh: float,
    at_s: float,
    ledger: Ledger,
    now_s: float,
    settle_s: float,
) -> None:
    done, metered = cars.done, cars.metered
    last_s, last_kwh = metered.register_s[car], metered.register_kwh[car]
    last_total_kwh = last_kwh + metered.register_offset_kwh[car]
    known = [(last_s, last_total_kwh), (now_s, done.delivered_kwh[car])]
    if done.held_since_s[car] > last_s:
        known.insert(1, (done.held_since_s[car], done.held_since_kwh[car]))
    assumed_kwh = float(np.interp(at_s, *np.array(known).T))
    hours = (at_s - last_s) / 3600
    gain_kwh = register_kwh - last_kwh

    is_reset = gain_kwh < -JITTER_KWH
    is_foreign = gain_kwh > cars.asked.request_kwh[car] + 2 * cars.asked.max_kw[car] * hours
    if is_reset:
        gain_kwh = register_kwh
    if is_foreign:  # a lifetime counter: only its later gains mean anything
        gain_kwh = assumed_kwh - last_total_kwh
    total_kwh = last_total_kwh + gain_kwh
    metered.register_s[car], metered.register_kwh[car] = at_s, register_kwh
    metered.register_offset_kwh[car] = total_kwh - register_kwh
    _correct(cars, car, total_kwh - assumed_kwh, (last_s, at_s), ledger, now_s)

    if hours * 3600 > 2 * settle_s and not (is_reset or is_foreign):
        is_steady = done.held_since_s[car] <= last_s - settle_s
        was_offered = done.held_kw[car] > 0 and done.switched_s[car] <= last_s - settle_s
        if is_steady or (was_offered and gain_kwh / hours < FULL_KW):
            _observe(cars, car, max(gain_kwh, 0) / hours, done.held_kw[car])


def _read_power(
    cars: Cars,
    car: int,
    power_kw: float,
    at_s: float,
    ledger: Ledger,
    now_s: float,
    settle_s: float,
) -> None:
    done, metered = cars.done, cars.metered
    is_instant = at_s == now_s and not settle_s  # on a simulated clock, cars follow at once
    if not is_instant and at_s < done.held_since_s[car] + settle_s:
        return
    offered_kw = cars.answered.power_kw[car] if is_instant else done.held_kw[car]
    if offered_kw == done.held_kw[car] and cars.remaining_kwh[car] > 0:
        since_s = max(done.held_since_s[car], metered.register_s[car])
        if metered.sampled_s[car] > since_s:  # the last sample holds until this one
            since_s = at_s
        error_kw = min(power_kw, 2 * cars.asked.max_kw[car]) - assumed_kw(cars, done.held_kw)[car]
        _correct(cars, car, error_kw * (now_s - since_s) / 3600, (since_s, now_s), ledger, now_s)
    metered.sampled_s[car] = at_s
    _observe(cars, car, power_kw, offered_kw)
    if offered_kw > 0 and metered.takes_kw[car] == np.inf:
        metered.draw_share[car] = np.clip(power_kw / offered_kw, 0.8, 1.2)


def _correct(
    cars: Cars,
    car: int,
    error_kwh: float,
    span_s: tuple[float, float],
    ledger: Ledger,
    now_s: float,
) -> None:
    done = cars.done
    error_kwh = max(error_kwh, -done.delivered_kwh[car])
    done.delivered_kwh[car] += error_kwh
    if span_s[1] <= done.held_since_s[car]:
        done.held_since_kwh[car] += error_kwh
    if span_s[1] <= slot_of(now_s) * SLOT_S:
        done.slot_start_kwh[car] += error_kwh
    spread(ledger.cars_kwh, error_kwh, *span_s)


def _observe(cars: Cars, car: int, drawn_kw: float, offered_kw: float) -> None:
    done, metered = cars.done, cars.metered
    metered.highest_kw[car] = max(metered.highest_kw[car], drawn_kw)
    if done.delivered_kwh[car] >= cars.asked.request_kwh[car] - 1e-3:
        metered.takes_kw[car] = metered.full_kwh[car] = np.inf  # it stopped because we were done
    elif drawn_kw < (0.9 if metered.takes_kw[car] >= offered_kw else 1) * offered_kw - FULL_KW:
        is_full = drawn_kw < FULL_KW
        metered.takes_kw[car] = 0 if is_full else drawn_kw
        metered.full_kwh[car] = done.delivered_kwh[car] if is_full else np.inf
    elif drawn_kw > metered.takes_kw[car] + FULL_KW / 2:
        metered.takes_kw[car] = metered.full_kwh[car] = np.inf


def taper_loss_s(cars: Cars) -> Floats:
    """The time that taper cost each car, or would have had it stayed; NaN for one with no meter."""
    metered = cars.metered
    is_slowing = (metered.takes_kw > 0) & (metered.takes_kw < 0.9 * metered.highest_kw)
    pace_kw = np.where(is_slowing, metered.takes_kw, cars.asked.max_kw)
    to_come_s = 3600 * cars.remaining_kwh * (1 / pace_kw - 1 / cars.asked.max_kw)
    # A car that stops within a slot reads as slow for that slot, which is no taper.
    lost_s = np.where(metered.tapered_s > SLOT_S, metered.tapered_s + to_come_s, 0)
    return np.where(metered.highest_kw > 0, lost_s, np.nan)


def mirror(cars: Cars, car: int, seen: Observed, ledger: Ledger) -> None:
    """Hold a shadow's car to what the real one can take, so that the two bills compare."""
    done, metered = cars.done, cars.metered
    metered.full_kwh[car] = np.inf if seen.full_at_kwh is None else seen.full_at_kwh
    metered.takes_kw[car] = seen.max_power_kw or np.inf
    if (excess_kwh := done.delivered_kwh[car] - metered.full_kwh[car]) > 0:
        end_s = done.last_draw_s[car]
        start_s = max(end_s - 3600 * excess_kwh / cars.asked.max_kw[car], cars.asked.arrival_s[car])
        done.delivered_kwh[car] -= excess_kwh
        done.last_draw_s[car] = start_s
        spread(ledger.cars_kwh, -excess_kwh, start_s, end_s)
