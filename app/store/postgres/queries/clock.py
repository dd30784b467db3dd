"""The manual clock's time, which every process shares and a restart keeps."""

from sqlalchemy import Connection, exists, func, select, update

from app.model.slots import SLOT_S
from app.store.postgres.tables import installation, sites

DATABASE_NOW_S = func.extract("epoch", func.clock_timestamp())
"""The database's real time: for leases, which must run out on the manual clock too."""
_NOW = installation.c.manual_now_s
_READ = select(_NOW)
_LOCK = _READ.with_for_update()
_ADVANCE = (
    update(installation)
    .where(~exists().where(sites.c.due_s <= _NOW))
    .values(manual_now_s=(func.floor(_NOW / SLOT_S) + 1) * SLOT_S)
    .returning(_NOW)
)


def start(conn: Connection, start_s: float) -> float:
    """Set the time unless it is set already, and return it."""
    conn.execute(update(installation).where(_NOW.is_(None)).values(manual_now_s=start_s))
    return read(conn)


def read(conn: Connection) -> float:
    return float(conn.execute(_READ).scalar_one())


def real_s(conn: Connection) -> float:
    """Return the database's real time."""
    return float(conn.execute(select(DATABASE_NOW_S)).scalar_one())


def advance(conn: Connection) -> float | None:
    """Move to the next slot and return its time, or None while a site has yet to tick."""
    # Locked first, so that the check sees what an advance ahead of us did.
    conn.execute(_LOCK)
    now_s: float | None = conn.scalar(_ADVANCE)
    return now_s
