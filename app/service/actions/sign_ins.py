"""Console sign-ins, which replace a key in the browser: a cookie to read, and a token to write.

A browser sends a host's cookies to all its ports, so the cookie alone must not change anything.
Expiry follows the real clock, whichever clock the sites run on.
"""

import secrets
import time

from app.model.keys import Key
from app.service.actions.keys import digest_of
from app.service.context import Service
from app.service.errors import ForbiddenError, UnknownKeyError
from app.service.logs import log
from app.store.postgres import database
from app.store.postgres.queries import sign_ins

LIFETIME_S = 7 * 86_400
MAX_PER_KEY = 1000
TOKEN_HEADER = "X-Console-Token"


def cookie_name(service: Service) -> str:
    """Return a name that all processes share, and that no other service on the host has."""
    return "driftcharge-" + digest_of(database.installation_token(service.db))[:8]


def begin(service: Service, key: Key) -> tuple[str, str]:
    """Start a sign-in, and return its cookie's value and its token."""
    cookie, token, now_s = secrets.token_urlsafe(32), secrets.token_urlsafe(32), time.time()
    with service.db.begin() as conn:
        sign_ins.prune(conn, now_s)
        sign_ins.add(conn, digest_of(cookie), digest_of(token), key.id, now_s + LIFETIME_S)
        sign_ins.keep_latest(conn, key.id, MAX_PER_KEY)
    log.info("signed in", key=key.id)
    return cookie, token


def key_digest(service: Service, cookie: str, token: str | None) -> str:
    """Return the digest of the key that a cookie belongs to. A token of None is not checked."""
    with service.db.begin() as conn:
        found = sign_ins.find(conn, digest_of(cookie), time.time())
    if found is None:
        raise UnknownKeyError("Cookie", "this sign-in has ended")
    if token is not None and digest_of(token) != found.token_digest:
        raise ForbiddenError(TOKEN_HEADER, "a change needs this sign-in's token; sign in again")
    return found.key_digest


def end(service: Service, cookie: str) -> None:
    with service.db.begin() as conn:
        sign_ins.remove(conn, digest_of(cookie))
