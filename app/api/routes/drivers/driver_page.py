"""What the driver's page reads and changes. It authenticates with a link's token, not a key."""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, Self

from fastapi import APIRouter, Depends, Request, Response
from fastapi.security import APIKeyHeader
from pydantic import model_validator

from app.api.access import address_of
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example, moment, seconds
from app.model.drivers.drivers import Language, Percent, ReadyBy, WeeklyPlan
from app.model.events import OFFLINE, Edit, Target
from app.model.results import PROMISE_TEXT
from app.model.slots import to_datetime
from app.model.values import Amount, MailAddress, Name, Positive, Time
from app.service.actions.drivers import driver_links
from app.service.connections.link_check import LinkCheck
from app.service.live.render import REASON_NAMES
from app.service.reports.drivers import driver_page

_HEADER = "X-Driver-Link"
_MAX_TOKEN_CHARACTERS = 100
_DOCUMENTED = APIKeyHeader(name=_HEADER, scheme_name="link", auto_error=False)


async def _link(
    request: Request, _documented: Annotated[object, Depends(_DOCUMENTED)] = None
) -> driver_links.Link:
    """Return the request's link. It is looked up and rate-limited once for each request."""
    if "link" not in request.scope:
        check: LinkCheck = request.state.link_check
        token, changes = (
            request.headers.get(_HEADER, "")[:_MAX_TOKEN_CHARACTERS],
            request.method != "GET",
        )
        request.scope["link"] = await check.link_of(token, address_of(request), changes=changes)
    link: driver_links.Link = request.scope["link"]
    return link


class _LinkRoute(BoundedRoute):
    max_bytes = 4000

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
    held_by_grid: bool
    """Whether a limit of the grid operator pauses or slows the car."""
    held_until: datetime | None
    """That limit's end, if it has one."""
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
    """The saving so far, against uncontrolled charging of the same energy."""
    owed: float | None
    """What the driver owes so far, with tax. Null if the site sets no price."""
    soc_percent: float | None
    may_lend: bool
    """Whether the car can discharge."""
    lend_kwh: float
    lent_kwh: float
    refill_kwh: float
    """What makes up for `lent_kwh`. The car has gained `delivered_kwh` less this."""
    credit: float | None
    """The credit for lending. It is in `owed` already, and comes off `cost`."""
    solar_only: bool


class PastCharge(Answer):
    arrival: datetime
    energy_kwh: float
    owed: float | None


class Personal(Answer):
    name: str | None
    email: str | None
    mail_when_stopped: bool
    lend_kwh: float | None
    solar_only: bool | None
    past: list[PastCharge]


class OwnPrice(Answer):
    """The driver's price, with tax. One of the two fields is null."""

    per_kwh: float | None
    cost_plus_per_kwh: float | None


class ChargerAnswer(Answer):
    charger_id: str
    label: str | None
    now: datetime
    timezone: str
    currency: str | None
    may_charge_now: bool
    has_solar: bool
    lending_wear_per_kwh: float
    """What a driver is credited for each kWh lent, before tax."""
    trouble: str | None
    """Why this charger cannot be used, with or without a car on it."""
    is_offline: bool
    car: CarAnswer | None
    price: OwnPrice | None
    battery_kwh: float | None
    ready_by: list[ReadyBy] | None
    """The driver's weekly plan. Null for a car with no card."""
    proposed_ready_by: list[ReadyBy]
    personal: Personal | None
    """Only for a personal link."""


class DriverChange(Body):
    model_config = example(
        session="8f1c0a7be2d34410", departure="2026-05-04T17:00:00+02:00", energy_kwh=20
    )

    session: Name
    departure: Time | None = None
    energy_kwh: Positive | None = None
    charge_now: bool | None = None
    target_soc_percent: Percent | None = None
    """With `battery_kwh`, where the charger reports a state of charge."""
    battery_kwh: Positive | None = None
    lend_kwh: Amount | None = None
    """How far the car may be taken below its level on arrival. 0 ends lending."""
    solar_only: bool | None = None

    @model_validator(mode="after")
    def _has_a_battery(self) -> Self:
        if (self.target_soc_percent is None) != (self.battery_kwh is None):
            raise ValueError("battery_kwh: goes together with target_soc_percent")
        return self

    def edit(self) -> Edit:
        target = Target.of(self.target_soc_percent, self.battery_kwh)
        wanted = seconds(self.departure), self.energy_kwh
        choices = self.model_dump(include={"charge_now", "lend_kwh", "solar_only"})
        return Edit("", *wanted, target=target, **choices)


