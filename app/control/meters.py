"""Meter readings replace what was assumed, and show what a car really takes."""

import numpy as np

from app.control.accounting import Ledger, assumed_kw, spread
from app.control.cars import Cars
from app.control.wiring import build_grid, meters_on
from app.forecast.building import Meter, learn
from app.model.arrays import Floats
from app.model.events import BuildingReading, CarReading, Observed
from app.model.site import Site
from app.model.slots import SLOT_S, slot_of

JITTER_KWH = 0.05
"""A register that falls by more than this was reset."""
FULL_KW = 0.1
"""A car that draws less while it is offered power has stopped."""


def read_car(
    cars: Cars, car: int, reading: CarReading, ledger: Ledger, now_s: float, settle_s: float
) -> Observed | None:
    """Apply a reading unless a newer one covers it. `settle_s` lets a car follow its setpoint."""
    at_s = min(reading.at_s, now_s)
    before = cars.takes_kw[car], cars.full_kwh[car]
    if reading.energy_kwh is not None and at_s >= cars.register_s[car]:
        _read_register(cars, car, reading.energy_kwh, at_s, ledger, now_s, settle_s)
    if reading.power_kw is not None and at_s >= max(cars.sampled_s[car], cars.register_s[car]):
        _read_power(cars, car, reading.power_kw, at_s, ledger, now_s, settle_s)
    takes_kw, full_kwh = cars.takes_kw[car], cars.full_kwh[car]
    if (takes_kw, full_kwh) == before:
        return None
    # A twin in a shadow run tapers at other times, so it is told only the car's lasting limits.
    is_capped = takes_kw < np.inf and cars.highest_kw[car] > FULL_KW
    return Observed(
        reading.session_id,
        float(full_kwh) if full_kwh < np.inf else None,
        float(cars.highest_kw[car])
        if is_capped and takes_kw >= 0.9 * cars.highest_kw[car]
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
    last_s, last_kwh = cars.register_s[car], cars.register_kwh[car]
    last_total_kwh = last_kwh + cars.register_offset_kwh[car]
    known = [(last_s, last_total_kwh), (now_s, cars.delivered_kwh[car])]
    if cars.held_since_s[car] > last_s:
        known.insert(1, (cars.held_since_s[car], cars.held_since_kwh[car]))
    assumed_kwh = float(np.interp(at_s, *np.array(known).T))
    hours = (at_s - last_s) / 3600
    gain_kwh = register_kwh - last_kwh

    is_reset = gain_kwh < -JITTER_KWH
    is_foreign = gain_kwh > cars.request_kwh[car] + 2 * cars.max_kw[car] * hours
    if is_reset:
        gain_kwh = register_kwh
    if is_foreign:  # a lifetime counter: only its later gains mean anything
        gain_kwh = assumed_kwh - last_total_kwh
    total_kwh = last_total_kwh + gain_kwh
    cars.register_s[car], cars.register_kwh[car] = at_s, register_kwh
    cars.register_offset_kwh[car] = total_kwh - register_kwh
    _correct(cars, car, total_kwh - assumed_kwh, (last_s, at_s), ledger, now_s)

    if hours * 3600 > 2 * settle_s and not (is_reset or is_foreign):
        is_steady = cars.held_since_s[car] <= last_s - settle_s
        was_offered = cars.held_kw[car] > 0 and cars.switched_s[car] <= last_s - settle_s
        if is_steady or (was_offered and gain_kwh / hours < FULL_KW):
            _observe(cars, car, max(gain_kwh, 0) / hours, cars.held_kw[car])


def _read_power(
    cars: Cars,
    car: int,
    power_kw: float,
    at_s: float,
    ledger: Ledger,
    now_s: float,
    settle_s: float,
) -> None:
    is_instant = at_s == now_s and not settle_s  # on a simulated clock, cars follow at once
    if not is_instant and at_s < cars.held_since_s[car] + settle_s:
        return
    offered_kw = cars.power_kw[car] if is_instant else cars.held_kw[car]
    if offered_kw == cars.held_kw[car] and cars.remaining_kwh[car] > 0:
        since_s = max(cars.held_since_s[car], cars.register_s[car])
        if cars.sampled_s[car] > since_s:  # the last sample holds until this one
            since_s = at_s
        error_kw = min(power_kw, 2 * cars.max_kw[car]) - assumed_kw(cars, cars.held_kw)[car]
        _correct(cars, car, error_kw * (now_s - since_s) / 3600, (since_s, now_s), ledger, now_s)
    cars.sampled_s[car] = at_s
    _observe(cars, car, power_kw, offered_kw)
    if offered_kw > 0 and cars.takes_kw[car] == np.inf:
        cars.draw_share[car] = np.clip(power_kw / offered_kw, 0.8, 1.2)


def _correct(
    cars: Cars,
    car: int,
    error_kwh: float,
    span_s: tuple[float, float],
    ledger: Ledger,
    now_s: float,
) -> None:
    error_kwh = max(error_kwh, -cars.delivered_kwh[car])
    cars.delivered_kwh[car] += error_kwh
    if span_s[1] <= cars.held_since_s[car]:
        cars.held_since_kwh[car] += error_kwh
    if span_s[1] <= slot_of(now_s) * SLOT_S:
        cars.slot_start_kwh[car] += error_kwh
    spread(ledger.cars_kwh, error_kwh, *span_s)


def _observe(cars: Cars, car: int, drawn_kw: float, offered_kw: float) -> None:
    cars.highest_kw[car] = max(cars.highest_kw[car], drawn_kw)
    if cars.delivered_kwh[car] >= cars.request_kwh[car] - 1e-3:
        cars.takes_kw[car] = cars.full_kwh[car] = np.inf  # it stopped because we were done
    elif drawn_kw < (0.9 if cars.takes_kw[car] >= offered_kw else 1) * offered_kw - FULL_KW:
        is_full = drawn_kw < FULL_KW
        cars.takes_kw[car] = 0 if is_full else drawn_kw
        cars.full_kwh[car] = cars.delivered_kwh[car] if is_full else np.inf
    elif drawn_kw > cars.takes_kw[car] + FULL_KW / 2:
        cars.takes_kw[car] = cars.full_kwh[car] = np.inf


def taper_loss_s(cars: Cars) -> Floats:
    """The time that taper cost each car, or would have had it stayed; NaN for one with no meter."""
    is_slowing = (cars.takes_kw > 0) & (cars.takes_kw < 0.9 * cars.highest_kw)
    pace_kw = np.where(is_slowing, cars.takes_kw, cars.max_kw)
    to_come_s = 3600 * cars.remaining_kwh * (1 / pace_kw - 1 / cars.max_kw)
    # A car that stops within a slot reads as slow for that slot, which is no taper.
    lost_s = np.where(cars.tapered_s > SLOT_S, cars.tapered_s + to_come_s, 0)
    return np.where(cars.highest_kw > 0, lost_s, np.nan)


def mirror(cars: Cars, car: int, seen: Observed, ledger: Ledger) -> None:
    """Hold a shadow's car to what the real one can take, so that the two bills compare."""
    cars.full_kwh[car] = np.inf if seen.full_at_kwh is None else seen.full_at_kwh
    cars.takes_kw[car] = seen.max_power_kw or np.inf
    if (excess_kwh := cars.delivered_kwh[car] - cars.full_kwh[car]) > 0:
        end_s = cars.last_draw_s[car]
        start_s = max(end_s - 3600 * excess_kwh / cars.max_kw[car], cars.arrival_s[car])
        cars.delivered_kwh[car] -= excess_kwh
        cars.last_draw_s[car] = start_s
        spread(ledger.cars_kwh, -excess_kwh, start_s, end_s)


def without_chargers(
    site: Site, cars: Cars, reading: BuildingReading, now_s: float
) -> BuildingReading:
    """Take the cars' own draw out of a reading that includes it: that part is headroom."""
    if not reading.includes_chargers:
        return reading
    # A row for the whole circuit, whether or not it has a limit in kW.
    circuits = tuple(c.model_copy(update={"limit_kw": 1}) for c in site.circuits)
    grid = build_grid(
        site.model_copy(update={"limit_kw": 1, "circuits": circuits}), cars, {}, now_s, 1
    )
    # Of the setpoints before and after the last change, the lower: an error then leaves less room.
    setpoint_kw = (
        cars.power_kw if reading.at_s >= now_s else np.minimum(cars.power_kw, cars.held_kw)
    )
    loads = grid.draw @ (assumed_kw(cars, setpoint_kw) * (cars.remaining_kwh > 0))
    own = {
        r.phase: float(v)
        for r, v in zip(grid.rows, loads, strict=True)
        if r.circuit == reading.circuit
    }
    load_kw, load_a = reading.load_kw, reading.load_a
    if load_kw is not None:
        load_kw -= own.get(None, 0)
    if load_a is not None:
        l1, l2, l3 = (amps - own.get(phase, 0) for phase, amps in enumerate(load_a))
        load_a = l1, l2, l3
    return BuildingReading(reading.at_s, reading.circuit, load_kw, reading.solar_kw, load_a)


def read_building(
    site: Site, meters: dict[str, Meter], reading: BuildingReading, now_s: float
) -> None:
    name = reading.circuit or ""
    if name not in meters or reading.at_s >= meters[name].at_s:
        meters[name] = learn(site, meters.get(name), reading, now_s)


def account_building(
    site: Site, meters: dict[str, Meter], ledger: Ledger, start_s: float, now_s: float
) -> None:
    for meter in meters_on(site, None, meters):
        end_s = min(now_s, meter.at_s + max(site.meter_timeout_s, 3600))
        if end_s > start_s:
            spread(ledger.building_kwh, meter.net_kw * (end_s - start_s) / 3600, start_s, end_s)
