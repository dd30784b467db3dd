"""Reads JSON from a device on the site's network, such as a meter or a relay."""

import threading
from typing import Any

import httpx

from app.feeds.web import FetchError, Web
from app.model.errors import InputError

MAX_BYTES, MAX_S = 1_000_000, 4
_digests = threading.local()
"""A device is read by one thread, which keeps its nonce here."""


def json_at(url: str, password: str | None) -> Any:
    """GET JSON from a device. Its digest nonce is reused, since Shelly throttles new challenges."""
    kept: dict[tuple[str, str | None], httpx.Auth | None] = vars(_digests).setdefault("auths", {})
    auth = kept.get((url, password)) or (httpx.DigestAuth("admin", password) if password else None)
    reply = Web(url, MAX_BYTES, MAX_S, auth=auth).request(url)
    # A nonce that is refused would count as a failed sign-in at every read.
    kept[url, password] = None if reply.status in (401, 429) else auth
    try:
        return reply.json()
    except InputError:
        raise FetchError(f"the device's reply is not JSON ({reply.summary[:100]})") from None
