"""Drivers: their defaults, and the visits that estimates are made from."""

import hashlib
from collections.abc import Sequence
from typing import Any

from msgspec import Struct
from sqlalchemy import Connection, bindparam, delete, func, literal, select, union, union_all
from sqlalchemy.dialects.postgresql import insert

from app.forecast.visits import MAX_CHARGER_VISITS, MAX_DRIVER_VISITS, MAX_SITE_VISITS, Past
from app.model.charging.past_sessions import Visit
from app.model.drivers.drivers import Driver
from app.store.postgres.tables import (
    blocked_cards,
    bookings,
    cards,
    drivers,
    sessions,
    transactions,
    visits,
)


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
    _latest(0, MAX_SITE_VISITS),
    _latest(1, MAX_CHARGER_VISITS, visits.c.charger_id == bindparam("charger")),
    _latest(2, MAX_DRIVER_VISITS, visits.c.driver_id == bindparam("driver")),
)
_ADD_VISIT = insert(visits).on_conflict_do_nothing().returning(visits.c.site_id)


def past(conn: Connection, site_id: str, charger_id: str, driver_id: str | None) -> Past:
    """Return the latest visits of the site, of the charger and of the driver."""
    kinds: tuple[list[Visit], ...] = [], [], []
    names = {"site": site_id, "charger": charger_id, "driver": driver_id}
    for kind, *values in conn.execute(_PAST, names):
        kinds[kind].append(Visit(*values))
    return Past(*kinds)


def add_visits(conn: Connection, site_id: str, new: Sequence[Visit], now_s: float) -> int:
    """Add visits, and return how many were new."""
    rows = [{"site_id": site_id, "stored_s": now_s, **visit._asdict()} for visit in new]
    return len(conn.execute(_ADD_VISIT, rows).all()) if rows else 0


def settings(conn: Connection, site_id: str, driver_id: str | None) -> Driver:
    query = select(drivers.c.settings).filter_by(site_id=site_id, id=driver_id)
    return _parse(conn.scalar(query) if driver_id is not None else None)


def may_charge(conn: Connection, site_id: str, driver_id: str, *, only_listed: bool) -> bool:
    row = conn.execute(select(drivers).filter_by(site_id=site_id, id=driver_id)).first()
    if row and row.is_listed:
        return not _parse(row.settings).blocked
    block = select(blocked_cards).filter_by(site_id=site_id, digest=_digest(site_id, driver_id))
    return not (only_listed or conn.execute(block).first())


def _digest(site_id: str, card: str) -> str:
    return hashlib.sha256(f"{site_id}/{card.lower()}".encode()).hexdigest()


def _parse(stored: str | None) -> Driver:
    return Driver.model_validate_json(stored or "{}")


def save(
    conn: Connection, site_id: str, driver_id: str, driver: Driver, *, listed_s: float | None
) -> None:
    """Save a driver's settings. With `listed_s`, also put them on the site's list.

    Only an operator's save lists a driver. That also lifts any block that was kept on their cards
    when they were forgotten.
    """
    stored: dict[str, Any] = {"settings": driver.model_dump_json()}
    new = insert(drivers).values(site_id=site_id, id=driver_id, is_listed=False, **stored)
    conn.execute(new.on_conflict_do_update(index_elements=["site_id", "id"], set_=stored))
    if listed_s is not None:
        unlisted = drivers.update().filter_by(site_id=site_id, id=driver_id, is_listed=False)
        conn.execute(unlisted.values(is_listed=True, listed_s=listed_s))
        digests = [_digest(site_id, card) for card in (driver_id, *driver.cards)]
        own = delete(blocked_cards).filter_by(site_id=site_id)
        conn.execute(own.where(blocked_cards.c.digest.in_(digests)))


def listed(conn: Connection, site_id: str) -> dict[str, Driver]:
    query = select(drivers.c.id, drivers.c.settings).filter_by(site_id=site_id, is_listed=True)
    return {name: _parse(stored) for name, stored in conn.execute(query.order_by("id"))}


