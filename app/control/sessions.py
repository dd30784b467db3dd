"""Events open, change and close sessions."""

import numpy as np
from msgspec import Struct

from app.control.limits.wiring import wiring_of
from app.control.metering import building_readings, shadow_cars, states
from app.control.metering.accounting import Ledger
from app.control.metering.car_readings import CarMeter, max_possible_kw
from app.control.metering.loans import LoanMeter
from app.control.state.cars import Cars
from app.control.state.checkpoint import Checkpoint
from app.control.state.fetched import Fetched
from app.model.arrays import Floats, any_of
from app.model.charging.car_states import LendingStop
from app.model.events import (
    Arrival,
    BatteryReading,
    BuildingForecast,
    BuildingReading,
    CarReading,
    Departure,
    Edit,
    Estimate,
    Event,
    Inputs,
    MeterAdded,
    MeterRemoved,
    Observed,
    PastArrivals,
)
from app.model.site.settings import Site

TARGET_TOLERANCE_SHARE = 0.015
"""A request in percent is corrected once it is off by this share of the car's battery. A state of
charge comes in whole percent.
"""
_PLAIN_EDITS = (
    *("never_pause", "charge_now", "first_kwh"),
    *("max_discharge_kw", "lend_kwh", "solar_only"),
)
"""The fields of an edit that are copied as they are, and need no new promise."""


class Changes(Struct):
    """What one decision's events changed. The keys are rows of the checkpoint's cars."""

    closed_by: dict[int, str] = {}
    to_promise: dict[int, None] = {}
    """Cars that need a promise, in the order they asked."""
    shadow_events: list[Event] = []


def apply_events(site: Site, checkpoint: Checkpoint, inputs: Inputs, ledger: Ledger) -> Changes:
    """Apply the events to `checkpoint` in place. Closed sessions are listed, not yet removed."""
    changes = Changes()
    if inputs.events or inputs.statuses:
        applier = _Applier(site, checkpoint, inputs, ledger, changes)
        states.apply_statuses(checkpoint.cars, inputs.statuses, checkpoint.now_s)
        for event in inputs.events:
            if for_shadows := applier.apply(event):
                changes.shadow_events.append(for_shadows)
    _close_those_past_departure(site, checkpoint, inputs, changes)
    return changes


def _close_those_past_departure(
    site: Site, checkpoint: Checkpoint, inputs: Inputs, changes: Changes
) -> None:
    cars, now_s = checkpoint.cars, checkpoint.now_s
    if not any_of(cars.asked.closes_s(0) <= now_s):
        return
    is_charged = (cars.remaining_kwh == 0) & ~cars.has_failed
    is_done = is_charged & (cars.response.disobedient_kw == 0)
    if inputs.polls:
        # A charger that still holds power keeps its session until it has fetched its zero.
        holds_power = Fetched.by(cars.charger_id, inputs.polls).worst_kw(now_s) > 0
        is_done &= ~holds_power
    closes_s = cars.asked.closes_s(np.where(is_done, 0, site.overstay_hours))
    for car in np.flatnonzero(closes_s <= now_s).tolist():
        if car not in changes.closed_by and cars.condition.stop[car]:
            changes.shadow_events += shadow_cars.at_the_end(cars, car)
        changes.closed_by.setdefault(car, "charged" if is_charged[car] else "overstay")


