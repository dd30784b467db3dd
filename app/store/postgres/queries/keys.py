"""API keys. Only a key's SHA-256 digest is kept."""

from typing import Any

import msgspec
from msgspec import structs
from sqlalchemy import ColumnElement, Connection, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.model.keys import Key
from app.store.postgres.queries.clock import DATABASE_NOW_S
from app.store.postgres.tables import api_keys


def _where(conn: Connection, *conditions: ColumnElement[Any]) -> list[Key]:
    query = select(*api_keys.c[Key.__struct_fields__]).where(*conditions)
    rows = conn.execute(query.order_by(api_keys.c.created_s, api_keys.c.id))
    return [msgspec.convert(row, Key, from_attributes=True) for row in rows]


def save(conn: Connection, key: Key) -> None:
    """Add the key, in place of any with the same secret."""
    values = {**structs.asdict(key), "revocation_pending": False}
    new = insert(api_keys).values(values)
    conn.execute(new.on_conflict_do_update(index_elements=["digest"], set_=values))


def every(conn: Connection) -> list[Key]:
    return _where(conn)


def named(conn: Connection, name: str) -> list[Key]:
    return _where(conn, api_keys.c.name == name, api_keys.c.revoked_s.is_(None))


def by_id(conn: Connection, key_id: str) -> Key | None:
    return next(iter(_where(conn, api_keys.c.id == key_id)), None)


def by_digest(conn: Connection, digest: str) -> Key | None:
    return next(iter(_where(conn, api_keys.c.digest == digest)), None)


def has_admin(conn: Connection) -> bool:
    return conn.scalar(select(api_keys.c.id).where(api_keys.c.role == "admin").limit(1)) is not None


def revoke(conn: Connection, key_id: str, now_s: float) -> None:
    """Revoke a key. Revoking it again sends the revocation to Redis again."""
    since_s = func.coalesce(api_keys.c.revoked_s, now_s)
    this = update(api_keys).where(api_keys.c.id == key_id)
    conn.execute(this.values(revoked_s=since_s, revocation_pending=True))


def take_off_site(conn: Connection, site_id: str) -> None:
    """Remove a site from all keys, so that none opens a later site of the same name.

    A key that had no other site is revoked.
    """
    for key in _where(conn, api_keys.c.sites.contains([site_id]), api_keys.c.revoked_s.is_(None)):
        others = [name for name in key.sites or () if name != site_id]
        change = {"sites": others} if others else {"revoked_s": DATABASE_NOW_S}
        conn.execute(
            update(api_keys).filter_by(id=key.id).values(**change, revocation_pending=True)
        )


def revoked_digests(conn: Connection) -> frozenset[str]:
    return frozenset(
        conn.scalars(select(api_keys.c.digest).where(api_keys.c.revoked_s.is_not(None)))
    )


def take_pending_revocations(conn: Connection) -> list[Key]:
    """Return the revoked keys that Redis may still accept. Roll back if it cannot be told."""
    keys = _where(conn, api_keys.c.revocation_pending)
    if keys:
        taken = api_keys.c.id.in_([key.id for key in keys])
        conn.execute(update(api_keys).where(taken).values(revocation_pending=False))
    return keys
