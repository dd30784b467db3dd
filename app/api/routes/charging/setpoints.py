"""Setpoints and queues: present, past and in shadow."""

import math
from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from app.api.access import Viewer
from app.api.exports import CSV_ANSWER, WantsCsv, csv_answer, every_row
from app.api.fields import FROM_NEXT, PAGE, Answer, End, Limit, Start, example, period
from app.model.slots import SLOT_S, iso, slot_of
from app.model.values import Name
from app.service.live.render import battery_fields, setpoint_fields
from app.service.reports.site import status
from app.service.running.history import shadows
from app.store.postgres.queries.charging.decisions import PastSetpoint
from app.store.redis.live import Published

router = APIRouter(tags=["Setpoints"])

_LAST_SLOT = 2**31 - 1


class SetpointAnswer(Answer):
    charger_id: str
    session_id: str
    power_kw: float
    """Negative only for a car whose arrival gave a `max_discharge_kw`, while it lends."""
    current_a: float | None
    """Null where the charger's wiring is not declared."""
    valid_until: datetime
    fallback_kw: float
    """The power to apply after `valid_until`."""
    reason: str


class BatterySetpointAnswer(Answer):
    id: str
    power_kw: float
    """Negative to discharge."""
    valid_until: datetime
    """After this the battery should go back to its own control."""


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
    batteries: list[BatterySetpointAnswer] = Field(default_factory=list)
    """The controlled batteries. Left out of the answer for one charger."""


class PastSetpointAnswer(SetpointAnswer):
    slot_start: datetime
    revision: int
    """Zero for the slot's first decision. A setpoint holds until the next one listed."""
    decided_at: datetime
    cause: str
    """`tick`, `arrival`, `departure`, `edit`, `price`, `settings`, `reading` or `poll`."""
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
    plans_kw: list[list[float | None]]
    """The buffer, newest plan first, each from this slot on; null where a plan has no value."""


class Queues(Answer):
    slot_start: datetime
    queues: list[QueueAnswer]


def as_json(published: Published, name: bytes) -> bytes:
    batteries = b"" if published.batteries is None else b',"batteries":[%s]' % published.batteries
    parts = published.slot_start, name, published.items, batteries
    return b'{"slot_start":"%s","%s":[%s]%s}' % parts


@router.get("/queues", response_model=Queues)
async def get_queues(request: Request, access: Viewer) -> Response:
    """Get each group's queues and power in the present slot. Empty for policies without queues."""
    published = await request.state.setpoints.queues(access.site_id)
    return Response(as_json(published, b"queues"), media_type="application/json")


def _past_fields(past: PastSetpoint) -> dict[str, Any]:
    return setpoint_fields(past.setpoint) | {
        "slot_start": iso(past.decision.slot * SLOT_S),
        "revision": past.decision.revision,
        "decided_at": iso(past.decision.at_s),
        "cause": past.decision.cause,
        "policy": past.decision.policy,
    }


@router.get("/setpoints/history", response_model=SetpointPage, responses=CSV_ANSWER)
def get_setpoint_history(
    access: Viewer,
    as_csv: WantsCsv,
    start: Start = None,
    end: End = None,
    charger_id: Name | None = None,
    session_id: Name | None = None,
    cursor: Annotated[
        str,
        Query(pattern=r"^[0-9]{1,18}-[0-9]{1,9}$", description="The last page's `next`"),
        FROM_NEXT,
    ] = "0-0",
    limit: Limit = PAGE,
) -> SetpointPage | Response:
    """List every setpoint of every decision in the slots that the period touches, oldest first.

    Decisions after a reading or a poll that changed no setpoint are left out.
    """
    start_s, end_s = period(start, end)
    slots = range(slot_of(start_s or 0), _LAST_SLOT if end_s is None else math.ceil(end_s / SLOT_S))

    def page(after: str, size: int) -> tuple[list[dict[str, Any]], str | None]:
        serial, position = after.split("-")
        found = status.history(
            access.service,
            access.site_id,
            slots,
            charger_id=charger_id,
            session_id=session_id,
            after=(int(serial), int(position)),
            limit=size + 1,
        )
        last = found[size - 1] if len(found) > size else None
        following = f"{last.decision.serial}-{last.position}" if last else None
        return [_past_fields(past) for past in found[:size]], following

    if as_csv:
        columns = list(
            dict.fromkeys(["slot_start", "decided_at", *PastSetpointAnswer.model_fields])
        )
        return csv_answer("setpoints", columns, every_row(page, cursor))
    rows, following = page(cursor, limit)
    return SetpointPage.model_validate({"setpoints": rows, "next": following})


@router.get("/baselines/{policy}/setpoints")
def get_baseline_setpoints(
    access: Viewer, policy: Name, charger_id: Name | None = None
) -> Setpoints:
    """Get the setpoints that one of the site's `shadows` would give its simulated cars now."""
    slot, points, batteries = shadows.setpoints(access.service, access.site_id, policy)
    rows = [setpoint_fields(p) for p in points if charger_id in (None, p.charger_id)]
    return Setpoints.model_validate(
        {
            "slot_start": iso(slot * SLOT_S),
            "setpoints": rows,
            "batteries": [battery_fields(point) for point in batteries],
        }
    )
