"""Sites' price feeds, and the sources that they share."""

import hashlib
from collections.abc import Mapping
from typing import Any

from msgspec import Struct
from sqlalchemy import Connection, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.model.feeds import Feed
from app.store.postgres.tables import feeds
from app.store.postgres.tables import price_sources as sources


class Source(Struct, frozen=True):
    id: str
    settings: str
    token: str | None
    until_s: float | None
    failures: int
    version: int
    changed_s: float
    prices: bytes | None


class FeedRow(Struct, frozen=True):
    site_id: str
    id: str
    taken_until_s: float | None
    refusal: str | None
    settings: str
    due_s: float
    fetched_s: float | None
    licence: str | None
    error: str | None

    @property
    def feed(self) -> Feed:
        return Feed.model_validate_json(self.settings)

    def hours_left(self, now_s: float) -> float:
        return max((self.taken_until_s or now_s) - now_s, 0) / 3600


class Offer(Struct, frozen=True):
    site_id: str
    id: str
    source_id: str
    taken: int


_JOINED = feeds.join(sources, feeds.c.source_id == sources.c.id)
_SOURCE = sources.c[Source.__struct_fields__]


def add(
    conn: Connection, site_id: str, name: str, feed: Feed, token: str | None, now_s: float
) -> None:
    settings = feed.model_dump_json(exclude_defaults=True)
    source_id = hashlib.sha256(f"{settings}\n{token}".encode()).hexdigest()
    source = {"id": source_id, "kind": feed.kind, "settings": settings, "token": token}
    new = insert(sources).values(**source, due_s=now_s, failures=0, version=0, changed_s=0)
    # The update locks a source that exists, so that its last other feed cannot take it away now.
    conn.execute(new.on_conflict_do_update(index_elements=["id"], set_={"kind": feed.kind}))
    row = {"site_id": site_id, "id": name, "source_id": source_id, "offered": 0, "taken": 0}
    conn.execute(insert(feeds).values(row))


def remove(conn: Connection, site_id: str, name: str) -> bool:
    gone = delete(feeds).filter_by(site_id=site_id, id=name).returning(feeds.c.source_id)
    if (source_id := conn.scalar(gone)) is None:
        return False
    conn.execute(select(sources.c.id).filter_by(id=source_id).with_for_update())
    is_used = select(feeds).filter_by(source_id=source_id).exists()
    conn.execute(delete(sources).where(sources.c.id == source_id, ~is_used))
    return True


def of_sites(conn: Connection, site_ids: tuple[str, ...] | None) -> list[FeedRow]:
    columns = [(feeds if n in feeds.c else sources).c[n] for n in FeedRow.__struct_fields__]
    query = select(*columns).select_from(_JOINED).order_by(feeds.c.site_id, feeds.c.id)
    query = query if site_ids is None else query.where(feeds.c.site_id.in_(site_ids))
    return [FeedRow(*row) for row in conn.execute(query)]


def claim_due(
    conn: Connection, now_s: float, lease_s: float, gaps_s: Mapping[str, float]
) -> Source | None:
    """It falls due again after the lease, in case this process dies."""
    # Claims take turns, since each also holds back the same publisher's other sources.
    if not conn.scalar(select(func.pg_try_advisory_xact_lock(func.hashtext("price_sources")))):
        return None
    due = select(sources.c.kind, *_SOURCE).where(sources.c.due_s <= now_s)
    if (row := conn.execute(due.order_by(sources.c.due_s).limit(1)).first()) is None:
        return None
    free_s = now_s + gaps_s.get(row.kind, 0)
    others = update(sources).where(sources.c.kind == row.kind, sources.c.due_s < free_s)
    conn.execute(others.values(due_s=free_s))
    save_source(conn, row.id, due_s=now_s + lease_s)
    return Source(*row[1:])


def source(conn: Connection, source_id: str) -> Source:
    return Source(*conn.execute(select(*_SOURCE).filter_by(id=source_id)).one())


def save_source(conn: Connection, source_id: str, **values: Any) -> None:
    conn.execute(update(sources).filter_by(id=source_id).values(values))


def claim_offer(conn: Connection) -> Offer | None:
    """A feed whose source has news. Its row stays locked."""
    query = select(*feeds.c[Offer.__struct_fields__]).select_from(_JOINED)
    behind = query.where(feeds.c.offered < sources.c.version).order_by(func.random()).limit(1)
    row = conn.execute(behind.with_for_update(of=feeds, skip_locked=True)).first()
    return Offer(*row) if row else None


def save(conn: Connection, site_id: str, name: str, **values: Any) -> None:
    conn.execute(update(feeds).filter_by(site_id=site_id, id=name).values(values))


def offer_again(conn: Connection, site_id: str) -> None:
    """What the site refused. A row that is being offered is left, since that waits for the site."""
    mine = feeds.c.site_id == site_id
    refused = select(feeds.c.id).where(mine, feeds.c.refusal.is_not(None))
    free = feeds.c.id.in_(refused.with_for_update(skip_locked=True))
    conn.execute(update(feeds).where(mine, free).values(offered=0))
