"""Cars that are expected. Writers hold the site's lock."""

from collections.abc import Mapping

from msgspec import structs
from sqlalchemy import Connection, bindparam, delete, func, select
from sqlalchemy.dialects.postgresql import insert

from app.model.events import Booking
from app.store.postgres.tables import bookings

_FIELDS = Booking.__struct_fields__
_BETWEEN = (
    select(*bookings.c[_FIELDS])
    .where(
        bookings.c.site_id == bindparam("site_id"),
        bookings.c.arrival_s.between(bindparam("start_s"), bindparam("end_s")),
        bookings.c.energy_kwh > 0,
    )
    .order_by(bookings.c.arrival_s, bookings.c.id)
)


def save(conn: Connection, site_id: str, by_id: Mapping[str, Booking], now_s: float) -> int:
    """Add or replace the bookings, and drop the past and the cancelled. Returns how many stay."""
    new = insert(bookings)
    upsert = new.on_conflict_do_update(
        index_elements=["site_id", "id"], set_={name: new.excluded[name] for name in _FIELDS}
    )
    if rows := [{"site_id": site_id, "id": i, **structs.asdict(b)} for i, b in by_id.items()]:
        conn.execute(upsert, rows)
    here = bookings.c.site_id == site_id
    over = (bookings.c.arrival_s < now_s) | (bookings.c.energy_kwh == 0)
    conn.execute(delete(bookings).where(here, over))
    return conn.scalar(select(func.count()).where(here)) or 0


def between(conn: Connection, site_id: str, start_s: float, end_s: float) -> tuple[Booking, ...]:
    rows = conn.execute(_BETWEEN, {"site_id": site_id, "start_s": start_s, "end_s": end_s})
    return tuple(Booking(*row) for row in rows)
