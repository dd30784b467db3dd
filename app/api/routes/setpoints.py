"""Setpoints and queues: present, past and in shadow."""

import math
import re
from datetime import datetime
from typing import Annotated, Any
from urllib.parse import parse_qsl

from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from app.api.access import VIEWERS, Viewer, check, check_charger, look_up
from app.api.fields import PAGE, Answer, End, Limit, Start, example, period
from app.model.errors import InputError
from app.model.site import Name
from app.model.slots import SLOT_S, slot_of
from app.service import shadows, sites
from app.service.publish import iso, rebuild, setpoint_fields
from app.store.keys import Role
from app.store.live import QUEUES, SETPOINTS, Found, charger_field

router = APIRouter(tags=["Setpoints"])

_POLLERS: tuple[Role, ...] = (*VIEWERS, "charger")
_NAME = re.compile(r"[^\x00-\x1f\x7f]{1,128}")
_LAST_SLOT = 2**31 - 1


class SetpointAnswer(Answer):
    charger_id: str
    session_id: str
    power_kw: float
    current_a: float | None
    """Null where the charger's wiring is not declared."""
    valid_until: datetime
    fallback_kw: float
    """The power to apply after `valid_until`."""
    reason: str


class Setpoints(Answer):
    model_config = example(
        slot_start="2026-05-04T08:05:00Z",
        setpoints=[
            {
                "charger_id": "bay-7",
                "session_id": "s-1042",
                "power_kw": 11,
                "current_a": None,
                "valid_until": "2026-05-04T08:16:00Z",
                "fallback_kw": 5.5,
                "reason": "cheap",
            }
        ],
    )

    slot_start: datetime
    setpoints: list[SetpointAnswer]


class PastSetpointAnswer(SetpointAnswer):
    slot_start: datetime
    revision: int
    """Zero for the slot's first decision. A setpoint holds until the site's next decision."""
    decided_at: datetime
    cause: str
    """`tick`, `arrival`, `departure`, `edit`, `price` or `settings`."""
    policy: str


class SetpointPage(Answer):
    setpoints: list[PastSetpointAnswer]
    next: str | None
    """Pass as `cursor` for the next page."""


class QueueAnswer(Answer):
    group: str
    cars: int
    q: float
    """The demand queue, in kW-slots."""
    z: float
    """The delay queue, in kW-slots."""
    v: float
    threshold_per_mwh: float | None
    """The group charges below this price; null if there is no such price."""
    power_kw: float


class Queues(Answer):
    slot_start: datetime
    queues: list[QueueAnswer]


def _parameter(name: str, description: str) -> dict[str, Any]:
    schema = {"type": "string", "minLength": 1, "maxLength": 128}
    return {"name": name, "in": "query", "description": description, "schema": schema}


def _name(query: dict[str, str], field: str) -> str | None:
    value = query.get(field)
    if value is not None and not _NAME.fullmatch(value):
        raise InputError(field, "must be 1 to 128 printable characters")
    return value


async def _published(
    request: Request, site_id: str, field: str, found: Found, name: bytes
) -> Response:
    slot_start, items = found.slot_start, found.items
    if slot_start is None:
        fresh = await run_in_threadpool(rebuild, request.state.service, site_id)
        slot_start, items = fresh.slot_start.encode(), fresh.fields.get(field, "").encode()
    body = b'{"slot_start":"%s","%s":[%s]}' % (slot_start, name, items)
    return Response(body, media_type="application/json")


# Chargers poll this, so it parses its own query and passes on the JSON that Redis holds.
@router.get(
    "/setpoints",
    response_model=Setpoints,
    openapi_extra={
        "security": [{"key": []}],
        "parameters": [
            _parameter("site", "The site's id"),
            _parameter("charger_id", "Only this charger; the list is empty if it has no car"),
        ],
    },
)
async def get_setpoints(request: Request) -> Response:
    """The power that each car should draw now."""
    query = dict(parse_qsl(request.scope["query_string"].decode("latin-1"), keep_blank_values=True))
    site_id, charger_id = _name(query, "site") or sites.DEFAULT, _name(query, "charger_id")
    field = SETPOINTS if charger_id is None else charger_field(charger_id)
    key, found = await look_up(request, site_id, field)
    check(key, _POLLERS, site_id)
    if charger_id is not None:
        check_charger(key, charger_id)
    elif key.charger_id is not None:
        field = charger_field(key.charger_id)
        _, found = await look_up(request, site_id, field)
    return await _published(request, site_id, field, found, b"setpoints")


@router.get("/queues", response_model=Queues)
async def get_queues(request: Request, access: Viewer) -> Response:
    """Each group's queues and power in the present slot. Policies without queues have none."""
    _, found = await look_up(request, access.site_id, QUEUES)
    return await _published(request, access.site_id, QUEUES, found, b"queues")


@router.get("/setpoints/history")
def get_setpoint_history(
    access: Viewer,
    start: Start = None,
    end: End = None,
    charger_id: Name | None = None,
    session_id: Name | None = None,
    cursor: Annotated[
        str, Query(pattern=r"^[0-9]{1,18}-[0-9]{1,9}$", description="The last page's `next`")
    ] = "0-0",
    limit: Limit = PAGE,
) -> SetpointPage:
    """Every setpoint of every decision in the slots that the period touches, oldest first."""
    start_s, end_s = period(start, end)
    serial, position = cursor.split("-")
    found = sites.history(
        access.service,
        access.site_id,
        range(slot_of(start_s or 0), _LAST_SLOT if end_s is None else math.ceil(end_s / SLOT_S)),
        charger_id=charger_id,
        session_id=session_id,
        after=(int(serial), int(position)),
        limit=limit + 1,
    )
    rows = [
        setpoint_fields(past.setpoint)
        | {
            "slot_start": iso(past.decision.slot * SLOT_S),
            "revision": past.decision.revision,
            "decided_at": iso(past.decision.at_s),
            "cause": past.decision.cause,
            "policy": past.decision.policy,
        }
        for past in found[:limit]
    ]
    last = found[limit - 1] if len(found) > limit else None
    following = f"{last.decision.serial}-{last.position}" if last else None
    return SetpointPage.model_validate({"setpoints": rows, "next": following})


@router.get("/baselines/{policy}/setpoints")
def get_baseline_setpoints(
    access: Viewer, policy: Name, charger_id: Name | None = None
) -> Setpoints:
    """What one of the site's `shadows` would give its simulated cars now."""
    slot, points = shadows.setpoints(access.service, access.site_id, policy)
    rows = [setpoint_fields(p) for p in points if charger_id in (None, p.charger_id)]
    return Setpoints.model_validate({"slot_start": iso(slot * SLOT_S), "setpoints": rows})
