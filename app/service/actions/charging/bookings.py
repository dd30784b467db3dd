"""Bookings: cars that are expected, and matching them to the cars that arrive."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from app.control import readout
from app.control.requests import with_estimate
from app.model.charging.bookings import EARLY_S, Booked
from app.model.charging.requests import ArrivalRequest
from app.model.errors import InputError
from app.model.events import MAX_STAY_S, Booking, Edit, Target
from app.model.ocpp.stations import charger_of
from app.model.results import Session
from app.service.context import Service
from app.service.errors import ConflictError
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries.charging import bookings, sessions
from app.store.postgres.queries.drivers import cards, drivers
from app.store.postgres.queries.ocpp import stations

MAX_BOOKINGS = 20_000


def post(service: Service, site_id: str, posted: Sequence[Booked]) -> int:
    """Store bookings, giving an id to any without one. Return how many are still to arrive."""
    by_id = _with_ids(posted)
    with lock_site(service, site_id) as locked:
        driver_of = cards.register(
            locked.conn, site_id, [b.driver_id for b in posted if b.driver_id]
        )
        connector_of = _connectors_of_stations(locked, {b.charger_id or "" for b in posted})
        new = [
            replace(
                booked,
                charger_id=connector_of.get(booked.charger_id or "", booked.charger_id),
                driver_id=driver_of.get(booked.driver_id or ""),
            )
            for booked in by_id.values()
        ]
        if bookings.save(locked.conn, site_id, new, locked.now_s) > MAX_BOOKINGS:
            cause = f"would give the site more than {MAX_BOOKINGS:,} bookings, which is the limit"
            raise ConflictError("arrivals", cause)
        if any(booked.is_named for booked in new):
            locked.decide("forecast", *_taken_by_cars_present(locked, new))
        return sum(bool(b.weekdays or b.arrival_s >= locked.now_s) for b in new if b.energy_kwh)


def _connectors_of_stations(locked: LockedSite, names: set[str]) -> dict[str, str]:
    """Map each name that is an OCPP station's to its only connector, where its cars arrive."""
    wired = {charger.id for charger in locked.site.chargers}
    found = {}
    for row in stations.read(locked.conn, locked.row.id, names - wired):
        connectors = {name for name in wired if name.rpartition("/")[0] == row.id}
        connectors |= {charger_of(row.id, int(n)) for n in row.connectors if n != "0"}
        if len(connectors) > 1:
            choice = " or ".join(sorted(connectors))
            raise InputError("charger_id", f"{row.id} has several connectors; write {choice}")
        found[row.id] = min(connectors, default=charger_of(row.id, 1))
    return found


def _with_ids(posted: Sequence[Booked]) -> dict[str, Booked]:
    by_id, duplicates = dict[str, Booked](), Counter[object]()
    for index, booked in enumerate(posted):
        if not (name := booked.id):
            # The id hashes its values and its number among duplicates, so a retry gets the same id.
            values: tuple[object, ...] = (
                booked.arrival_s,
                booked.departure_s,
                booked.energy_kwh,
                booked.max_power_kw,
            )
            values += (booked.charger_id, booked.driver_id) if booked.is_named else ()
            duplicates[values] += 1
            name = hashlib.sha256(repr((values, duplicates[values])).encode()).hexdigest()[:32]
        if name in by_id:
            raise InputError(f"arrivals.{index}.booking_id", "appears twice")
        by_id[name] = replace(booked, id=name)
    return by_id


def cancel(service: Service, site_id: str, booking_id: str) -> None:
    with lock_site(service, site_id) as locked:
        bookings.remove(locked.conn, site_id, booking_id)
        locked.decide("forecast")


def take_over(
    locked: LockedSite, session_id: str, request: ArrivalRequest
) -> ArrivalRequest | None:
    """Match an arrival to its booking, and fill in what it left out. Return None if it has none."""
    found = _stay_for(locked, _named_bookings(locked), request.charger_id, request.driver_id)
    if found is None:
        return None
    stay, booked = found
    bookings.take(locked.conn, locked.row.id, booked.id, stay.arrival_s, session_id)
    departure_s = request.departure_s or min(stay.departure_s, locked.now_s + MAX_STAY_S)
    power_kw = max(
        min(request.max_power_kw or stay.max_power_kw, stay.max_power_kw), request.min_power_kw
    )
    request = replace(request, departure_s=departure_s, max_power_kw=power_kw)
    if request.energy_kwh is not None or request.battery_kwh is not None:
        return request
    battery = {"battery_kwh": booked.battery_kwh, "target_soc_percent": booked.target_soc_percent}
    return replace(request, energy_kwh=booked.energy_kwh, **battery)


def _taken_by_cars_present(locked: LockedSite, new: Sequence[Booked]) -> list[Edit]:
    """Match new bookings to cars that are plugged in already, as if those arrived now."""
    conn, site_id, ids = locked.conn, locked.row.id, {booked.id for booked in new}
    named = _named_bookings(locked)
    already_booked = {booked.session_id for booked in named}
    free = {booked.id: booked for booked in named if booked.id in ids}
    cars = [
        car for car in readout.sessions(locked.checkpoint) if car.session_id not in already_booked
    ]
    driver_of = sessions.drivers_of(conn, site_id, [car.session_id for car in cars])
    edits = []
    for car in cars:
        driver_id = driver_of.get(car.session_id)
        if (found := _stay_for(locked, free.values(), car.charger_id, driver_id)) is None:
            continue
        stay, booked = found
        if "departure" in car.estimated or car.departure_s > stay.arrival_s:
            bookings.take(conn, site_id, free.pop(booked.id).id, stay.arrival_s, car.session_id)
            edits.append(_filled_in(locked, car, driver_id, stay, booked))
    return edits


def _filled_in(
    locked: LockedSite, car: Session, driver_id: str | None, stay: Booking, booked: Booked
) -> Edit:
    """Return the edit that replaces a car's estimated values with the booking's."""
    conn, site_id, edit = locked.conn, locked.row.id, Edit(car.session_id)
    if "departure" in car.estimated:
        edit = replace(edit, departure_s=min(stay.departure_s, car.arrival_s + MAX_STAY_S))
    if "energy_kwh" in car.estimated:
        battery_kwh = booked.battery_kwh or drivers.settings(conn, site_id, driver_id).battery_kwh
        target = Target.of(booked.target_soc_percent, battery_kwh)
        edit = replace(edit, energy_kwh=booked.energy_kwh, target=target)
    cars, past = locked.checkpoint.cars, drivers.past(conn, site_id, car.charger_id, driver_id)
    is_capped = cars.asked.is_capped[cars.session_id.index(car.session_id)]
    return with_estimate(locked.site, edit, car, is_capped, past)


def _named_bookings(locked: LockedSite) -> list[Booked]:
    """Return the bookings that name a charger or driver, and that a car arriving now could use."""
    until_s = locked.now_s + EARLY_S
    return bookings.in_force(locked.conn, locked.row.id, locked.now_s, until_s, only_named=True)


def _stay_for(
    locked: LockedSite, named: Iterable[Booked], charger_id: str, driver_id: str | None
) -> tuple[Booking, Booked] | None:
    """Return the car's booked stay that is nearest in time, and not taken yet."""
    fitting = [
        (stay, booked)
        for booked in named
        if booked.is_for(charger_id, driver_id)
        for stay in booked.stays(locked.site.zone, locked.now_s, locked.now_s + EARLY_S)
        if not booked.is_taken(stay)
    ]
    return min(fitting, key=lambda pair: abs(pair[0].arrival_s - locked.now_s), default=None)
