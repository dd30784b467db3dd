"""Curtailments: temporary lower limits, added one at a time."""

from typing import Annotated

from fastapi import APIRouter, Query, Request

from app.api.access import Operator
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, QueryTime, example
from app.api.problems import in_body
from app.model.errors import InputError
from app.model.site.curtailment import Curtailment
from app.model.values import Amount, Name, Time
from app.service.actions.grid import curtailments

router = APIRouter(tags=["Sites"], route_class=BoundedRoute)


class NewCurtailment(Body):
    model_config = example(
        start="2026-05-04T17:00:00+02:00", end="2026-05-04T19:00:00+02:00", limit_kw=20
    )

    start: Time | None = None
    """Now, if left out."""
    end: Time
    circuit: Name | None = None
    """Null for the whole site."""
    limit_kw: Amount | None = None
    limit_a: Amount | None = None


class Curtailments(Answer):
    curtailments: tuple[Curtailment, ...]
    """All curtailments that the site now has."""


@router.post("/curtailments", status_code=201)
def add_curtailment(access: Operator, body: NewCurtailment) -> Curtailments:
    """Add a temporary lower limit.

    It replaces one with the same circuit and start. Those that have ended are dropped.
    """
    request = curtailments.CurtailmentRequest(**dict(body))
    with in_body():
        cuts = curtailments.add(access.service, access.site_id, request)
    return Curtailments(curtailments=cuts)


@router.delete("/curtailments")
def lift_curtailments(
    request: Request,
    access: Operator,
    circuit: Annotated[Name | None, Query(description="Only those on this circuit")] = None,
    start: Annotated[QueryTime | None, Query(description="Only those with this start")] = None,
) -> Curtailments:
    """Lift all curtailments immediately, or those with the given `circuit` or `start`."""
    if request.headers.get("content-length", "0") not in ("0", "2", "4"):  # nothing, {} or null
        raise InputError("body", "is not read here; give circuit and start in the query")
    cuts = curtailments.lift(access.service, access.site_id, circuit, start)
    return Curtailments(curtailments=cuts)
