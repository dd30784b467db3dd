"""Cars that are expected. Writers hold the site's lock."""

from collections.abc import Sequence
from zoneinfo import ZoneInfo

from msgspec import structs
from sqlalchemy import Connection, bindparam, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.model.charging.bookings import LATE_S, Booked
from app.model.events import Booking
from app.store.postgres.tables import bookings

_IS_NAMED = bookings.c.charger_id.is_not(None) | bookings.c.driver_id.is_not(None)
_REPEATS = func.cardinality(bookings.c.weekdays) > 0
_IN_FORCE = (
    select(*bookings.c[Booked.__struct_fields__])
    .where(
        bookings.c.site_id == bindparam("site_id"),
        bookings.c.arrival_s <= bindparam("until_s"),
        _REPEATS | (bookings.c.departure_s > bindparam("now_s")),
    )
    .order_by(bookings.c.arrival_s, bookings.c.id)
)
_KEPT = "id", "taken_s", "session_id"


def save(conn: Connection, site_id: str, posted: Sequence[Booked], now_s: float) -> int:
    """Add or replace the bookings, and delete past and cancelled ones. Return how many remain."""
    new = insert(bookings)
    values = {name: new.excluded[name] for name in Booked.__struct_fields__ if name not in _KEPT}
    upsert = new.on_conflict_do_update(index_elements=["site_id", "id"], set_=values)
    if rows := [{"site_id": site_id, **structs.asdict(booked)} for booked in posted]:
        conn.execute(upsert, rows)
    here = bookings.c.site_id == site_id
    is_past = (bookings.c.departure_s < now_s) | ((bookings.c.arrival_s < now_s) & ~_IS_NAMED)
    conn.execute(delete(bookings).where(here, (is_past & ~_REPEATS) | (bookings.c.energy_kwh == 0)))
    return conn.scalar(select(func.count()).where(here)) or 0


def in_force(
    conn: Connection, site_id: str, now_s: float, until_s: float, *, only_named: bool = False
) -> list[Booked]:
    """Return the bookings that may have a stay in the span.

    With `only_named`, return only those that name a charger or a driver.
    """
    query = _IN_FORCE.where(_IS_NAMED) if only_named else _IN_FORCE
    rows = conn.execute(query, {"site_id": site_id, "now_s": now_s, "until_s": until_s})
    return [Booked(**row._asdict()) for row in rows]


def awaited(
    conn: Connection, site_id: str, zone: ZoneInfo, now_s: float, until_s: float
) -> tuple[Booking, ...]:
    """Return the stays whose cars are still to come."""
    return tuple(
        stay
        for booked in in_force(conn, site_id, now_s, until_s)
        for stay in booked.stays(zone, now_s, until_s)
        if now_s <= stay.arrival_s + LATE_S * stay.holds and not booked.is_taken(stay)
    )


def take(conn: Connection, site_id: str, booking_id: str, at_s: float, session_id: str) -> None:
    """Record that a session has taken over the booked stay that begins at `at_s`."""
    this = update(bookings).filter_by(site_id=site_id, id=booking_id)
    conn.execute(this.values(taken_s=at_s, session_id=session_id))


def remove(conn: Connection, site_id: str, booking_id: str) -> None:
    conn.execute(delete(bookings).filter_by(site_id=site_id, id=booking_id))
