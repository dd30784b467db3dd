"""Meters that the service reads. Passwords and full URLs are never returned."""

from datetime import datetime
from typing import Annotated, Any
from urllib.parse import urlsplit

from fastapi import APIRouter, Response
from fastapi import Body as Json
from pydantic import Field

from app.api.access import Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, checked_patch, example, moment
from app.api.problems import in_body
from app.feeds.meters import sign_hint
from app.model.energy.meters import Meter, MeterKind
from app.model.values import Name
from app.service.actions.energy import meters
from app.service.actions.keys import require_global_admin
from app.service.reports.site import status

router = APIRouter(tags=["Feeds"], route_class=BoundedRoute)


class NewMeter(Meter, Body):
    model_config = example(kind="sdm630", host="meter.example")

    password: Annotated[Name | None, Field(repr=False)] = None
    """For HTTP digest authentication. Write-only."""


class _MeterSecret(Body):
    password: Name | None = None


class BuildingMeter(Answer):
    id: str
    kind: MeterKind
    host: str | None
    topic: str | None
    circuit: str | None
    last_reading: datetime | None
    load_kw: float | None
    solar: bool
    solar_kw: float | None
    """The output at a solar meter, which has no `load_kw`."""
    last_error: str | None
    """Why it could not be read, or else what is wrong with its readings."""
    settings: dict[str, Any]
    """All but its `url` and its password."""


class MeterList(Answer):
    meters: list[BuildingMeter]


def _fault(meter: Meter, text: str | None) -> str | None:
    if meter.solar or not text:
        return None
    return f"{text} ({hint})" if (hint := sign_hint(meter)) else text


@router.get("/meters")
def list_meters(access: Viewer) -> MeterList:
    """List the meters that the service reads, each with its last reading and error."""
    states = status.of_site(access.service, access.site_id).summary.meters
    faults = {state.circuit: state.fault_text for state in states}
    answers = [
        BuildingMeter(
            id=row.id,
            kind=row.meter.kind,
            host=row.meter.host or urlsplit(row.meter.url or "").hostname,
            topic=row.meter.topic,
            circuit=row.meter.circuit,
            last_reading=moment(row.succeeded_s),
            load_kw=row.state.get("load_kw"),
            solar=row.meter.solar,
            solar_kw=row.state.get("solar_kw"),
            last_error=row.error or _fault(row.meter, faults.get(row.meter.circuit)),
            settings=row.meter.model_dump(exclude={"url"}),
        )
        for row in meters.list_meters(access.service, access.site_id)
    ]
    return MeterList(meters=answers)


@router.post("/meters", status_code=201)
def add_meter(access: Operator, body: NewMeter) -> BuildingMeter:
    """Add a meter. Needs a global admin, since it names an address.

    With a building's meter, cars are limited until its first reading.
    """
    require_global_admin(access.key, "url" if body.url else "host")
    meter = Meter(**body.model_dump(exclude={"password"}))
    name = meters.add_meter(access.service, access.site_id, meter, body.password)
    return next(answer for answer in list_meters(access).meters if answer.id == name)


@router.patch("/meters/{meter_id}")
def change_meter(
    access: Operator,
    meter_id: Name,
    patch: Annotated[dict[str, Any], Json(examples=[{"invert": True}])],
) -> BuildingMeter:
    """Change any of a meter's settings; null restores a default. Needs a global admin.

    The password is kept, unless the address changes.
    """
    require_global_admin(access.key, "meter_id")
    with in_body():
        patch = checked_patch(patch, NewMeter, _MeterSecret)
        meters.change_meter(access.service, access.site_id, meter_id, patch)
    return next(answer for answer in list_meters(access).meters if answer.id == meter_id)


@router.delete("/meters/{meter_id}", status_code=204, response_class=Response)
def remove_meter(access: Operator, meter_id: Name, forget_load: bool = False) -> None:
    """Remove a meter. Needs a global admin.

    Headroom is still kept for the load that it has shown, unless `forget_load` is true.
    """
    require_global_admin(access.key, "meter_id")
    meters.remove_meter(access.service, access.site_id, meter_id, forget_load=forget_load)
