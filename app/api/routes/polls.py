"""`GET /setpoints`. Chargers poll it, so it parses its own query and passes on Redis's JSON."""

import asyncio
import hashlib
import re
import time
from contextlib import suppress
from functools import lru_cache
from typing import Any
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool
from redis import RedisError
from starlette.background import BackgroundTask

from app.api.access import OPERATORS, VIEWERS, accepted, check, check_charger, digest_in
from app.api.routes.setpoints import Setpoints, published
from app.api.waiting import Waiters
from app.model.errors import InputError
from app.service import handover, sites
from app.store.keys import Role
from app.store.live import Found

router = APIRouter(tags=["Setpoints"])

MAX_WAIT_S = 60
WAIT_WITHOUT_REDIS_S = 2
_POLLERS: tuple[Role, ...] = (*VIEWERS, "charger")
_DRIVERS: tuple[Role, ...] = (*OPERATORS, "charger")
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
    """The power that each car should draw now.

    Asking for one charger, with any key but a viewer's, counts as that charger's own poll.
    """
    query = request.scope["query_string"]
    site_id, charger_id, wait_s = (_parse_short if len(query) < 200 else _parse)(query)
    had = dict(request.scope["headers"]).get(b"if-none-match")
    if wait_s is None:
        preferred = _PREFERRED.search(request.headers.get("prefer", "")) if had else None
        wait_s = float(preferred[1]) if preferred else 0
    state = request.scope["state"]
    change = state["waiters"].next_change(site_id) if had and wait_s else None

    digest = digest_in(request)
    found = await _read(state, digest, site_id, charger_id, held=False)
    key = await accepted(request, digest, found)
    check(key, _POLLERS, site_id)
    if charger_id is not None:
        check_charger(key, charger_id)
    charger_id = charger_id or key.charger_id
    if found.slot_start is None:
        found = await run_in_threadpool(
            handover.poll_postgres,
            state["service"],
            site_id,
            charger_id,
            counts=key.role in _DRIVERS,
        )
        wait_s = min(wait_s, WAIT_WITHOUT_REDIS_S)

    if change and _answer(found, had).status_code == 304:
        began = time.perf_counter()
        found = await _hold(state, change, wait_s, found, digest, site_id, charger_id)
        request.scope["waited_s"] = time.perf_counter() - began
    response = _answer(found, had)
    if found.was_awaited:
        response.background = BackgroundTask(state["reviser"].finish, site_id)
    return response


async def _hold(
    state: dict[str, Any],
    change: asyncio.Event,
    wait_s: float,
    had: Found,
    digest: str,
    site_id: str,
    charger_id: str | None,
) -> Found:
    """Until there is something other than `had`, or the time is up."""
    waiters: Waiters = state["waiters"]
    end_s, found = time.monotonic() + min(wait_s, MAX_WAIT_S), had
    while (found.slot_start, found.items) == (had.slot_start, had.items):
        if found.was_awaited:
            state["reviser"].start(site_id)
        if waiters.is_closing or time.monotonic() >= end_s:
            break
        with suppress(TimeoutError):
            async with asyncio.timeout(end_s - time.monotonic()):
                await change.wait()
        change = waiters.next_change(site_id)
        async with waiters.readers:
            found = await _read(state, digest, site_id, charger_id, held=True)
        if found.slot_start is None or found.key is None or found.key.revoked_s is not None:
            return had  # the caller's next poll gets the refusal, or the answer from Postgres
    return found


async def _read(
    state: dict[str, Any], digest: str, site_id: str, charger_id: str | None, *, held: bool
) -> Found:
    try:
        service = state["service"]
        found: Found = await service.live.poll(
            state["redis"], digest, site_id, charger_id, service.clock.expired_before_s(), held=held
        )
    except RedisError:
        return Found()
    return found


def _answer(found: Found, had: bytes | None) -> Response:
    # The tag covers `valid_until`, so each tick ends the 304s.
    body = published(found, b"setpoints")
    tag = b'"%s"' % hashlib.blake2b(body, digest_size=12).hexdigest().encode()
    if had and tag in had:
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
