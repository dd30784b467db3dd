"""Reads request bodies: only for a valid key, within size limits, and few large ones at a time.

A write is also refused if it has a query parameter that its route does not know.
"""

import asyncio
import io
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from typing import Any

from fastapi import HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect

from app.api.access import key_of
from app.api.fields import MAX_FIELD_CHARACTERS
from app.files.json_text import parse_json
from app.model.errors import InputError
from app.service.errors import UnavailableError
from app.store.postgres.queries.site.changes import AUTHOR

MAX_BODY_BYTES = 16 * 2**20
LARGE_BYTES = 256 * 2**10
MAX_CONCURRENT_LARGE_BODIES = 2
TURN_WAIT_S = 30
"""How long a large body may wait for others to finish."""
READ_S = 300
"""How long a body may take to arrive."""


class _Parsed(Request):
    """Hands FastAPI a body that has been read and checked."""

    data = b""
    document: Any = None

    async def body(self) -> bytes:
        return self.data

    async def json(self) -> Any:
        return self.document


class BoundedRoute(APIRoute):
    """A route that checks the key before it reads the body, and limits the body's size.

    FastAPI alone would parse a body of any size first.
    """

    max_bytes = MAX_BODY_BYTES

    async def admit(self, request: Request) -> None:
        """Authenticate a write, and name its author for the change log."""
        # Each request is a task of its own, and its threads inherit this.
        AUTHOR.set((await key_of(request)).signature)

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()
        # Clients send `site` with every call, also where it means nothing.
        known = ["site", *(name for name in _query_names(self.dependant) if name != "site")]

        async def bounded(request: Request) -> Response:
            if request.method != "GET":
                await self.admit(request)
                _check_query(request, known)
            async with AsyncExitStack() as request.state.until_answered:
                return await handle(
                    await _parsed(request, self.max_bytes) if self.body_field else request
                )

        return bounded


def _query_names(dependant: Dependant) -> list[str]:
    inner = [name for each in dependant.dependencies for name in _query_names(each)]
    return [*(field.alias for field in dependant.query_params), *inner]


def _check_query(request: Request, known: list[str]) -> None:
    """Refuse unknown or repeated parameters.

    A misspelt one could send a write to the wrong site.
    """
    for name in request.query_params:
        is_twice = len(set(request.query_params.getlist(name))) > 1 and name != "map"
        if name not in known or is_twice:
            unknown = f"is not one of the parameters {', '.join(known)}"
            raise InputError(
                name[:MAX_FIELD_CHARACTERS], "is given twice" if name in known else unknown
            )


async def _parsed(request: Request, max_bytes: int) -> Request:
    parsed = _Parsed(request.scope, request.receive)
    size = f"{max_bytes // 2**20} MiB" if max_bytes >= 2**20 else f"{max_bytes} bytes"
    parsed.data = data = await read(request, max_bytes, f"A body is at most {size}.")
    if len(data) > LARGE_BYTES:
        parsed.document = await run_in_threadpool(parse_json, data, "body")
    elif data:
        parsed.document = parse_json(data, "body")
    return parsed


async def read(request: Request, max_bytes: int, refusal: str) -> bytes:
    """Read the body of a request to a `BoundedRoute`.

    `refusal` is the message if it is too large.
    """
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and float(declared) > max_bytes:
        raise HTTPException(413, refusal)
    body = io.BytesIO()
    try:
        async with asyncio.timeout(READ_S):
            async for chunk in request.stream():
                if body.tell() + len(chunk) > max_bytes:
                    raise HTTPException(413, refusal)
                if body.tell() <= LARGE_BYTES < body.tell() + len(chunk):
                    await _wait_for_turn(request)
                body.write(chunk)
    except TimeoutError:
        raise HTTPException(408, f"A body must arrive within {READ_S} s.") from None
    except ClientDisconnect:
        raise HTTPException(400, "The body was cut short.") from None
    data = body.getvalue()
    # A small zip can unpack to a large file.
    if len(data) <= LARGE_BYTES and b"PK\3\4" in data:
        await _wait_for_turn(request)
    return data


async def _wait_for_turn(request: Request) -> None:
    """Take one of the places for large bodies, and keep it until the request is answered."""
    try:
        async with asyncio.timeout(TURN_WAIT_S):
            await request.state.until_answered.enter_async_context(request.state.large_bodies)
    except TimeoutError:
        raise UnavailableError("body", "other large requests are being read") from None
