"""The HTTP application."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from importlib.metadata import version
from typing import Any, Literal

from fastapi import FastAPI, Request
from prometheus_client import Histogram
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api import problems
from app.api.bodies import LARGE_AT_ONCE
from app.api.routes import (
    admin,
    comparison,
    console,
    curtailments,
    forecasts,
    health,
    polls,
    readings,
    sessions,
    setpoints,
    sites,
)
from app.service.actions import sign_ins
from app.service.connections.key_check import KeyCheck
from app.service.connections.setpoints import SetpointFeed
from app.service.connections.waiting import Waiters
from app.service.context import Service
from app.service.reports.metrics import Scraper

ProcessRole = Literal["both", "api", "ticker"]


class _Application(FastAPI):
    def openapi(self) -> dict[str, Any]:
        schema = super().openapi()
        problems.document(schema)
        return schema


class _Polls:
    """Takes polls straight to their route: FastAPI's layers would cost more than the poll."""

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


class _AlwaysJson:
    """`curl -d` calls its body a form. No other site's page can make a browser send a key."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = scope.get("headers", ())
        if any(n == b"authorization" and v[:7].lower() == b"bearer " for n, v in headers):
            others = [header for header in headers if header[0] != b"content-type"]
            scope["headers"] = [*others, (b"content-type", b"application/json")]
        await self._app(scope, receive, send)


class _Timed:
    """Labels come from the route table alone, so no request can add a series."""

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


def create_app(service: Service, role: ProcessRole = "both") -> FastAPI:
    waiters = Waiters(service.live)

    @asynccontextmanager
    async def lifespan(_app: FastAPI) -> AsyncIterator[dict[str, Any]]:
        async with service.live.async_client() as redis, waiters.listening(redis):
            key_check = KeyCheck(service, redis)
            yield {
                "service": service,
                "scraper": Scraper(service),
                "role": role,
                "cookie_name": sign_ins.cookie_name(service),
                "key_check": key_check,
                "large_bodies": asyncio.Semaphore(LARGE_AT_ONCE),
                "setpoints": SetpointFeed(service, redis, key_check, waiters),
            }

    app = _Application(
        title="Driftcharge",
        summary="Post arrivals and prices; get each car's power.",
        version=version("driftcharge"),
        lifespan=lifespan,
        openapi_url=None if role == "ticker" else "/openapi.json",
        redoc_url=None,
        swagger_ui_oauth2_redirect_url=None,
        generate_unique_id_function=lambda route: route.name,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.waiters = waiters
    topics = (sessions, readings, forecasts, polls, setpoints, sites, curtailments, comparison)
    for topic in (health,) if role == "ticker" else (*topics, admin, console, health):
        app.include_router(topic.router)
    problems.install(app)
    app.add_middleware(_AlwaysJson)
    if role != "ticker":
        # A crash is left to the outermost layer, which also logs it.
        known = {kind: h for kind, h in app.exception_handlers.items() if kind is not Exception}
        app.add_middleware(_Polls, handlers=known)
    app.add_middleware(_Timed, histogram=service.instruments.http)
    return app