class _Applier:
    """Applies one decision's events in turn."""

    def __init__(
        self, site: Site, checkpoint: Checkpoint, inputs: Inputs, ledger: Ledger, changes: Changes
    ) -> None:
        self._site, self._checkpoint, self._grace_s = site, checkpoint, inputs.grace_s
        self._ledger, self._changes = ledger, changes
        self._wiring = wiring_of(site)
        self._open = {name: row for row, name in enumerate(checkpoint.cars.session_id)}
        self._on_charger = {name: row for row, name in enumerate(checkpoint.cars.charger_id)}
        self._arriving = self._add_rows(inputs.events)

    def _add_rows(self, events: tuple[Event, ...]) -> dict[str, int]:
        """Add a row for each new car, all together, since each addition copies every column."""
        checkpoint, first_row = self._checkpoint, len(self._checkpoint.cars)
        by_id = {
            event.session_id: event
            for event in events
            if isinstance(event, Arrival) and event.session_id not in self._open
        }
        if arrivals := list(by_id.values()):
            new = Cars.arriving(arrivals, checkpoint.now_s, checkpoint.next_serial)
            checkpoint.cars += new
            checkpoint.next_serial += len(arrivals)
            checkpoint.arrivals = checkpoint.arrivals.after(
                self._site, _likely_visits(new, checkpoint.now_s), checkpoint.now_s
            )
        return {name: row for row, name in enumerate(by_id, first_row)}

    def apply(self, event: Event) -> Event | None:
        """Apply one event. Return the event that a shadow run gets in its place."""
        if isinstance(event, BuildingReading | BatteryReading):
            return None  # see `building.py`: these come after the cars' own readings
        if isinstance(event, BuildingForecast | MeterAdded | MeterRemoved):
            self._apply_to_building(event)
            return event
        if isinstance(event, PastArrivals):
            checkpoint = self._checkpoint
            checkpoint.arrivals = checkpoint.arrivals.or_from(self._site, event, checkpoint.now_s)
            return event
        if isinstance(event, Arrival):
            self._arrive(event)
            return event
        car = self._open.get(event.session_id)
        if car is None or car in self._changes.closed_by:
            # The same session in a shadow run may still be open.
            return event if isinstance(event, Departure) else None
        return self._change(car, event)

    def _apply_to_building(self, event: BuildingForecast | MeterAdded | MeterRemoved) -> None:
        if isinstance(event, MeterAdded):
            building_readings.add_meter(self._checkpoint, event)
        elif isinstance(event, MeterRemoved):
            building_readings.remove_meter(self._checkpoint, event)
        else:
            building_readings.add_forecast(self._checkpoint, event)

    def _arrive(self, arrival: Arrival) -> None:
        car = self._arriving.pop(arrival.session_id, None)
        if car is None:
            return
        if arrival.charger_id in self._on_charger:
            self._close(self._on_charger[arrival.charger_id], "new_arrival")
        self._open[arrival.session_id] = self._on_charger[arrival.charger_id] = car
        self._changes.to_promise[car] = None

    def _change(self, car: int, event: Departure | Edit | CarReading | Observed) -> Event | None:
        cars = self._checkpoint.cars
        if isinstance(event, CarReading):
            return self._read(car, event)
        if isinstance(event, Observed):
            shadow_cars.mirror(cars, car, event, self._ledger)
        elif isinstance(event, Departure):
            self._close(car, "departure")
        elif _edit(cars, car, event):
            self._changes.to_promise[car] = None
        if isinstance(event, Edit) and event.target:
            self._follow_target(car, cars.condition.soc_percent.item(car))
        return event

    def _follow_target(self, car: int, soc_percent: float) -> None:
        """Convert a target in percent to kWh, and correct that whenever it proves wrong."""
        cars, asked = self._checkpoint.cars, self._checkpoint.cars.asked
        lacks_kwh = (asked.target_percent[car] - soc_percent) / 100 * asked.battery_kwh[car]
        if np.isnan(lacks_kwh):
            return
        total_kwh = cars.gained_kwh[car] + max(lacks_kwh, 0) / self._site.efficiency
        is_off = (
            abs(total_kwh - asked.request_kwh[car])
            > TARGET_TOLERANCE_SHARE * asked.battery_kwh[car]
        )
        if is_off or not asked.is_capped[car]:
            asked.request_kwh[car], asked.is_capped[car] = total_kwh, True
            cars.expected.energy_kwh[car] = np.nan
            self._changes.to_promise[car] = None
            self._changes.shadow_events.append(Edit(cars.session_id[car], None, float(total_kwh)))

    def _close(self, car: int, cause: str) -> None:
        cars = self._checkpoint.cars
        if car not in self._changes.closed_by:
            self._changes.shadow_events += shadow_cars.at_the_end(cars, car)
        self._changes.closed_by.setdefault(car, cause)

    def _read(self, car: int, reading: CarReading) -> Observed | None:
        cars = self._checkpoint.cars
        charger = self._wiring.charger(cars.charger_id[car])
        before = shadow_cars.observed(cars, car, charger)
        CarMeter(self._checkpoint, car, charger, self._ledger, self._grace_s).read(reading)
        possible_kw = max_possible_kw(cars.asked.max_kw.item(car), charger)
        LoanMeter(self._site, self._checkpoint, car, self._ledger, possible_kw).read(reading)
        if reading.soc_percent is not None:
            self._follow_target(car, reading.soc_percent)
        after = shadow_cars.observed(cars, car, charger)
        return None if after == before else after


def _likely_visits(cars: Cars, now_s: float) -> Floats:
    """Return a row for each car: its likely stay in hours, its likely energy, and its power."""
    stay_h = (cars.likely_departure_s(now_s) - now_s) / 3600
    return np.column_stack([stay_h, cars.likely_kwh, cars.asked.max_kw])


def _edit(cars: Cars, car: int, edit: Edit) -> bool:
    """Apply an edit to a car. Return whether the car needs a new promise."""
    asked, needs_promise = cars.asked, False
    for column, is_stated, value in (
        (asked.departure_s, asked.has_departure, edit.departure_s),
        (asked.request_kwh, asked.is_capped, edit.energy_kwh),
        (asked.max_kw, asked.knows_power, edit.max_power_kw),
    ):
        if value is not None and not (is_stated[car] and value == column[car]):
            column[car], is_stated[car], needs_promise = value, True, True
    if edit.departure_s is not None and asked.stays_open[car]:
        asked.stays_open[car], asked.was_open[car] = False, True
    if edit.min_power_kw is not None:
        asked.min_kw[car] = min(edit.min_power_kw, asked.max_kw[car])
    if edit.max_discharge_kw:
        cars.loan.stop[car], cars.loan.unanswered_s[car] = LendingStop.NONE, 0
    if edit.lending_range:
        cars.loan.put_range(car, edit.lending_range)
    if needs_promise:
        cars.expected.put(car, edit.estimate or Estimate())
    if edit.priority is not None and edit.priority != asked.priority[car]:
        asked.priority[car], needs_promise = edit.priority, True
    if edit.target:
        asked.target_percent[car] = edit.target.soc_percent
        asked.battery_kwh[car] = edit.target.battery_kwh
    elif edit.energy_kwh is not None:
        asked.target_percent[car] = np.nan
    for name in _PLAIN_EDITS:
        if (value := getattr(edit, name)) is not None:
            getattr(asked, name)[car] = value
    return needs_promise
