"""What the driver's page reads and changes. The charger's link stands in for a key."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.security import APIKeyHeader

from app.api.access import address_of
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example, moment, seconds
from app.model.events import Edit
from app.model.results import PROMISE_TEXT, Session
from app.model.slots import to_datetime
from app.model.values import Name, Positive, Time
from app.service.actions import driver_links
from app.service.connections.link_check import LinkCheck
from app.service.render import REASON_NAMES
from app.service.reports import driver_view
from app.service.reports.session_costs import Cost

_HEADER = "X-Driver-Link"
_DOCUMENTED = APIKeyHeader(name=_HEADER, scheme_name="link", auto_error=False)


async def _link(
    request: Request, _documented: Annotated[object, Depends(_DOCUMENTED)] = None
) -> driver_links.Link:
    """Looked up and counted once for a request."""
    if "link" not in request.scope:
        check: LinkCheck = request.state.link_check
        token, changes = request.headers.get(_HEADER, "")[:100], request.method != "GET"
        request.scope["link"] = await check.link_of(token, address_of(request), changes=changes)
    link: driver_links.Link = request.scope["link"]
    return link


class _LinkRoute(BoundedRoute):
    most_bytes = 1000

    async def admit(self, request: Request) -> None:
        await _link(request)


router = APIRouter(tags=["Drivers"], route_class=_LinkRoute)
Link = Annotated[driver_links.Link, Depends(_link)]


class CarAnswer(Answer):
    session: str
    """Send it back with a change."""
    power_kw: float
    measured_kw: float | None
    state: str
    reason: str
    reason_text: str
    delivered_kwh: float
    departure: datetime
    energy_kwh: float
    estimated: list[str]
    unknown: list[str]
    promised_kwh: float
    promise_text: str | None
    at_risk_kwh: float
    planned_start: datetime | None
    planned_end: datetime | None
    charge_now: bool
    cost: float | None
    saving: float | None
    """So far, against the same energy at full power from arrival."""


class ChargerAnswer(Answer):
    charger_id: str
    label: str | None
    now: datetime
    timezone: str
    currency: str | None
    may_charge_now: bool
    trouble: str | None
    """Why this charger cannot be used, with or without a car on it."""
    car: CarAnswer | None


class DriverChange(Body):
    model_config = example(
        session="8f1c0a7be2d34410", departure="2026-05-04T17:00:00+02:00", energy_kwh=20
    )

    session: Name
    departure: Time | None = None
    energy_kwh: Positive | None = None
    charge_now: bool | None = None


def _car(link: driver_links.Link, session: Session, cost: Cost | None, why: str) -> CarAnswer:
    return CarAnswer(
        session=link.mark(session.session_id),
        power_kw=session.power_kw,
        measured_kw=session.measured_kw,
        state=session.state.name.lower(),
        reason=REASON_NAMES[session.reason],
        reason_text=why,
        delivered_kwh=session.delivered_kwh,
        departure=to_datetime(session.departure_s),
        energy_kwh=session.energy_kwh,
        estimated=list(session.estimated),
        unknown=list(session.unknown),
        promised_kwh=session.promised_kwh,
        promise_text=PROMISE_TEXT.get(session.promise_limited_by or ""),
        at_risk_kwh=session.at_risk_kwh,
        planned_start=moment(session.planned_start_s),
        planned_end=moment(session.planned_end_s),
        charge_now=session.charge_now,
        cost=cost.cost if cost else None,
        saving=cost.saving if cost else None,
    )


@router.get("/drive/car")
def get_own_car(request: Request, link: Link, response: Response) -> ChargerAnswer:
    """The link's charger, and the car that is on it now."""
    view = driver_view.of_link(request.state.service, link)
    response.headers["Cache-Control"] = "no-store"
    return ChargerAnswer(
        charger_id=link.charger_id,
        label=view.label,
        now=to_datetime(view.now_s),
        timezone=view.site.timezone,
        currency=view.site.currency,
        may_charge_now=view.site.drivers_may_charge_now,
        trouble=view.trouble,
        car=_car(link, view.session, view.cost, view.reason_text) if view.session else None,
    )


@router.patch("/drive/car")
def change_own_car(
    request: Request, link: Link, body: DriverChange, response: Response
) -> ChargerAnswer:
    """A departure and an energy earn a promise."""
    edit = Edit("", seconds(body.departure), body.energy_kwh, charge_now=body.charge_now)
    driver_links.change(request.state.service, link, body.session, edit)
    return get_own_car(request, link, response)
