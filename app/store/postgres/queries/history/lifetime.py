"""Each site's figures over its whole life, as last worked out."""

from msgspec import Struct, structs
from sqlalchemy import Connection, select
from sqlalchemy.dialects.postgresql import insert

from app.store.postgres.tables import lifetimes, sites


class Lifetime(Struct, frozen=True):
    site_id: str
    slot: int
    stamp: str
    figures: bytes


_NEW = insert(lifetimes)
_SAVE = _NEW.on_conflict_do_update(
    index_elements=["site_id"],
    set_={name: _NEW.excluded[name] for name in Lifetime.__struct_fields__},
)


def save(conn: Connection, lifetime: Lifetime) -> None:
    conn.execute(_SAVE, structs.asdict(lifetime))


def by_site(conn: Connection, site_ids: tuple[str, ...] | None) -> dict[str, Lifetime]:
    query = select(*lifetimes.c[Lifetime.__struct_fields__])
    if site_ids is not None:
        query = query.where(lifetimes.c.site_id.in_(site_ids))
    return {row.site_id: Lifetime(*row) for row in conn.execute(query)}


def from_another_slot(conn: Connection) -> list[str]:
    """Return the sites that have ticked since their figures were calculated."""
    joined = select(sites.c.id).outerjoin(lifetimes, lifetimes.c.site_id == sites.c.id)
    return list(conn.scalars(joined.where(lifetimes.c.slot.is_distinct_from(sites.c.slot))))
