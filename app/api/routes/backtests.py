"""What the site would have saved on a file of past sessions."""

import asyncio
import json
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from msgspec import structs

from app.api import uploads
from app.api.access import Access, Operator
from app.api.bodies import BoundedRoute
from app.backtest.case import Case
from app.backtest.trial import Trial, Verdict
from app.files.sessions.read import read_sessions
from app.files.tables.options import column_map
from app.model.site import Site
from app.model.values import Name
from app.service.actions import sites, trials
from app.service.errors import ConflictError

router = APIRouter(tags=["Comparison"], route_class=BoundedRoute)

LINES = "application/x-ndjson"
NEWS_S = 1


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
    responses={200: {"content": {LINES: {"schema": {"type": "string"}}}}},
    openapi_extra={"requestBody": {"required": True, "content": uploads.FILE_BODIES}},
)
async def run_backtest(
    request: Request, access: Operator, query: Annotated[BacktestQuery, Depends()]
) -> StreamingResponse:
    """The body is a file of sessions. Nothing is stored, and closing the connection ends the run.

    The answer is lines of JSON: `{"done": 0.4}` while it runs, and then `{"result": {...}}`.
    """
    data = await uploads.file_body(request)
    case, site, notes = await run_in_threadpool(_read, access, query, data)
    if request.state.backtest.locked():
        raise ConflictError("backtest", "another is running; try again when it has ended")
    return StreamingResponse(_lines(request.state.backtest, case, site, notes), media_type=LINES)


def _read(access: Access, query: BacktestQuery, body: bytes) -> tuple[Case, Site, list[str]]:
    name, data = uploads.unwrapped(body)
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
    case, site = trials.case_of(access.service, access.site_id, file.stays, blind=query.blind)
    return case, site, [*map(str.strip, file.summary().splitlines()), *case.notes]


async def _lines(
    turn: asyncio.Lock, case: Case, site: Site, notes: list[str]
) -> AsyncIterator[str]:
    async with turn:
        trial, done = Trial(case, site), 0.0
        try:
            while not isinstance(news := await run_in_threadpool(trial.news, NEWS_S), Verdict):
                done = news or done
                yield _line(done=done)
            yield _line(result=structs.asdict(news) | {"currency": site.currency, "notes": notes})
        except (EOFError, OSError):
            yield _line(error="The backtest failed; the service's log has the cause.")
        finally:
            trial.stop()


def _line(**values: Any) -> str:
    return json.dumps(values) + "\n"
