"""The log of who changed which setting. An entry is written in its change's transaction."""

from contextvars import ContextVar
from typing import Any

from msgspec import Struct
from sqlalchemy import Connection, delete, insert, select

from app.model.site.changes import between
from app.store.postgres.queries import clock
from app.store.postgres.tables import changes

KEPT_S = 730 * 86_400
AUTHOR = ContextVar[str | None]("author", default=None)
"""The signature of the key whose request is being served. None is the service itself."""


class Entry(Struct, frozen=True):
    number: int
    at_s: float
    author: str | None
    subject: str
    setting: str | None
    old: Any
    new: Any


def record(conn: Connection, site_id: str, subject: str, old: Any, new: Any) -> None:
    """Log what differs between two JSON values. None means a subject that does not exist."""
    if not (found := list(between(old, new))):
        return
    now_s = clock.real_s(conn)
    shared = {"site_id": site_id, "at_s": now_s, "author": AUTHOR.get(), "subject": subject}
    conn.execute(insert(changes), [shared | change._asdict() for change in found])
    conn.execute(delete(changes).filter_by(site_id=site_id).where(changes.c.at_s < now_s - KEPT_S))


def latest(conn: Connection, site_id: str, before: int | None, limit: int) -> list[Entry]:
    query = select(*changes.c[Entry.__struct_fields__]).filter_by(site_id=site_id)
    query = query if before is None else query.where(changes.c.number < before)
    return [
        Entry(*row) for row in conn.execute(query.order_by(changes.c.number.desc()).limit(limit))
    ]