class OwnSettings(Body):
    model_config = example(session="8f1c0a7be2d34410", ready_by=[{"time": "07:00"}])

    session: Name | None = None
    """Needed with a charger's link, which may change only `ready_by`."""
    ready_by: WeeklyPlan = ()
    email: MailAddress | None = None
    mail_when_stopped: bool = False
    language: Language | None = None
    battery_kwh: Positive | None = None
    lend_kwh: Amount | None = None
    """For their later stays, as is `solar_only`."""
    solar_only: bool | None = None


def _personal(view: driver_page.DriverView) -> Personal | None:
    past = [
        PastCharge(
            arrival=to_datetime(s.arrival_s),
            energy_kwh=s.delivered_kwh - s.refill_kwh,
            owed=_float(owed),
        )
        for s, _, owed in view.past
    ]
    return Personal.model_validate(dict(view.driver) | {"past": past}) if view.driver else None


def _price(view: driver_page.DriverView) -> OwnPrice | None:
    if (price := view.price) is None:
        return None
    factor, both = 1 + price.tax_percent / 100, (price.per_kwh, price.cost_plus_per_kwh)
    fixed, plus = (None if own is None else float(own * factor) for own in both)
    return OwnPrice(per_kwh=fixed, cost_plus_per_kwh=plus)


def _float(amount: Decimal | None) -> float | None:
    return None if amount is None else float(amount)


def _car(
    link: driver_links.Link, car: driver_page.Charged, view: driver_page.DriverView
) -> CarAnswer:
    session, cost, owed = car
    return CarAnswer(
        session=link.mark(session.session_id),
        power_kw=session.power_kw,
        measured_kw=session.measured_kw,
        state=session.state.name.lower(),
        reason=REASON_NAMES[session.reason],
        reason_text=view.reason_text,
        held_by_grid=view.held_by is not None,
        held_until=view.held_by.end if view.held_by else None,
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
        owed=_float(owed),
        soc_percent=session.soc_percent,
        may_lend=session.max_discharge_kw > 0,
        lend_kwh=session.lend_kwh,
        lent_kwh=session.lent_kwh,
        refill_kwh=session.refill_kwh,
        credit=cost.credit.total if cost else None,
        solar_only=session.solar_only,
    )


@router.get("/drive/car")
def get_own_car(request: Request, link: Link, response: Response) -> ChargerAnswer:
    """Get the link's charger, and the car that is on it now."""
    view = driver_page.of_link(request.state.service, link)
    response.headers["Cache-Control"] = "no-store"
    return ChargerAnswer(
        charger_id=link.charger_id,
        label=view.label,
        now=to_datetime(view.now_s),
        timezone=view.site.timezone,
        currency=view.site.currency,
        may_charge_now=view.site.drivers_may_charge_now,
        has_solar=view.has_solar,
        lending_wear_per_kwh=view.site.lending_wear_per_mwh / 1000,
        trouble=view.trouble,
        is_offline=view.status == OFFLINE,
        car=_car(link, view.car, view) if view.car else None,
        price=_price(view),
        battery_kwh=view.driver.battery_kwh if view.driver else None,
        ready_by=list(view.driver.ready_by) if view.driver else None,
        proposed_ready_by=list(view.proposed),
        personal=_personal(view) if link.driver_id else None,
    )


@router.patch("/drive/car")
def change_own_car(
    request: Request, link: Link, body: DriverChange, response: Response
) -> ChargerAnswer:
    """Change the link's session. With a departure and an energy target, it gets a promise."""
    driver_links.change(request.state.service, link, body.session, body.edit())
    return get_own_car(request, link, response)


@router.patch("/drive/settings")
def change_own_settings(
    request: Request, link: Link, body: OwnSettings, response: Response
) -> ChargerAnswer:
    """Change the driver's own settings. A new weekly plan also applies to the present session."""
    changes = {name: getattr(body, name) for name in body.model_fields_set - {"session"}}
    driver_links.change_driver(request.state.service, link, body.session, changes)
    return get_own_car(request, link, response)
