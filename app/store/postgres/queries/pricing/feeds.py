"""Sites' price feeds, and the sources that they share. A source's job has the same id."""

import hashlib
from typing import Any

from msgspec import Struct
from sqlalchemy import Connection, Exists, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.model.pricing.feeds import Feed
from app.store.postgres import tables
from app.store.postgres.queries import jobs
from app.store.postgres.tables import feeds, price_sources

SOLAR_KIND = "solar-feed"
"""The kind of a solar feed's job, and its id too, since a site has one."""


class Source(Struct, frozen=True):
    id: str
    until_s: float | None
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
    succeeded_s: float | None
    licence: str | None
    error: str | None
    secret: str | None

    @property
    def feed(self) -> Feed:
        return Feed.model_validate_json(self.settings)

    def hours_left(self, now_s: float) -> float:
        return max((self.taken_until_s or now_s) - now_s, 0) / 3600


class Offer(Struct, frozen=True):
    """A site's feed whose source has prices that the site has not been given."""

    site_id: str
    id: str
    source_id: str
    taken: int


_JOINED = feeds.join(price_sources, feeds.c.source_id == price_sources.c.id)
_SOURCE = price_sources.c[Source.__struct_fields__]


def job_kind(publisher: str) -> str:
    return f"prices:{publisher}"


def _users(source_id: str) -> Exists:
    return select(feeds).filter_by(source_id=source_id).exists()


def add(
    conn: Connection, site_id: str, name: str, feed: Feed, token: str | None, now_s: float
) -> None:
    settings = feed.model_dump_json(exclude_defaults=True)
    source_id = hashlib.sha256(f"{settings}\n{token}".encode()).hexdigest()
    new = insert(price_sources).values(id=source_id, kind=feed.kind, version=0, changed_s=0)
    # The update locks a source that exists, so that its last other feed cannot take it away now.
    conn.execute(new.on_conflict_do_update(index_elements=["id"], set_={"kind": feed.kind}))
    if not conn.scalar(select(_users(source_id))):
        jobs.put(conn, jobs.SHARED, job_kind(feed.kind), source_id, settings, token, due_s=now_s)
    row = {"site_id": site_id, "id": name, "source_id": source_id, "offered": 0, "taken": 0}
    conn.execute(insert(feeds).values(row))


def remove(conn: Connection, site_id: str, name: str) -> bool:
    gone = delete(feeds).filter_by(site_id=site_id, id=name).returning(feeds.c.source_id)
    if (source_id := conn.scalar(gone)) is None:
        return False
    conn.execute(select(price_sources.c.id).filter_by(id=source_id).with_for_update())
    unused = delete(price_sources).where(price_sources.c.id == source_id, ~_users(source_id))
    if publisher := conn.scalar(unused.returning(price_sources.c.kind)):
        jobs.remove(conn, jobs.SHARED, job_kind(publisher), source_id)
    return True


def of_sites(conn: Connection, site_ids: tuple[str, ...] | None) -> list[FeedRow]:
    job = tables.jobs.c
    known = {**job, **price_sources.c, **feeds.c}
    joined = _JOINED.join(
        tables.jobs, (job.site_id == jobs.SHARED) & (job.id == price_sources.c.id)
    )
    query = select(*(known[name] for name in FeedRow.__struct_fields__)).select_from(joined)
    query = query.order_by(feeds.c.site_id, feeds.c.id)
    query = query if site_ids is None else query.where(feeds.c.site_id.in_(site_ids))
    return [FeedRow(*row) for row in conn.execute(query)]


def source(conn: Connection, source_id: str) -> Source | None:
    row = conn.execute(select(*_SOURCE).filter_by(id=source_id)).first()
    return Source(*row) if row else None


def save_source(conn: Connection, source_id: str, **values: Any) -> None:
    conn.execute(update(price_sources).filter_by(id=source_id).values(values))


def claim_offer(conn: Connection) -> Offer | None:
    """Lock and return a feed whose source has new prices."""
    query = select(*feeds.c[Offer.__struct_fields__]).select_from(_JOINED)
    behind = query.where(feeds.c.offered < price_sources.c.version).order_by(func.random()).limit(1)
    row = conn.execute(behind.with_for_update(of=feeds, skip_locked=True)).first()
    return Offer(*row) if row else None


def save(conn: Connection, site_id: str, name: str, **values: Any) -> None:
    conn.execute(update(feeds).filter_by(site_id=site_id, id=name).values(values))


def offer_again(conn: Connection, site_id: str) -> None:
    """Offer the site the prices that it refused once more.

    A row that is being offered now is skipped, since its transaction is waiting for the site.
    """
    mine = feeds.c.site_id == site_id
    refused = select(feeds.c.id).where(mine, feeds.c.refusal.is_not(None))
    free = feeds.c.id.in_(refused.with_for_update(skip_locked=True))
    conn.execute(update(feeds).where(mine, free).values(offered=0))
