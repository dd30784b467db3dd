"""`GET /setpoints`. Chargers poll it, so it parses its own query and passes on Redis's JSON."""

import hashlib
import re
import time
from functools import lru_cache
from typing import Any
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response
from starlette.background import BackgroundTask

from app.api.access import bearer_of
from app.api.routes.charging.setpoints import Setpoints, as_json
from app.model.errors import InputError
from app.service.actions.site import sites
from app.service.connections.setpoints import SetpointFeed
from app.store.redis.live import Published

router = APIRouter(tags=["Setpoints"])

MAX_WAIT_S = 60
MAX_CACHED_QUERY_BYTES = 200
_NAME = re.compile(r"[^\x00-\x1f\x7f]{1,128}")
_SECONDS = re.compile(r"[0-9]+(\.[0-9]+)?")
_PREFERRED = re.compile(r'(?:^|,)\s*wait\s*=\s*"?([0-9]+)', re.IGNORECASE)


def _parameter(name: str, text: str, place: str = "query", kind: str = "string") -> dict[str, Any]:
    return {"name": name, "in": place, "description": text, "schema": {"type": kind}}


@router.get(
    "/setpoints",
    response_model=Setpoints,
    responses={304: {"description": "The same as the answer whose `ETag` was sent"}},
    openapi_extra={
        "security": [{"key": []}],
        "parameters": [
            _parameter("site", "The site's id"),
            _parameter("charger_id", "Only this charger; the list is empty if it has no car"),
            _parameter("wait", f"Seconds to wait for a change, up to {MAX_WAIT_S}", kind="number"),
            _parameter("If-None-Match", "The last answer's `ETag`", "header"),
        ],
    },
)
async def get_setpoints(request: Request) -> Response:
    """Get the power that each car should draw now.

    Asking for one charger, with any key but a viewer's, counts as that charger's own poll.
    """
    query = request.scope["query_string"]
    site_id, charger_id, wait_s = (_parse_short if len(query) < MAX_CACHED_QUERY_BYTES else _parse)(
        query
    )
    if_none_match = dict(request.scope["headers"]).get(b"if-none-match")
    if wait_s is None:
        preferred = _PREFERRED.search(request.headers.get("prefer", "")) if if_none_match else None
        wait_s = float(preferred[1]) if preferred else 0
    setpoints: SetpointFeed = request.scope["state"]["setpoints"]
    change = setpoints.waiters.next_change(site_id) if if_none_match and wait_s else None

    is_head = "is_head" in request.scope
    fetch = await setpoints.fetch_by_key(
        bearer_of(request), site_id, charger_id, is_read_only=is_head
    )
    latest = fetch.published
    if change and _answer(latest, if_none_match).status_code == 304:
        began = time.perf_counter()
        latest = await setpoints.wait_for_change(fetch, change, min(wait_s, MAX_WAIT_S))
        request.scope["waited_s"] = time.perf_counter() - began
    response = _answer(latest, if_none_match)
    if latest.was_awaited:
        response.background = BackgroundTask(setpoints.reviser.finish, site_id)
    return response


def _answer(published: Published, if_none_match: bytes | None) -> Response:
    # The tag covers `valid_until`, so each tick ends the 304s.
    body = as_json(published, b"setpoints")
    tag = b'"%s"' % hashlib.blake2b(body, digest_size=12).hexdigest().encode()
    if if_none_match and tag in if_none_match:
        response = Response(status_code=304)
    else:
        response = Response(body, media_type="application/json")
    response.raw_headers.append((b"etag", tag))
    return response


def _parse(query_string: bytes) -> tuple[str, str | None, float | None]:
    query = dict(parse_qsl(query_string.decode("latin-1"), keep_blank_values=True))
    for field in ("site", "charger_id"):
        if field in query and not _NAME.fullmatch(query[field]):
            raise InputError(field, "must be 1 to 128 printable characters")
    wait = query.get("wait")
    if wait is not None and not _SECONDS.fullmatch(wait):
        raise InputError("wait", f"must be a number of seconds, from 0 to {MAX_WAIT_S}")
    wait_s = None if wait is None else float(wait)
    return query.get("site", sites.DEFAULT), query.get("charger_id"), wait_s


_parse_short = lru_cache(maxsize=2**14)(_parse)
