"""Drivers: their defaults, and the visits that estimates are made from."""

from collections.abc import Sequence
from typing import Any

from msgspec import Struct
from sqlalchemy import Connection, bindparam, delete, func, literal, select, union, union_all
from sqlalchemy.dialects.postgresql import insert

from app.forecast.visits import OF_CHARGER, OF_DRIVER, OF_SITE, Past
from app.model.history import Visit
from app.model.site import Driver
from app.store.postgres.tables import cards, drivers, sessions, transactions, visits


class DriverRow(Struct, frozen=True):
    id: str
    settings: Driver
    visits: int
    last_arrival_s: float | None
    is_listed: bool
    merged: dict[str, Any] | None


def _latest(kind: int, count: int, *conditions: Any) -> Any:
    query = select(literal(kind), *visits.c[Visit._fields])
    query = query.where(visits.c.site_id == bindparam("site"), *conditions)
    return query.order_by(visits.c.arrival_s.desc()).limit(count)


_PAST = union_all(
    _latest(0, OF_SITE),
    _latest(1, OF_CHARGER, visits.c.charger_id == bindparam("charger")),
    _latest(2, OF_DRIVER, visits.c.driver_id == bindparam("driver")),
)
_ADD_VISIT = insert(visits).on_conflict_do_nothing().returning(visits.c.site_id)


def past(conn: Connection, site_id: str, charger_id: str, driver_id: str | None) -> Past:
    kinds: tuple[list[Visit], ...] = [], [], []
    names = {"site": site_id, "charger": charger_id, "driver": driver_id}
    for kind, *values in conn.execute(_PAST, names):
        kinds[kind].append(Visit(*values))
    return Past(*kinds)


def add_visits(conn: Connection, site_id: str, new: Sequence[Visit], now_s: float) -> int:
    """Returns how many were not there yet."""
    rows = [{"site_id": site_id, "stored_s": now_s, **visit._asdict()} for visit in new]
    return len(conn.execute(_ADD_VISIT, rows).all()) if rows else 0


def settings(conn: Connection, site_id: str, driver_id: str | None) -> Driver:
    query = select(drivers.c.settings).filter_by(site_id=site_id, id=driver_id)
    return _parse(conn.scalar(query) if driver_id is not None else None)


def may_charge(conn: Connection, site_id: str, driver_id: str, *, only_listed: bool) -> bool:
    stored = conn.scalar(select(drivers.c.settings).filter_by(site_id=site_id, id=driver_id))
    return not _parse(stored).blocked if stored else not only_listed


def _parse(stored: str | None) -> Driver:
    return Driver.model_validate_json(stored or "{}")


def save(conn: Connection, site_id: str, driver_id: str, driver: Driver) -> None:
    stored = {"settings": driver.model_dump_json()}
    new = insert(drivers).values(site_id=site_id, id=driver_id, **stored)
    conn.execute(new.on_conflict_do_update(index_elements=["site_id", "id"], set_=stored))


def page(conn: Connection, site_id: str, first_id: str, limit: int) -> list[DriverRow]:
    """By id, every driver of whom anything is stored."""
    ids = union(
        *(
            select(column.label("id")).where(column.table.c.site_id == site_id, column >= first_id)
            for column in (drivers.c.id, visits.c.driver_id, sessions.c.driver_id)
        )
    )
    names = list(conn.scalars(ids.order_by("id").limit(limit)))
    own = select(drivers).filter_by(site_id=site_id).where(drivers.c.id.in_(names))
    rows = conn.execute(own).all()
    stored, merged = {r.id: r.settings for r in rows}, {r.id: r.merged for r in rows}
    counts = (
        select(visits.c.driver_id, func.count(), func.max(visits.c.arrival_s))
        .where(visits.c.site_id == site_id, visits.c.driver_id.in_(names))
        .group_by(visits.c.driver_id)
    )
    seen = {name: (count, last_s) for name, count, last_s in conn.execute(counts)}
    return [
        DriverRow(n, _parse(stored.get(n)), *seen.get(n, (0, None)), n in stored, merged.get(n))
        for n in names
    ]


def card_list(conn: Connection, site_id: str) -> list[tuple[str, bool]]:
    """Return each listed card, and whether it may charge."""
    query = select(drivers.c.id, drivers.c.settings).filter_by(site_id=site_id).order_by("id")
    return [(name, not _parse(stored).blocked) for name, stored in conn.execute(query)]


def remove_visit(conn: Connection, site_id: str, charger_id: str, arrival_s: float) -> None:
    this = delete(visits).filter_by(site_id=site_id, charger_id=charger_id, arrival_s=arrival_s)
    conn.execute(this)


def forget(conn: Connection, site_id: str, driver_id: str) -> None:
    conn.execute(delete(drivers).filter_by(site_id=site_id, id=driver_id))
    for table in (visits, cards):
        conn.execute(delete(table).filter_by(site_id=site_id, driver_id=driver_id))
    for table in (sessions, transactions):
        theirs = table.update().filter_by(site_id=site_id, driver_id=driver_id)
        # A signed value may name the card.
        conn.execute(
            theirs.values({"driver_id": None} | ({"signed": []} if "signed" in table.c else {}))
        )


def prune(conn: Connection, site_id: str, before_s: float) -> None:
    conn.execute(delete(visits).where(visits.c.site_id == site_id, visits.c.stored_s < before_s))
