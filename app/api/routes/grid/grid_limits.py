"""The grid operator's limits, and their log."""

import math
from datetime import datetime
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response

from app.api.access import Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.exports import CSV_ANSWER, WantsCsv, csv_answer, every_row
from app.api.fields import FROM_NEXT, PAGE, Answer, Body, End, Limit, Start, example, moment
from app.api.problems import in_body
from app.model.grid.grid_limits import API, GridLimit, Note, Scope
from app.model.values import Amount, Name, Time
from app.service.actions.grid import grid_limits
from app.service.reports.grid import grid_limits as grid
from app.store.postgres.queries.grid.grid_limits import Entry

router = APIRouter(tags=["Grid"], route_class=BoundedRoute)


class NewGridLimit(Body):
    model_config = example(scope="controllable", limit_kw=7.56, end="2026-05-04T19:00:00+02:00")

    scope: Scope
    """`site` is the whole import. `controllable` is what cars and batteries take from the grid."""
    limit_kw: Amount
    start: Time | None = None
    """Now, if left out."""
    end: Time | None = None
    """If left out, it holds until it is deleted."""
    note: Note = ""


class LimitFields(Answer):
    source: str
    """`api`, `curtailment`, `14a`, or the connection that sent it."""
    id: str
    scope: Scope
    circuit: str | None
    limit_kw: float | None
    limit_a: float | None
    """Only a curtailment has this, or a `circuit`."""
    start: datetime | None
    end: datetime | None
    note: str


class GridLimitAnswer(LimitFields):
    in_force: bool


class GridLimitList(Answer):
    limits: list[GridLimitAnswer]


class LoggedLimit(LimitFields):
    """A past or present limit. `start` and `end` are when it really began and ended."""

    mean_kw: float | None
    """What was drawn within its scope, up to the last decision. Null if that is under a minute."""
    highest_kw: float | None
    """The highest mean of a five-minute slot."""
    mean_a: float | None
    highest_a: float | None
    """Only for a curtailment in amps: on the most loaded phase, as is `mean_a`."""


class GridLog(Answer):
    limits: list[LoggedLimit]
    next: str | None
    """The `cursor` for the next page."""


def _answer(limit: GridLimit, now_s: float) -> GridLimitAnswer:
    return GridLimitAnswer(**dict(limit), in_force=limit.holds(now_s))


def _logged(entry: Entry) -> dict[str, Any]:
    drawn = dict.fromkeys(("mean_kw", "highest_kw", "mean_a", "highest_a"))
    if figures := entry.drawn.mean_and_highest:
        unit = "a" if entry.limit.limit_kw is None else "kw"
        drawn |= {f"mean_{unit}": round(figures[0], 3), f"highest_{unit}": round(figures[1], 3)}
    return dict(entry.limit) | {"start": moment(entry.start_s), "end": moment(entry.end_s)} | drawn


@router.get("/grid-limits")
def list_grid_limits(access: Viewer) -> GridLimitList:
    """List the present and future grid limits, from every source."""
    now_s, limits = grid.present_and_future(access.service, access.site_id)
    return GridLimitList(limits=[_answer(limit, now_s) for limit in limits])


@router.get("/grid-limits/log", response_model=GridLog, responses=CSV_ANSWER)
def get_grid_log(
    access: Viewer,
    wants_csv: WantsCsv,
    start: Start = None,
    end: End = None,
    cursor: Annotated[
        str, Query(pattern=r"^[0-9]{1,18}$", description="The last page's `next`"), FROM_NEXT
    ] = "0",
    limit: Limit = PAGE,
) -> GridLog | Response:
    """List each limit that has applied, its source, and what was drawn under it, newest first."""
    span_s = start.timestamp() if start else 0, end.timestamp() if end else math.inf
    page = partial(grid.log_page, access.service, access.site_id, span_s)
    if wants_csv:
        rows = map(_logged, every_row(page, 0))
        return csv_answer("grid-limits", list(LoggedLimit.model_fields), rows)
    entries, after = page(int(cursor), limit)
    following = None if after is None else str(after)
    return GridLog.model_validate({"limits": list(map(_logged, entries)), "next": following})


@router.put("/grid-limits/{limit_id:path}")
def put_grid_limit(access: Operator, limit_id: Name, body: NewGridLimit) -> GridLimitAnswer:
    """Set a limit, or replace the one with this id. The setpoints are revised immediately."""
    with in_body():
        limit = GridLimit(source=API, id=limit_id, **dict(body))
    return _answer(limit, grid_limits.put(access.service, access.site_id, limit))


@router.delete("/grid-limits/{limit_id:path}", status_code=204, response_class=Response)
def lift_grid_limit(access: Operator, limit_id: Name) -> None:
    """Lift a limit that was set with `PUT`. The log keeps it."""
    grid_limits.lift(access.service, access.site_id, limit_id)
