"""What the site would have saved on a file of past sessions."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from msgspec import Struct, to_builtins

from app.api import uploads
from app.api.access import Access, Operator
from app.api.bodies import BoundedRoute
from app.backtest import sizing
from app.backtest.background import BackgroundJobs
from app.backtest.summary import summarise
from app.files.building import read_building
from app.files.sessions.read import read_sessions
from app.files.tables.options import column_map
from app.model.site.settings import Site
from app.model.values import Name
from app.service.actions.history import backtests
from app.service.actions.site import sites
from app.service.errors import ConflictError
from app.simulation.case import Case

router = APIRouter(tags=["Comparison"], route_class=BoundedRoute)

NDJSON = "application/x-ndjson"
PROGRESS_EVERY_S = 1


@dataclass(frozen=True)
class BacktestQuery(uploads.TableQuery):
    max_power_kw: Annotated[
        float | None, Query(gt=0, le=2000, description="Of cars for which the file gives none")
    ] = None
    blind: Annotated[bool, Query(description="Drivers state no departure and no energy")] = True
    map: Annotated[
        list[Name] | None, Query(max_length=12, description="FIELD=COLUMN, such as arrival=Start")
    ] = None


@router.post(
    "/backtests",
    response_class=StreamingResponse,
    responses={200: {"content": {NDJSON: {"schema": {"type": "string"}}}}},
    openapi_extra={"requestBody": {"required": True, "content": uploads.FILE_BODIES}},
)
async def run_backtest(
    request: Request, access: Operator, query: Annotated[BacktestQuery, Depends()]
) -> StreamingResponse:
    """Run a backtest on the file of sessions in the body.

    Nothing is stored, and closing the connection ends the run.

    The answer is lines of JSON: `{"done": 0.4}` while it runs, and then `{"result": {...}}`.
    """
    data = await uploads.file_body(request)
    case, site, notes = await run_in_threadpool(
        lambda: _read(access, query, uploads.files_in(data))
    )
    extra = {"currency": site.currency, "notes": notes}
    return _stream(request, case, [partial(summarise, case, site)], itemgetter(0), extra)


@dataclass(frozen=True)
class BatteryQuery(BacktestQuery):
    sizes: Annotated[
        str, Query(max_length=200, description="In kWh or kWh/kW, such as `50,100/25`; or `auto`")
    ] = "auto"
    price_per_kwh: Annotated[
        float | None, Query(gt=0, le=1e9, description="Installed; gives the payback")
    ] = None
    round_trip_efficiency: Annotated[float, Query(ge=0.1, le=1)] = sizing.ROUND_TRIP
    wear_per_mwh: Annotated[float, Query(ge=0, le=1e6)] = sizing.WEAR_PER_MWH


@router.post(
    "/backtests/batteries",
    response_class=StreamingResponse,
    responses={200: {"content": {NDJSON: {"schema": {"type": "string"}}}}},
    openapi_extra={"requestBody": {"required": True, "content": uploads.file_bodies("building")}},
)
async def try_batteries(
    request: Request, access: Operator, query: Annotated[BatteryQuery, Depends()]
) -> StreamingResponse:
    """Estimate what batteries of a few sizes would save in a year. It is called like `/backtests`.

    A form may also hold `building`: the building's load and solar output during the sessions.
    """
    sizes = sizing.read_sizes(query.sizes, "sizes")
    terms = sizing.Terms(query.price_per_kwh, query.round_trip_efficiency, query.wear_per_mwh)
    files = await run_in_threadpool(uploads.files_in, await uploads.file_body(request), "building")
    case, site, notes = await run_in_threadpool(_read, access, query, files)
    study = await run_in_threadpool(sizing.Sizing, case, site, sizes, terms)
    extra = {"currency": site.currency, "notes": notes}
    return _stream(request, case, study.jobs(), study.answer, extra)


def _read(
    access: Access, query: BacktestQuery, files: dict[str, tuple[str, bytes]]
) -> tuple[Case, Site, list[str]]:
    name, data = files["file"]
    timezone = query.timezone or sites.settings(access.service, access.site_id).timezone
    with uploads.in_query_words():
        file = read_sessions(
            data,
            query.name or name,
            timezone=timezone,
            columns=column_map(query.map),
            default_max_power_kw=query.max_power_kw,
            date_order=query.date_order,
            decimal=query.decimal,
        )
    case, site = backtests.case_of(access.service, access.site_id, file.stays, blind=query.blind)
    notes = list(map(str.strip, file.summary().splitlines()))
    if "building" in files:
        name, data = files["building"]
        with uploads.in_query_words():
            building = read_building(
                data, name, timezone=timezone, date_order=query.date_order, decimal=query.decimal
            )
        case = backtests.with_building(case, site, file.stays, building.intervals, name)
        notes += building.notes
    return case, site, [*notes, *case.notes]


def _stream(
    request: Request,
    case: Case,
    jobs: Sequence[Callable[..., Any]],
    conclude: Callable[[list[Any]], Struct],
    extra: dict[str, Any],
) -> StreamingResponse:
    """Run the jobs and stream their progress. The result is `conclude` of theirs, plus `extra`."""
    lock: asyncio.Lock = request.state.backtest
    if lock.locked():
        raise ConflictError("backtest", "another is running; try again when it has ended")

    async def lines() -> AsyncIterator[str]:
        async with lock:
            run = BackgroundJobs(case, jobs)
            try:
                while not isinstance(
                    progress := await run_in_threadpool(run.progress, PROGRESS_EVERY_S), list
                ):
                    yield _line(done=progress)
                yield _line(result=to_builtins(await run_in_threadpool(conclude, progress)) | extra)
            except (EOFError, OSError):
                yield _line(error="The backtest failed; the service's log has the cause.")
            finally:
                run.stop()

    return StreamingResponse(lines(), media_type=NDJSON)


def _line(**values: Any) -> str:
    return json.dumps(values) + "\n"
