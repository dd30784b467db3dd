"""The history of alarms."""

from collections.abc import Iterable
from typing import Any

from msgspec import structs
from sqlalchemy import Connection, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.model.alarms import Alarm
from app.store.postgres.tables import alarms


class PastAlarm(Alarm, frozen=True):
    number: int
    raised_s: float
    cleared_s: float | None
    times: int
    """How often it was raised, if it came back soon after it had cleared."""

    @property
    def alarm(self) -> Alarm:
        return Alarm(self.kind, self.subject, self.text)


_PAST = select(*alarms.c[PastAlarm.__struct_fields__])


def recent(conn: Connection, site_id: str, cleared_since_s: float) -> list[PastAlarm]:
    """Return the active alarms, and those that have cleared since that time; oldest first."""
    is_recent = alarms.c.cleared_s.is_(None) | (alarms.c.cleared_s >= cleared_since_s)
    query = _PAST.filter_by(site_id=site_id).where(is_recent).order_by(alarms.c.number)
    return [PastAlarm(*row) for row in conn.execute(query)]


def page(conn: Connection, site_id: str, skip: int, limit: int) -> list[PastAlarm]:
    query = _PAST.filter_by(site_id=site_id).order_by(alarms.c.number.desc())
    return [PastAlarm(*row) for row in conn.execute(query.offset(skip).limit(limit))]


def counts(conn: Connection, site_ids: tuple[str, ...] | None) -> dict[tuple[str, str], int]:
    """Return how many alarms are active, by site and kind."""
    names = alarms.c["site_id", "kind"]
    query = select(*names, func.count()).where(alarms.c.cleared_s.is_(None)).group_by(*names)
    query = query if site_ids is None else query.where(alarms.c.site_id.in_(site_ids))
    return {(row[0], row[1]): row[2] for row in conn.execute(query)}


def add(conn: Connection, site_id: str, new: Iterable[Alarm], now_s: float) -> None:
    rows = [structs.asdict(a) | {"site_id": site_id, "raised_s": now_s, "times": 1} for a in new]
    if rows:
        conn.execute(insert(alarms), rows)


def change(conn: Connection, number: int, **values: Any) -> None:
    conn.execute(update(alarms).filter_by(number=number).values(values))


def prune(conn: Connection, site_id: str, before_s: float) -> None:
    conn.execute(delete(alarms).filter_by(site_id=site_id).where(alarms.c.cleared_s < before_s))
