"""Cars that are expected."""

import hashlib
from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from app.model.bookings import EARLY_S, Booked
from app.model.errors import InputError
from app.model.events import MAX_STAY_S
from app.model.requests import ArrivalRequest
from app.service.context import Service
from app.service.errors import ConflictError
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries import bookings, cards

MAX_BOOKINGS = 20_000


def post(service: Service, site_id: str, posted: Sequence[Booked]) -> int:
    """A booking whose id is empty gets one. Returns how many are still to arrive."""
    by_id = _with_ids(posted)
    with lock_site(service, site_id) as locked:
        driver_of = cards.register(
            locked.conn, site_id, [b.driver_id for b in posted if b.driver_id]
        )
        new = [replace(b, driver_id=driver_of.get(b.driver_id or "")) for b in by_id.values()]
        if bookings.save(locked.conn, site_id, new, locked.now_s) > MAX_BOOKINGS:
            cause = f"would give the site more than {MAX_BOOKINGS:,} bookings, which is the limit"
            raise ConflictError("arrivals", cause)
        if any(booked.is_named for booked in new):
            locked.decide("forecast")
        return sum(bool(b.weekdays or b.arrival_s >= locked.now_s) for b in new if b.energy_kwh)


def _with_ids(posted: Sequence[Booked]) -> dict[str, Booked]:
    by_id, alike = dict[str, Booked](), Counter[object]()
    for index, own in enumerate(posted):
        if not (name := own.id):
            # Named by its values and its place among its likes, so a retry names it the same.
            values: tuple[object, ...] = (
                own.arrival_s,
                own.departure_s,
                own.energy_kwh,
                own.max_power_kw,
            )
            values += (own.charger_id, own.driver_id) if own.is_named else ()
            alike[values] += 1
            name = hashlib.sha256(repr((values, alike[values])).encode()).hexdigest()[:32]
        if name in by_id:
            raise InputError(f"arrivals.{index}.booking_id", "appears twice")
        by_id[name] = replace(own, id=name)
    return by_id


def cancel(service: Service, site_id: str, booking_id: str) -> None:
    with lock_site(service, site_id) as locked:
        bookings.remove(locked.conn, site_id, booking_id)
        locked.decide("forecast")


def take_over(
    locked: LockedSite, session_id: str, request: ArrivalRequest
) -> ArrivalRequest | None:
    """Give an arrival its booking, whose values fill in what it left out. None if it has none."""
    conn, site_id, span_s = locked.conn, locked.row.id, (locked.now_s, locked.now_s + EARLY_S)
    fitting = [
        (stay, booked)
        for booked in bookings.in_force(conn, site_id, *span_s, only_named=True)
        if booked.is_for(request.charger_id, request.driver_id)
        for stay in booked.stays(locked.site.zone, *span_s)
        if not booked.is_taken(stay)
    ]
    if not fitting:
        return None
    stay, booked = min(fitting, key=lambda pair: abs(pair[0].arrival_s - locked.now_s))
    bookings.take(conn, site_id, booked.id, stay.arrival_s, session_id)
    departure_s = request.departure_s or min(stay.departure_s, locked.now_s + MAX_STAY_S)
    power_kw = max(
        min(request.max_power_kw or stay.max_power_kw, stay.max_power_kw), request.min_power_kw
    )
    request = replace(request, departure_s=departure_s, max_power_kw=power_kw)
    if request.energy_kwh is not None or request.battery_kwh is not None:
        return request
    battery = {"battery_kwh": booked.battery_kwh, "target_soc_percent": booked.target_soc_percent}
    return replace(request, energy_kwh=booked.energy_kwh, **battery)
