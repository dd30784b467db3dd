"""The HTTP application."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cache
from importlib.metadata import version
from typing import Any, Literal

from fastapi import APIRouter, FastAPI

from app.api import middleware, problems
from app.api.bodies import MAX_CONCURRENT_LARGE_BODIES
from app.api.routes import alarms, clock, console, health, keys, mqtt, pages
from app.api.routes.charging import bookings, depot, polls, sessions, setpoints
from app.api.routes.drivers import (
    bills,
    driver_links,
    driver_lists,
    driver_page,
    drivers,
    statement,
)
from app.api.routes.energy import batteries, building_forecasts, meters, readings, solar
from app.api.routes.grid import curtailments, dimming, grid_limits, openadr
from app.api.routes.history import backtests, comparison
from app.api.routes.ocpp import commands, socket, stations, transactions
from app.api.routes.pricing import feeds, prices
from app.api.routes.site import changes, outside, sites, status
from app.ocpp.central_system import CentralSystem
from app.service.actions import sign_ins
from app.service.connections.key_check import KeyCheck
from app.service.connections.link_check import LinkCheck
from app.service.connections.setpoints import SetpointFeed
from app.service.connections.waiting import Waiters
from app.service.context import Service

ProcessRole = Literal["both", "api", "ticker"]
_ROUTE_MODULES = (
    *(sessions, readings, prices, bookings, building_forecasts, polls, setpoints),
    *(sites, status, curtailments, comparison, grid_limits, dimming, openadr),
    *(bills, depot, driver_lists, batteries, mqtt, statement),
    *(stations, commands, transactions, feeds, meters, socket),
    *(drivers, driver_links, driver_page, backtests, solar, alarms),
    *(keys, clock, changes, outside, console, pages, health),
)
"""In the order in which `/docs` shows them."""


class _Application(FastAPI):
    def openapi(self) -> dict[str, Any]:
        schema = super().openapi()
        problems.document(schema)
        return schema


@cache
def _router(*, is_ticker: bool) -> APIRouter:
    """Build the router, once for each process: FastAPI analyses every route at each inclusion."""
    router = APIRouter(generate_unique_id_function=lambda route: route.name)
    for module in (health,) if is_ticker else _ROUTE_MODULES:
        router.include_router(module.router)
    return router


def create_app(
    service: Service, role: ProcessRole = "both", public_url: str | None = None
) -> FastAPI:
    waiters = Waiters(service.live)

    @asynccontextmanager
    async def lifespan(_app: FastAPI) -> AsyncIterator[dict[str, Any]]:
        async with AsyncExitStack() as stack:
            redis = await stack.enter_async_context(service.live.async_client())
            key_check = KeyCheck(service, redis)
            await stack.enter_async_context(waiters.listening(redis))
            await stack.enter_async_context(key_check.watching_revocations())
            feed = SetpointFeed(service, redis, key_check, waiters)
            central_system = CentralSystem(service, redis, feed)
            await stack.enter_async_context(central_system.running())
            loop = asyncio.get_running_loop()
            app.state.flush = lambda: asyncio.run_coroutine_threadsafe(
                central_system.flush(), loop
            ).result()
            yield {
                "central_system": central_system,
                "service": service,
                "role": role,
                "cookie_name": sign_ins.cookie_name(service),
                "public_url": public_url,
                "key_check": key_check,
                "link_check": LinkCheck(service, redis, key_check.failures),
                "large_bodies": asyncio.Semaphore(MAX_CONCURRENT_LARGE_BODIES),
                "setpoints": feed,
                "backtest": asyncio.Lock(),
            }

    app = _Application(
        title="Driftcharge",
        summary="Post arrivals and prices; get each car's power.",
        version=version("driftcharge"),
        lifespan=lifespan,
        openapi_url=None if role == "ticker" else "/openapi.json",
        docs_url=None,
        redoc_url=None,
        swagger_ui_oauth2_redirect_url=None,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.waiters = waiters
    app.router.routes += _router(is_ticker=role == "ticker").routes
    problems.install(app)
    app.add_middleware(middleware.RelativeRedirects)
    app.add_middleware(middleware.AlwaysJson)
    if role != "ticker":
        # A crash is left to the outermost layer, which also logs it.
        known = {kind: h for kind, h in app.exception_handlers.items() if kind is not Exception}
        app.add_middleware(middleware.Polls, handlers=known)
    app.add_middleware(middleware.Timed, histogram=service.instruments.http)
    app.add_middleware(middleware.HeadAsGet)
    return app
