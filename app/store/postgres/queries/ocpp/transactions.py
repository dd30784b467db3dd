"""Stations' transactions. Writers hold the site's lock."""

import math
from collections.abc import Collection
from typing import Any

from msgspec import Struct, field, structs
from sqlalchemy import (
    ARRAY,
    Connection,
    Select,
    Text,
    any_,
    delete,
    insert,
    literal,
    select,
    update,
)

from app.store.postgres.tables import transactions

_ROUNDING_KWH = 0.002
"""A register this little below the start's has been rounded, and not reset."""


class TransactionRow(Struct, kw_only=True):
    number: int = 0
    site_id: str
    station_id: str
    connector: int | None = None
    ocpp_id: str | None = None
    fingerprint: str | None = None
    driver_id: str | None = None
    has_car: bool = False
    has_start: bool = False
    """Whether its start was reported. If not, `start_s` is when it was first seen."""
    start_s: float
    start_kwh: float | None = None
    end_s: float | None = None
    """When it stopped, or its connector was found free."""
    end_kwh: float | None = None
    session_id: str | None = None
    has_stop: bool = False
    """Whether its stop was reported. If not, its end is a guess, and it may yet go on."""
    last_kwh: float | None = None
    """The latest register, kept only while it has no session."""
    start_soc_percent: float | None = None
    end_soc_percent: float | None = None
    signed: list[str] = field(default_factory=list)
    flag: str | None = None
    """Why a person should check its energy."""
    reviewed_by: str | None = None
    start_export_kwh: float | None = None
    """The first export register that was reported, which need not be the start's."""
    end_export_kwh: float | None = None

    def total_kwh(self, register_kwh: float) -> float:
        return _since(self.start_kwh, register_kwh)

    def lent_kwh(self, export_kwh: float) -> float:
        return _since(self.start_export_kwh, export_kwh)


def _since(start_kwh: float | None, register_kwh: float) -> float:
    """Return the energy since the start.

    Some registers restart at zero, whatever the start said.
    """
    if start_kwh is None or register_kwh < start_kwh - _ROUNDING_KWH:
        return register_kwh
    return max(register_kwh - start_kwh, 0)


def _rows(conn: Connection, query: Select[Any]) -> list[TransactionRow]:
    return [TransactionRow(**row._asdict()) for row in conn.execute(query)]


def unended(
    conn: Connection, site_id: str, station_ids: Collection[str], guessed_since_s: float = math.inf
) -> list[TransactionRow]:
    """Return the running transactions, and those whose end since that time is only a guess."""
    is_guess = (transactions.c.end_s >= guessed_since_s) & ~transactions.c.has_stop
    query = select(transactions).filter_by(site_id=site_id).order_by("number")
    query = query.where(transactions.c.station_id.in_(station_ids))
    return _rows(conn, query.where(transactions.c.end_s.is_(None) | is_guess))


def latest(conn: Connection, site_id: str, **known: Any) -> TransactionRow | None:
    return next(iter(page(conn, site_id, 0, 1, **known)), None)


def page(
    conn: Connection, site_id: str, before: int, limit: int, *, flagged: bool = False, **known: Any
) -> list[TransactionRow]:
    """Return a page, newest first. `before` is the number of the last one seen, or zero."""
    number, query = transactions.c.number, select(transactions).filter_by(site_id=site_id, **known)
    if flagged:
        query = query.where(transactions.c.flag.is_not(None), transactions.c.reviewed_by.is_(None))
    query = query.where(number < before) if before else query
    return _rows(conn, query.order_by(number.desc()).limit(limit))


def save(conn: Connection, row: TransactionRow) -> None:
    """Insert or update a transaction. A new row gets its `number` set."""
    values = {name: value for name, value in structs.asdict(row).items() if name != "number"}
    if row.number:
        conn.execute(update(transactions).filter_by(number=row.number).values(values))
    else:
        new = insert(transactions).values(values).returning(transactions.c.number)
        row.number = conn.execute(new).scalar_one()


def prune(conn: Connection, site_id: str, before_s: float) -> None:
    old = delete(transactions).filter_by(site_id=site_id)
    conn.execute(old.where(transactions.c.end_s < before_s))


def registers_of(
    conn: Connection, site_id: str, session_ids: Collection[str]
) -> dict[str, tuple[float | None, float | None]]:
    """Return each session's first and last register."""
    query = select(*transactions.c["session_id", "start_kwh", "end_kwh"]).filter_by(site_id=site_id)
    rows = conn.execute(
        query.where(transactions.c.session_id == any_(literal(list(session_ids), ARRAY(Text))))
    )
    return {row[0]: (row[1], row[2]) for row in rows}
