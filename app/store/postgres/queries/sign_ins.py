"""Browsers that are signed in to the console, by digests of their secrets."""

from msgspec import Struct
from sqlalchemy import Connection, delete, insert, select

from app.store.postgres.tables import api_keys, sign_ins


class SignIn(Struct, frozen=True):
    key_digest: str
    token_digest: str


def add(conn: Connection, digest: str, token_digest: str, key_id: str, expires_s: float) -> None:
    row = {"digest": digest, "token_digest": token_digest, "key_id": key_id, "expires_s": expires_s}
    conn.execute(insert(sign_ins).values(row))


def find(conn: Connection, digest: str, now_s: float) -> SignIn | None:
    query = (
        select(api_keys.c.digest, sign_ins.c.token_digest)
        .join_from(sign_ins, api_keys, sign_ins.c.key_id == api_keys.c.id)
        .where(sign_ins.c.digest == digest, sign_ins.c.expires_s > now_s)
        .where(api_keys.c.revoked_s.is_(None))
    )
    row = conn.execute(query).first()
    return SignIn(*row) if row else None


def remove(conn: Connection, digest: str) -> None:
    conn.execute(delete(sign_ins).where(sign_ins.c.digest == digest))


def prune(conn: Connection, now_s: float) -> None:
    conn.execute(delete(sign_ins).where(sign_ins.c.expires_s <= now_s))


def keep_latest(conn: Connection, key_id: str, count: int) -> None:
    own = select(sign_ins.c.digest).where(sign_ins.c.key_id == key_id)
    older = own.order_by(sign_ins.c.expires_s.desc()).offset(count)
    conn.execute(delete(sign_ins).where(sign_ins.c.digest.in_(older)))
