"""Events open, change and close sessions."""

import numpy as np
from msgspec import Struct

from app.control.limits.wiring import wiring_of
from app.control.metering import building_readings, twins
from app.control.metering.accounting import Ledger
from app.control.metering.car_readings import CarMeter
from app.control.state.cars import Cars
from app.control.state.checkpoint import Checkpoint
from app.control.state.fetched import Fetched
from app.model.events import (
    Arrival,
    BuildingReading,
    CarReading,
    Departure,
    Edit,
    Event,
    Inputs,
    Observed,
)
from app.model.site import Site


class Changes(Struct):
    """By row in the checkpoint's cars."""

    closed_by: dict[int, str] = {}
    askers: dict[int, None] = {}
    """Cars that need a promise, in the order they asked."""
    shadow_events: list[Event] = []


def apply_events(site: Site, checkpoint: Checkpoint, inputs: Inputs, ledger: Ledger) -> Changes:
    """Change `checkpoint` in place. Closed sessions are named, not yet removed."""
    changes = Changes()
    if inputs.events:
        applier = _Applier(site, checkpoint, inputs, ledger, changes)
        for event in inputs.events:
            if for_shadows := applier.apply(event):
                changes.shadow_events.append(for_shadows)
    _close_those_past_departure(site, checkpoint, inputs, changes)
    return changes


def _close_those_past_departure(
    site: Site, checkpoint: Checkpoint, inputs: Inputs, changes: Changes
) -> None:
    cars, now_s = checkpoint.cars, checkpoint.now_s
    is_charged = cars.remaining_kwh == 0
    is_done = is_charged & (cars.response.defiant_kw == 0)
    if inputs.polls:
        # A charger that still holds power stays on the books until it has fetched its zero.
        holds_power = Fetched.by(cars, inputs.polls).worst_kw(now_s) > 0
        is_done &= ~holds_power
    closes_s = cars.asked.departure_s + np.where(is_done, 0, site.overstay_hours * 3600)
    for car in np.flatnonzero(closes_s <= now_s).tolist():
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
        """For all new cars at once, since each addition copies every column."""
        checkpoint, first_row = self._checkpoint, len(self._checkpoint.cars)
        by_id = {
            event.session_id: event
            for event in events
            if isinstance(event, Arrival) and event.session_id not in self._open
        }
        if arrivals := list(by_id.values()):
            checkpoint.cars += Cars.arriving(arrivals, checkpoint.now_s, checkpoint.next_serial)
            checkpoint.next_serial += len(arrivals)
            checkpoint.arrivals = checkpoint.arrivals.after(self._site, arrivals, checkpoint.now_s)
        return {name: row for row, name in enumerate(by_id, first_row)}

    def apply(self, event: Event) -> Event | None:
        """Returns what a shadow run is told in its place."""
        if isinstance(event, BuildingReading):
            return building_readings.read(self._site, self._checkpoint, event, self._ledger)
        if isinstance(event, Arrival):
            self._arrive(event)
            return event
        car = self._open.get(event.session_id)
        if car is None or car in self._changes.closed_by:
            # Its twin in a shadow run may still be open.
            return event if isinstance(event, Departure) else None
        return self._change(car, event)

    def _arrive(self, arrival: Arrival) -> None:
        car = self._arriving.pop(arrival.session_id, None)
        if car is None:
            return
        if arrival.charger_id in self._on_charger:
            self._changes.closed_by.setdefault(self._on_charger[arrival.charger_id], "new_arrival")
        self._open[arrival.session_id] = self._on_charger[arrival.charger_id] = car
        self._changes.askers[car] = None

    def _change(self, car: int, event: Departure | Edit | CarReading | Observed) -> Event | None:
        cars = self._checkpoint.cars
        if isinstance(event, CarReading):
            return self._read(car, event)
        if isinstance(event, Observed):
            twins.mirror(cars, car, event, self._ledger)
        elif isinstance(event, Departure):
            self._changes.closed_by[car] = "departure"
        elif _edit(cars, car, event):
            self._changes.askers[car] = None
        return event

    def _read(self, car: int, reading: CarReading) -> Observed | None:
        cars = self._checkpoint.cars
        charger = self._wiring.charger(cars.charger_id[car])
        before = twins.observed(cars, car, charger)
        CarMeter(self._checkpoint, car, charger, self._ledger, self._grace_s).read(reading)
        after = twins.observed(cars, car, charger)
        return None if after == before else after


def _edit(cars: Cars, car: int, edit: Edit) -> bool:
    """Whether the request itself changed."""
    asked, is_new = cars.asked, False
    for column, value in (
        (asked.departure_s, edit.departure_s),
        (asked.request_kwh, edit.energy_kwh),
        (asked.max_kw, edit.max_power_kw),
    ):
        if value is not None and value != column[car]:
            column[car], is_new = value, True
    if edit.never_pause is not None:
        asked.never_pause[car] = edit.never_pause
    if edit.charge_now is not None:
        asked.charge_now[car] = edit.charge_now
    return is_new
