"""The live run's sessions. A row is written when one opens and when it closes."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import msgspec
from msgspec import Struct
from sqlalchemy import Connection, Row, bindparam, delete, exists, insert, null, select, update

from app.model.charging.requests import ArrivalRequest
from app.model.results import Session
from app.store.postgres.tables import sessions

State = Literal["open", "closed", "all"]


class Selection(NamedTuple):
    state: State
    charger_id: str | None
    is_newest_first: bool


class Register(Struct, frozen=True):
    """A reading of a car's energy meter."""

    at_s: float
    shown_kwh: float
    total_kwh: float
    """What the car had by then. It differs from what was shown after a reset."""


class SessionRow(Struct, frozen=True):
    id: str
    number: int
    charger_id: str
    request: dict[str, Any]
    """The arrival as it was posted, less its driver, to tell a retry from a clash of ids."""
    departed: bool
    record: Session | None
    """The session's final figures. None while it is open."""
    register: Register | None
    driver_id: str | None


_ROW = select(*sessions.c[SessionRow.__struct_fields__])
_THIS = (sessions.c.site_id == bindparam("site")) & (sessions.c.id == bindparam("session"))
_READ = _ROW.where(_THIS)
_INSERT = insert(sessions)
_UPDATE = update(sessions).where(_THIS)


def _parse(row: Row[Any]) -> SessionRow:
    return msgspec.convert(row, SessionRow, from_attributes=True)


def read(conn: Connection, site_id: str, session_id: str) -> SessionRow | None:
    row = conn.execute(_READ, {"site": site_id, "session": session_id}).first()
    return _parse(row) if row else None


def add(
    conn: Connection, site_id: str, session_id: str, request: ArrivalRequest, now_s: float
) -> None:
    names = {"site_id": site_id, "id": session_id, "charger_id": request.charger_id}
    stored = msgspec.to_builtins(msgspec.structs.replace(request, driver_id=None))
    values = {"arrival_s": now_s, "request": stored, "driver_id": request.driver_id}
    conn.execute(_INSERT, {**names, **values, "departed": False})


def set_driver(conn: Connection, site_id: str, session_id: str, driver_id: str) -> None:
    conn.execute(_UPDATE, {"site": site_id, "session": session_id, "driver_id": driver_id})


def drivers_of(conn: Connection, site_id: str, ids: Collection[str]) -> dict[str, str | None]:
    query = select(sessions.c.id, sessions.c.driver_id).filter_by(site_id=site_id)
    return dict(conn.execute(query.where(sessions.c.id.in_(ids))).all())


def latest_of_driver(conn: Connection, site_id: str, driver_id: str) -> SessionRow | None:
    theirs = _ROW.filter_by(site_id=site_id, driver_id=driver_id)
    row = conn.execute(theirs.order_by(sessions.c.number.desc()).limit(1)).first()
    return _parse(row) if row else None


def closed_of_driver(
    conn: Connection, site_id: str, driver_id: str, limit: int
) -> list[SessionRow]:
    """Return a driver's closed sessions, the latest first."""
    theirs = _ROW.filter_by(site_id=site_id, driver_id=driver_id).where(
        sessions.c.closed_s.is_not(None)
    )
    return [
        _parse(row)
        for row in conn.execute(theirs.order_by(sessions.c.arrival_s.desc()).limit(limit))
    ]


def chargers_used(conn: Connection, site_id: str) -> list[str]:
    return list(conn.scalars(select(sessions.c.charger_id).filter_by(site_id=site_id).distinct()))


def mark_departed(conn: Connection, site_id: str, session_id: str) -> None:
    conn.execute(_UPDATE, {"site": site_id, "session": session_id, "departed": True})


def reopen(conn: Connection, site_id: str, session_id: str) -> None:
    this = update(sessions).filter_by(site_id=site_id, id=session_id)
    conn.execute(this.values(departed=False, closed_s=None, record=null(), register=null()))


def close(
    conn: Connection, site_id: str, closed: Sequence[Session], registers: Mapping[str, Register]
) -> None:
    """Write the records of closed sessions, replacing any earlier ones."""
    rows = [
        {"site": site_id, "session": s.session_id, "closed_s": s.closed_s, "record": s}
        | {"register": registers.get(s.session_id)}
        for s in closed
    ]
    if rows:
        conn.execute(_UPDATE, rows)


def closed_since(
    conn: Connection, site_id: str, charger_ids: Collection[str], since_s: float
) -> list[SessionRow]:
    """Return the chargers' sessions that have closed since then, the latest arrival first."""
    here = (sessions.c.site_id == site_id) & (sessions.c.charger_id.in_(charger_ids))
    query = _ROW.where(here, sessions.c.closed_s >= since_s).order_by(sessions.c.number.desc())
    return [_parse(row) for row in conn.execute(query)]


def between(conn: Connection, site_id: str, start_s: float, end_s: float) -> list[SessionRow]:
    """Return the sessions that were open at some time in the span."""
    lasted = sessions.c.closed_s.is_(None) | (sessions.c.closed_s >= start_s)
    query = _ROW.where(sessions.c.site_id == site_id, sessions.c.arrival_s <= end_s, lasted)
    return [_parse(row) for row in conn.execute(query)]


def any_at(conn: Connection, site_id: str) -> bool:
    return bool(conn.scalar(select(exists().where(sessions.c.site_id == site_id))))


def page(
    conn: Connection, site_id: str, which: Selection, after: int, limit: int
) -> list[SessionRow]:
    """Return a page of sessions. `after` is the number of the last one seen, or zero."""
    state, charger_id, is_newest_first = which
    number = sessions.c.number
    query = _ROW.where(sessions.c.site_id == site_id)
    if after:
        query = query.where(number < after if is_newest_first else number > after)
    if state != "all":
        is_open = sessions.c.closed_s.is_(None)
        query = query.where(is_open if state == "open" else ~is_open)
    if charger_id is not None:
        query = query.where(sessions.c.charger_id == charger_id)
    query = query.order_by(number.desc() if is_newest_first else number)
    return [_parse(row) for row in conn.execute(query.limit(limit))]


def prune(conn: Connection, site_id: str, before_s: float) -> None:
    old = (sessions.c.site_id == site_id) & (sessions.c.closed_s < before_s)
    conn.execute(delete(sessions).where(old))
