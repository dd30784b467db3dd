"""What happens to every request, around its route."""

import time
from functools import cache
from typing import Any
from urllib.parse import urlsplit

from fastapi import Request
from prometheus_client import Histogram
from starlette.datastructures import MutableHeaders
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api.routes.charging import polls


class Polls:
    """Sends chargers' polls straight to their route: FastAPI's layers cost more than the poll."""

    def __init__(self, app: ASGIApp, handlers: dict[Any, Any]) -> None:
        self._app = app
        self._guarded = ExceptionMiddleware(self._answer, handlers)
        self._route = Route("/setpoints", polls.get_setpoints)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_poll = scope.get("path") == "/setpoints" and scope.get("method") == "GET"
        await (self._guarded if is_poll else self._app)(scope, receive, send)

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope["route"] = self._route
        response = await polls.get_setpoints(Request(scope, receive))
        await response(scope, receive, send)


class AlwaysJson:
    """Treats the body as JSON if the request has a bearer key, since `curl -d` calls it a form.

    This opens no CSRF hole: another site's page cannot make a browser send a key.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = scope.get("headers", ())
        if any(n == b"authorization" and v[:7].lower() == b"bearer " for n, v in headers):
            others = [header for header in headers if header[0] != b"content-type"]
            scope["headers"] = [*others, (b"content-type", b"application/json")]
        await self._app(scope, receive, send)


class Timed:
    """Records each request's duration. Labels come only from the routes, so they are bounded."""

    def __init__(self, app: ASGIApp, histogram: Histogram) -> None:
        self._app = app
        self._series = cache(histogram.labels)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began, ended, status = time.perf_counter(), None, 500

        async def watch(message: Message) -> None:
            nonlocal ended, status
            status = message.get("status", status)
            await send(message)
            ended = time.perf_counter()

        try:
            return await self._app(scope, receive, watch)
        finally:
            route, labels = scope.get("route"), ("other", "other")
            if scope["method"] in (getattr(route, "methods", None) or ()):
                labels = scope["method"], scope["route"].path_format
            took_s = (ended or time.perf_counter()) - began - scope.get("waited_s", 0)
            self._series(*labels, status).observe(took_s)


class HeadAsGet:
    """Answers HEAD as GET. The server leaves out the body."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "HEAD":
            scope = {**scope, "method": "GET", "is_head": True}
        await self._app(scope, receive, send)


class RelativeRedirects:
    """Makes trailing-slash redirects relative, since behind a proxy our scheme may be unknown."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def relative(message: Message) -> None:
            if message.get("status") == 307:
                headers = MutableHeaders(scope=message)
                headers["location"] = (
                    urlsplit(headers["location"])._replace(scheme="", netloc="").geturl()
                )
            await send(message)

        await self._app(scope, receive, relative)
