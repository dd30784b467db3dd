"""API keys: who may do what, and where."""

import hashlib
import secrets
import time
from contextlib import suppress

from redis import RedisError
from sqlalchemy import Connection

from app.model.errors import InputError
from app.model.keys import Key, Role
from app.service.actions.site.sites import DEFAULT
from app.service.config import PREFIX, Config
from app.service.context import Service
from app.service.errors import ForbiddenError, NotFoundError
from app.service.live.publish import publish_revocations
from app.service.logs import log
from app.store.postgres import database
from app.store.postgres.queries import keys
from app.store.postgres.queries.site import sites


def digest_of(secret: str) -> str:
    # A fast hash will do: the keys that we make are 256 random bits.
    return hashlib.sha256(secret.encode()).hexdigest()


def require(key: Key, roles: tuple[Role, ...], site_id: str | None = None) -> None:
    """Refuse a key that has none of these roles, or does not cover the site."""
    if key.role not in roles:
        raise ForbiddenError("Authorization", f"needs the role {' or '.join(roles)}")
    if site_id is not None and key.sites is not None and site_id not in key.sites:
        raise ForbiddenError("site", f"this key is for {', '.join(key.sites)}; pass ?site=")


def require_charger(key: Key, charger_id: str) -> None:
    """Refuse a key that belongs to another charger."""
    if key.charger_id not in (None, charger_id):
        raise ForbiddenError("charger_id", f"this key is for the charger {key.charger_id!r}")


def require_global_key(key: Key) -> None:
    """Refuse a key that is limited to some sites, whatever its role."""
    if key.sites is not None:
        raise ForbiddenError("Authorization", "needs a key that is not limited to some sites")


def require_global_admin(key: Key, field: str) -> None:
    """Refuse anyone but a global admin. `field` names the setting that needs one."""
    if not key.is_global_admin:
        raise ForbiddenError(field, "only a global admin may set or remove this")


def find(service: Service, digest: str) -> Key | None:
    """Look a key up in Postgres, and cache it in Redis for the next request."""
    with service.db.begin() as conn:
        key = keys.by_digest(conn, digest)
    if key:
        with suppress(RedisError):
            service.live.put_key(key, replace=False)
    return key


def create(
    service: Service,
    name: str,
    role: Role,
    site_ids: tuple[str, ...] | None,
    charger_id: str | None,
    by: Key | None = None,
) -> tuple[Key, str]:
    """Create a key. Return it with its secret, which is not stored."""
    if role == "charger" and charger_id is None:
        raise InputError("charger_id", "a charger key needs its charger")
    if role != "charger" and charger_id is not None:
        raise InputError("charger_id", "only a key with the role charger has one")
    if role == "charger":
        site_ids = site_ids or (DEFAULT,)
        if len(site_ids) > 1:
            raise InputError("sites", "a charger is at one site")
    if name.startswith(PREFIX):
        raise InputError("name", f"names that start with {PREFIX} are for the environment's keys")
    if by and not by.covers(site_ids):
        raise ForbiddenError("sites", "a key cannot grant sites that it does not have")
    with service.db.begin() as conn:
        known = {head.id for head in sites.heads(conn, site_ids or ())} | {DEFAULT}
        if missing := [site_id for site_id in site_ids or () if site_id not in known]:
            raise InputError("sites", f"there is no site {missing[0]!r}")
        secret = _new_secret()
        key = _save(conn, secret, name, role, site_ids, charger_id)
    with suppress(RedisError):
        service.live.put_key(key, replace=False)
    log.info("key created", key=key.id, role=role)
    return key, secret


def revoked_digests(service: Service) -> frozenset[str]:
    with service.db.begin() as conn:
        return keys.revoked_digests(conn)


def listed(service: Service, by: Key | None = None) -> list[Key]:
    """Return the keys whose sites `by` covers, or all keys without `by`."""
    with service.db.begin() as conn:
        return [key for key in keys.every(conn) if by is None or by.covers(key.sites)]


def revoke(service: Service, key_id: str, by: Key | None = None) -> None:
    with service.db.begin() as conn:
        key = keys.by_id(conn, key_id)
        if key is None or (by and not by.covers(key.sites)):
            raise NotFoundError("id", f"there is no key {key_id!r}")
        keys.revoke(conn, key_id, time.time())
    with suppress(RedisError):
        publish_revocations(service)
    log.info("key revoked", key=key_id)


def bootstrap(service: Service, config: Config, *, make_first: bool) -> str | None:
    """Register the keys from the environment. Return the first admin key if one had to be made."""
    if config.admin_key and config.admin_key == config.metrics_key:
        raise InputError(f"{PREFIX}METRICS_KEY", "must differ from the admin key")
    given: dict[Role, str | None] = {"admin": config.admin_key, "metrics": config.metrics_key}
    made, current = None, []
    with service.db.begin() as conn:
        database.lock_name(conn, "keys")
        for role, secret in given.items():
            if secret:
                name = f"{PREFIX}{role.upper()}_KEY"
                key = None
                for old in keys.named(conn, name):
                    if old.digest == digest_of(secret):
                        key = old
                    else:
                        keys.revoke(conn, old.id, time.time())
                current.append(key or _save(conn, secret, name, role))
        if make_first and not keys.has_admin(conn):
            made = _new_secret()
            current.append(_save(conn, made, "first", "admin"))
    with suppress(RedisError):
        publish_revocations(service)
        for key in current:
            service.live.put_key(key, replace=True)
    return made


def _new_secret() -> str:
    return "dc_" + secrets.token_urlsafe(32)


def _save(
    conn: Connection,
    secret: str,
    name: str,
    role: Role,
    site_ids: tuple[str, ...] | None = None,
    charger_id: str | None = None,
) -> Key:
    key = Key(
        secrets.token_hex(6), digest_of(secret), name, role, site_ids, charger_id, time.time()
    )
    keys.save(conn, key)
    return key
