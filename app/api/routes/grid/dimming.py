"""The dimming input of section 14a EnWG. Its password and full URL are never returned."""

from datetime import datetime
from typing import Annotated, Literal
from urllib.parse import urlsplit

from fastapi import APIRouter, Response
from pydantic import Field, StrictBool, StrictFloat

from app.api.access import Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example, moment
from app.model.grid.dimming import SIGNAL, Dimming, Place, floor_kw
from app.model.values import Name
from app.service.actions.grid import dimming
from app.service.actions.keys import require_global_admin
from app.service.actions.site import outside
from app.service.reports.grid import grid_limits
from app.store.postgres.queries.grid.dimming import KIND, DimmingRow

router = APIRouter(tags=["Grid"], route_class=BoundedRoute)
State = Literal["free", "dimmed", "waiting", "silent"]


class NewDimming(Dimming, Body):
    model_config = example(kind="modbus", host="relay.example", modbus={"address": 0})

    password: Annotated[Name | None, Field(repr=False)] = None
    """For HTTP digest authentication. Write-only."""


class DimmingValue(Body):
    model_config = example(value=True)

    value: StrictBool | StrictFloat | Name
    """The contact's state, or watts."""


class DimmingInput(Answer):
    kind: str
    signal: str
    host: str | None
    port: int | None
    device_id: int
    rtu: bool
    modbus: Place | None
    topic: str | None
    path: str | None
    invert: bool
    watts_per_unit: float
    no_limit_value: float | None
    limit_kw: float
    safe_kw: float
    timeout_s: float
    every_s: float
    state: State
    """`waiting` for its first value, and `silent`, both mean that `safe_kw` holds."""
    in_force_kw: float | None
    last_reading: datetime | None
    last_error: str | None


class DimmingAnswer(Answer):
    input: DimmingInput | None
    devices: int
    """The site's chargers and batteries of over 4.2 kW."""
    proposed_kw: float
    """Their combined minimum power, by the simultaneity formula."""


def _state(row: DimmingRow, view: grid_limits.InputView) -> State:
    if row.is_silent(view.now_s):
        return "silent"
    if row.job.succeeded_s is None:
        return "waiting"
    return "dimmed" if any(limit.id == SIGNAL for limit in view.limits) else "free"


def _input(row: DimmingRow, view: grid_limits.InputView) -> DimmingInput:
    return DimmingInput(
        **row.dimming.model_dump(exclude={"host", "url"}),
        host=row.dimming.host or urlsplit(row.dimming.url or "").hostname,
        state=_state(row, view),
        in_force_kw=min((limit.limit_kw or 0 for limit in view.limits), default=None),
        last_reading=moment(row.job.succeeded_s),
        last_error=row.error,
    )


@router.get("/dimming")
def get_dimming(access: Viewer) -> DimmingAnswer:
    """Get the input by which the grid operator dims the site under section 14a EnWG, if any."""
    view = grid_limits.input_of(access.service, access.site_id)
    own = _input(view.row, view) if view.row else None
    return DimmingAnswer(input=own, devices=view.devices, proposed_kw=floor_kw(view.devices))


@router.put("/dimming")
def put_dimming(access: Operator, body: NewDimming) -> DimmingAnswer:
    """Set the dimming input. The safe limit holds until its first value.

    An input with an address needs a global admin.
    """
    for field in ("url", "host", "topic"):
        if getattr(body, field):
            require_global_admin(access.key, field)
    outside.check_may_remove(access.service, access.key, access.site_id, KIND)
    settings = Dimming(**body.model_dump(exclude={"password"}))
    dimming.connect(access.service, access.site_id, settings, body.password)
    return get_dimming(access)


@router.delete("/dimming", status_code=204, response_class=Response)
def remove_dimming(access: Operator) -> None:
    """Remove the dimming input, and lift its limits. One with an address needs a global admin."""
    outside.check_may_remove(access.service, access.key, access.site_id, KIND)
    dimming.disconnect(access.service, access.site_id)


@router.post("/dimming/value")
def push_dimming_value(access: Operator, body: DimmingValue) -> DimmingAnswer:
    """Post the value of an input of the kind `pushed`.

    Repeat within `timeout_s`, changed or not.
    """
    dimming.push(access.service, access.site_id, body.value)
    return get_dimming(access)
