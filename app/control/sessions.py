"""Events open, change and close sessions."""

import numpy as np
from msgspec import Struct

from app.control import meters
from app.control.accounting import Ledger
from app.control.handover import Fetched
from app.control.run import Run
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
    """By row in the run's cars."""

    closed_by: dict[int, str] = {}
    askers: dict[int, None] = {}
    """Cars that need a promise, in the order they asked."""
    shadow_events: list[Event] = []


def apply_events(site: Site, run: Run, inputs: Inputs, ledger: Ledger) -> Changes:
    """Change `run` in place. Closed sessions are named, not yet removed."""
    changes, now_s = Changes(), run.now_s
    if inputs.events:
        _apply(site, run, inputs, ledger, changes)
    cars = run.cars
    is_charged = cars.remaining_kwh == 0
    # A charger that still holds power stays on the books until it has fetched its zero.
    is_done = (
        is_charged & ~(Fetched.by(cars, inputs.polls).worst_kw(now_s) > 0)
        if inputs.polls
        else is_charged
    )
    is_gone = cars.departure_s + np.where(is_done, 0, site.overstay_hours * 3600) <= now_s
    for car in np.flatnonzero(is_gone).tolist():
        changes.closed_by.setdefault(car, "charged" if is_charged[car] else "overstay")
    return changes


def _apply(site: Site, run: Run, inputs: Inputs, ledger: Ledger, changes: Changes) -> None:
    now_s, first_new = run.now_s, len(run.cars)
    open_rows = {name: row for row, name in enumerate(run.cars.session_id)}
    on_charger = {name: row for row, name in enumerate(run.cars.charger_id)}
    arrivals = {
        event.session_id: event
        for event in inputs.events
        if isinstance(event, Arrival) and event.session_id not in open_rows
    }
    if arrivals:
        run.cars = run.cars.joined_by(list(arrivals.values()), now_s, run.next_serial)
        run.next_serial += len(arrivals)
        run.arrivals = run.arrivals.after(site, list(arrivals.values()), now_s)
    new_rows = {name: first_new + place for place, name in enumerate(arrivals)}
    cars = run.cars

    for event in inputs.events:
        for_shadows: Event | None = event
        if isinstance(event, BuildingReading):
            for_shadows = reading = meters.without_chargers(site, cars, event, now_s)
            meters.read_building(site, run.meters, reading, now_s)
        elif isinstance(event, Arrival):
            if (car := new_rows.pop(event.session_id, None)) is not None:
                if event.charger_id in on_charger:
                    changes.closed_by.setdefault(on_charger[event.charger_id], "new_arrival")
                open_rows[event.session_id] = on_charger[event.charger_id] = car
                changes.askers[car] = None
        elif (car := open_rows.get(event.session_id)) is None or car in changes.closed_by:
            for_shadows = event if isinstance(event, Departure) else None
        elif isinstance(event, Departure):
            changes.closed_by[car] = "departure"
        elif isinstance(event, Edit):
            if _edit(run, car, event):
                changes.askers[car] = None
        elif isinstance(event, CarReading):
            for_shadows = meters.read_car(cars, car, event, ledger, now_s, inputs.grace_s)
        elif isinstance(event, Observed):
            meters.mirror(cars, car, event, ledger)
        if for_shadows is not None:
            changes.shadow_events.append(for_shadows)


def _edit(run: Run, car: int, edit: Edit) -> bool:
    """Whether the request itself changed."""
    cars, is_new = run.cars, False
    for column, value in (
        (cars.departure_s, edit.departure_s),
        (cars.request_kwh, edit.energy_kwh),
        (cars.max_kw, edit.max_power_kw),
    ):
        if value is not None and value != column[car]:
            column[car], is_new = value, True
    for flags, flag in ((cars.never_pause, edit.never_pause), (cars.charge_now, edit.charge_now)):
        if flag is not None:
            flags[car] = flag
    return is_new