def listed_since(conn: Connection, site_id: str, since_s: float) -> set[str]:
    """Return the drivers who were put on the list at that time or later."""
    query = select(drivers.c.id).filter_by(site_id=site_id)
    return set(conn.scalars(query.where(drivers.c.listed_s >= since_s)))


def is_listed(conn: Connection, site_id: str, driver_id: str) -> bool:
    return bool(conn.scalar(select(drivers.c.is_listed).filter_by(site_id=site_id, id=driver_id)))


def set_token(conn: Connection, site_id: str, driver_id: str, digest: str | None) -> None:
    this = drivers.update().filter_by(site_id=site_id, id=driver_id)
    conn.execute(this.values(token_digest=digest))


def by_token(conn: Connection, digest: str) -> tuple[str, str] | None:
    """Return the site and the driver of a personal link."""
    row = conn.execute(select(drivers).filter_by(token_digest=digest)).first()
    return (row.site_id, row.id) if row else None


def merge(conn: Connection, site_id: str, seen_id: str, driver_id: str) -> None:
    """Move the history of a card that was seen but never listed to a driver."""
    conn.execute(delete(drivers).filter_by(site_id=site_id, id=seen_id))
    for table in (sessions, transactions, visits, bookings, cards):
        theirs = table.update().filter_by(site_id=site_id, driver_id=seen_id)
        conn.execute(theirs.values(driver_id=driver_id))


def page(conn: Connection, site_id: str, first_id: str, limit: int) -> list[DriverRow]:
    """Return a page of the drivers of whom anything is stored, in order of id."""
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
    on_list = {row.id for row in rows if row.is_listed}
    counts = (
        select(visits.c.driver_id, func.count(), func.max(visits.c.arrival_s))
        .where(visits.c.site_id == site_id, visits.c.driver_id.in_(names))
        .group_by(visits.c.driver_id)
    )
    seen = {name: (count, last_s) for name, count, last_s in conn.execute(counts)}
    return [
        DriverRow(n, _parse(stored.get(n)), *seen.get(n, (0, None)), n in on_list, merged.get(n))
        for n in names
    ]


def card_list(conn: Connection, site_id: str) -> list[tuple[str, bool]]:
    """Return each listed card, and whether it may charge."""
    everyone = listed(conn, site_id).items()
    return [(card, not own.blocked) for name, own in everyone for card in (name, *own.cards)]


def remove_visit(conn: Connection, site_id: str, charger_id: str, arrival_s: float) -> None:
    this = delete(visits).filter_by(site_id=site_id, charger_id=charger_id, arrival_s=arrival_s)
    conn.execute(this)


def forget(conn: Connection, site_id: str, driver_id: str) -> None:
    """Delete a driver's personal data. A blocked driver's cards stay blocked, by their digests."""
    if (own := settings(conn, site_id, driver_id)).blocked:
        rows = [
            {"site_id": site_id, "digest": _digest(site_id, c)} for c in (driver_id, *own.cards)
        ]
        conn.execute(insert(blocked_cards).on_conflict_do_nothing(), rows)
    conn.execute(delete(drivers).filter_by(site_id=site_id, id=driver_id))
    theirs = {"site_id": site_id, "driver_id": driver_id}
    for table in (visits, cards, bookings):
        conn.execute(delete(table).filter_by(**theirs))
    conn.execute(sessions.update().filter_by(**theirs).values(driver_id=None))
    # The fingerprint is made from the card, and a signed value may name it.
    anonymized = transactions.update().values(driver_id=None, fingerprint=None, signed=[])
    conn.execute(anonymized.filter_by(**theirs))


def prune(conn: Connection, site_id: str, before_s: float) -> None:
    conn.execute(delete(visits).where(visits.c.site_id == site_id, visits.c.stored_s < before_s))
