"""Shadow runs, and the journal of live inputs that they follow.

The live transaction takes no lock here that a shadow holds, so it never waits. A shadow that is
switched off drops out of its site's `shadow_ids`, and `delete_finished` deletes it later.
"""

from typing import Any

from msgspec import Struct, structs
from sqlalchemy import Connection, Text, bindparam, delete, func, insert, select, text, update

from app.store.postgres.tables import journal, shadows, sites

TRIMS_PER_JOURNAL = 10
"""How often the journal is trimmed in the course of `MAX_ENTRIES` new entries."""
MAX_ENTRIES = 2000
"""About how many entries a site's journal keeps for a shadow that falls behind."""


class ShadowRow(Struct, frozen=True):
    site_id: str
    policy: str
    settings: str
    checkpoint: bytes
    serial: int


class ShadowState(Struct, frozen=True):
    id: int
    site_id: str
    policy: str
    serial: int
    power_kw: float
    since_s: float | None
    error: str | None


class Entry(Struct, frozen=True):
    serial: int
    inputs: bytes
    """Empty for a decision that only a poll caused: a shadow's chargers do not poll."""
    settings: str | None
    redated_s: float | None


_IS_ON = sites.c.shadow_ids.op("->>", return_type=Text)(shadows.c.policy) == shadows.c.id.cast(Text)
_STATES = (
    select(*shadows.c[ShadowState.__struct_fields__])
    .join_from(shadows, sites)
    .where(_IS_ON)
    .order_by(shadows.c.id)
)
_HERE = shadows.c.site_id == bindparam("site")
_BEHIND = _STATES.where(_HERE, shadows.c.serial < sites.c.serial)
_THIS = shadows.c.id == bindparam("shadow_id")
_READ = select(*shadows.c[ShadowRow.__struct_fields__]).where(_THIS)
_LOCK = _READ.with_for_update()
_CLAIM = _READ.with_for_update(skip_locked=True)
_UPDATE = update(shadows).where(_THIS)
_APPEND = insert(journal)
_ENTRIES = (
    select(*journal.c[Entry.__struct_fields__])
    .where(journal.c.site_id == bindparam("site"), journal.c.serial > bindparam("after"))
    .order_by(journal.c.serial)
    .limit(bindparam("limit"))
)
_SLOWEST = select(func.min(shadows.c.serial)).join_from(shadows, sites).where(_HERE, _IS_ON)
_DROP_CONSUMED = delete(journal).where(
    journal.c.site_id == bindparam("site"),
    journal.c.serial <= func.coalesce(_SLOWEST.scalar_subquery(), journal.c.serial),
)
_DROP_OFF = delete(shadows).where(_HERE, sites.c.id == shadows.c.site_id, _IS_ON.is_not(True))
_ASYNCHRONOUS_COMMIT = text("SET LOCAL synchronous_commit = off")


def add(conn: Connection, row: ShadowRow, since_s: float | None) -> int:
    values = {name: getattr(row, name) for name in ShadowRow.__struct_fields__}
    new = insert(shadows).values(**values, power_kw=0, since_s=since_s)
    return int(conn.execute(new.returning(shadows.c.id)).scalar_one())


def append(conn: Connection, site_id: str, entry: Entry) -> None:
    conn.execute(_APPEND, {"site_id": site_id, **structs.asdict(entry)})
    if entry.serial % (MAX_ENTRIES // TRIMS_PER_JOURNAL) == 0:
        here = journal.c.site_id == site_id
        old = select(journal.c.serial).where(here, journal.c.serial <= entry.serial - MAX_ENTRIES)
        free = old.with_for_update(skip_locked=True)
        conn.execute(delete(journal).where(here, journal.c.serial.in_(free)))


def commit_without_waiting(conn: Connection) -> None:
    """Let this transaction commit without waiting for the disk. A lost one can be redone."""
    conn.execute(_ASYNCHRONOUS_COMMIT)


def read(conn: Connection, shadow_id: int) -> ShadowRow | None:
    row = conn.execute(_READ, {"shadow_id": shadow_id}).first()
    return ShadowRow(*row) if row else None


def lock(conn: Connection, shadow_id: int, *, wait: bool) -> ShadowRow | None:
    row = conn.execute(_LOCK if wait else _CLAIM, {"shadow_id": shadow_id}).first()
    return ShadowRow(*row) if row else None


def save(conn: Connection, shadow_id: int, **values: Any) -> None:
    conn.execute(_UPDATE, {"shadow_id": shadow_id, **values})


def entries(conn: Connection, site_id: str, after: int, limit: int) -> list[Entry]:
    rows = conn.execute(_ENTRIES, {"site": site_id, "after": after, "limit": limit})
    return [Entry(*row) for row in rows]


def states(conn: Connection, site_ids: tuple[str, ...] | None) -> list[ShadowState]:
    query = _STATES if site_ids is None else _STATES.where(shadows.c.site_id.in_(site_ids))
    return [ShadowState(*row) for row in conn.execute(query)]


def behind(conn: Connection, site_id: str) -> list[ShadowState]:
    return [ShadowState(*row) for row in conn.execute(_BEHIND, {"site": site_id})]


_BACKLOG = select(journal.c.site_id).distinct()


def sites_with_backlog(conn: Connection) -> list[str]:
    return list(conn.scalars(_BACKLOG))


def delete_finished(conn: Connection, site_id: str) -> None:
    """Delete the journal entries that every shadow has used, and shadows that are off."""
    conn.execute(_DROP_CONSUMED, {"site": site_id})
    conn.execute(_DROP_OFF, {"site": site_id})
