"""Sites, their settings and their status."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, Response
from fastapi import Body as Json
from msgspec import to_builtins
from msgspec.structs import asdict

from app.api.access import Access, Admin, Operator, Viewer, anywhere
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, example, moment
from app.api.problems import in_body
from app.api.routes.pricing.feeds import FeedAnswer, feeds_of
from app.model.grid.grid_limits import Scope
from app.model.keys import ADMINS, VIEWERS
from app.model.results import Load
from app.model.site.settings import Site
from app.model.slots import slot_start, to_datetime
from app.model.values import Name
from app.service.actions.keys import require, require_global_key
from app.service.actions.site import deletion, outside, sites
from app.service.clock import ManualClock
from app.service.errors import ChangedError, ConflictError, ForbiddenError, NotFoundError
from app.service.reports.charging import waiting
from app.service.reports.energy import flows
from app.service.reports.site import status

router = APIRouter(tags=["Sites"], route_class=BoundedRoute)


class NewSite(Site):
    model_config = example(id="depot", timezone="Europe/Oslo", limit_kw=150)

    id: Name


class LoadAnswer(Answer):
    circuit: str | None
    """Null for the site's connection."""
    phase: str | None
    """Null for a limit in kW; else the figures are amps on this phase, or of `imbalance`."""
    limit: float
    cars: float
    building: float
    discharge: float
    """What batteries take off the limit. One that charges is in `building`."""
    curtailed_until: datetime | None = None
    """In `/status`: the end of the grid limit or curtailment that sets `limit`, if one does."""
    limited_by: str | None = None
    """In `/status`: the source of that limit, which may have no end."""
    scope: Scope = "site"
    """Under `controllable`, `building` is the batteries' charging less the solar surplus."""


class SiteLine(Answer):
    id: str
    policy: str
    cars: int
    power_kw: float
    degraded: list[str]
    cars_at_risk: int
    alarms: dict[str, int]
    """How many stood at the last look, by kind."""
    fullest: LoadAnswer | None
    """The limit with the least to spare, as a share."""


class SiteList(Answer):
    sites: list[SiteLine]


class ShadowAnswer(Answer):
    policy: str
    lag: int
    """Live decisions that it has yet to follow."""
    error: str | None


class MeterAnswer(Answer):
    circuit: str | None
    last_reading: datetime
    stale: bool
    load_kw: float
    """Without the chargers."""
    solar_kw: float
    has_answered: bool
    """If not, `last_reading` is when it was added, and it has shown no load."""
    fault: str | None
    """`frozen`, `reversed`, `not_following`, `wrong_phases` or `no_phases`."""
    fault_text: str | None


class BatteryAnswer(Answer):
    id: str
    state: str
    """`controlled`, `watched`, `not_following`, `stale` or `not_known`."""
    last_reading: datetime | None
    stored_kwh: float | None
    power_kw: float | None
    """As measured; negative discharges. Null, like `stored_kwh`, without a fresh reading."""
    setpoint_kw: float | None


class SolarAnswer(Answer):
    power_kw: float | None
    """The sum of the solar meters' fresh readings. Null if there is none: it is then unknown."""
    last_reading: datetime | None
    is_in_load: bool
    """The site's meter is net of it, so the building itself uses that `load_kw` plus this."""
    forecast_factor: float | None
    """The past weeks' measured energy over their forecast; null until there have been both."""


class FlowAnswer(Answer):
    power_kw: float | None
    """Null if it is not known."""
    basis: str
    """`measured`, `calculated` from the other parts, partly `assumed`, or `unknown`."""


class FlowsAnswer(Answer):
    """`grid` + `solar` = `battery` + `building` + `cars`. A part that the site lacks is null."""

    grid: FlowAnswer
    """Negative exports."""
    solar: FlowAnswer | None = None
    battery: FlowAnswer | None = None
    """Negative discharges."""
    building: FlowAnswer | None = None
    """Its own load. Null if no meter sees it."""
    cars: FlowAnswer
    """Less what they lend."""
    unknown_kw: float | None
    """What the unknown parts take together; negative if they supply it. Null if all are known."""


class SetAsideAnswer(Answer):
    time: datetime
    charger_id: str | None
    """Null for a building's meter."""
    circuit: str | None
    field: str
    value: float


class LetDownAnswer(Answer):
    visits: int
    """By drivers who gave no departure."""
    cars: float
    """Those that left much shorter than with plain load balancing. Each counts by its chance."""
    queue: float
    """The virtual queue that sets the caution."""


class StatusAnswer(Answer):
    now: datetime
    manual_clock: bool
    feeds: list[FeedAnswer]
    slot_start: datetime
    """The slot of the latest decision."""
    last_tick: datetime
    last_decision: datetime
    policy: str
    degraded: list[str]
    """Empty when all is well."""
    error: str | None
    """Why the last attempt at a tick failed."""
    cars: int
    power_kw: float
    peak_kw: float
    """In this billing period."""
    price_per_mwh: float | None
    flows: FlowsAnswer
    loads: list[LoadAnswer]
    meters: list[MeterAnswer]
    batteries: list[BatteryAnswer]
    battery_planned_kw: list[float]
    """The batteries' total in each slot from the present one. Negative discharges."""
    solar: SolarAnswer | None
    """Null if the site has neither a solar reading nor a solar forecast."""
    silent_chargers: list[str]
    disobedient_chargers: list[str]
    """They draw more than their setpoints, and are counted at what they draw."""
    undeclared_chargers: list[str]
    """They have a car but are not in the wiring, so they are counted on every circuit."""
    set_aside: list[SetAsideAnswer]
    """The last day's doubtful readings, up to 20. They entered no count, peak or habit."""
    planned_kw: list[float]
    """The cars' planned load in each slot from `slot_start`."""
    shadows: list[ShadowAnswer]
    let_down: LetDownAnswer


IfMatch = Annotated[
    str | None, Header(description="The `ETag` last read: a 412 if the settings have changed since")
]


def _versions(if_match: str | None) -> list[str] | None:
    """A weak tag counts too, since a proxy that compresses makes ours weak."""
    if if_match is None or if_match.strip() == "*":
        return None
    return [tag.strip().removeprefix("W/").strip('"') for tag in if_match.split(",")]


def _tagged(response: Response, site: Site) -> Site:
    response.headers["ETag"] = f'"{sites.version(site)}"'
    return site


@router.get("/site")
def get_site(access: Viewer, response: Response) -> Site:
    return _tagged(response, sites.settings(access.service, access.site_id))


@router.patch("/site")
def change_site(
    access: Operator,
    patch: Annotated[dict[str, Any], Json(examples=[{"timezone": "Europe/Oslo", "limit_kw": 80}])],
    response: Response,
    if_match: IfMatch = None,
) -> Site:
    """A JSON merge patch on what `GET /site` shows. The setpoints are revised at once.

    Objects merge, lists are replaced, and null restores a default (RFC 7396). For `billing_day` and
    `retention_days`, null is itself a value. Send the `ETag` of `GET /site` as `If-Match`, here or
    with `PUT`, to get a 412 if the settings have changed since.
    """
    with in_body():
        site = sites.patch(access.service, access.site_id, patch, _versions(if_match))
    return _tagged(response, site)


@router.put("/site", responses={201: {"model": Site, "description": "The site was made"}})
def replace_site(
    access: Operator, site: Site, response: Response, if_match: IfMatch = None
) -> Site:
    """Replaces every setting; those left out take their defaults. Makes the site if need be.

    It lifts no grid limit and no curtailment.
    """
    service, site_id = access.service, access.site_id
    try:
        return _tagged(response, sites.replace(service, site_id, site, _versions(if_match)))
    except NotFoundError as missing:
        if if_match is not None:
            raise ChangedError("If-Match", missing.cause) from None
        if access.key.role not in ADMINS or access.key.sites is not None:
            cause = f"{missing.cause}, and only a global admin may make one"
            raise ForbiddenError("site", cause) from None
    if sites.create(service, site_id, site):
        response.status_code = 201
        return _tagged(response, site)
    return _tagged(response, sites.replace(service, site_id, site))


@router.get("/sites")
def list_sites(access: Annotated[Access, Depends(anywhere(*VIEWERS))]) -> SiteList:
    """The sites that this key may see."""
    alarms = status.alarm_counts(access.service, access.key.sites)
    lines = [
        SiteLine.model_validate(
            asdict(summary) | {"id": site_id, "fullest": summary.fullest, "alarms": alarms[site_id]}
        )
        for site_id, summary in status.overview(access.service, access.key.sites).items()
    ]
    return SiteList(sites=lines)


@router.post("/sites", status_code=201)
def create_site(access: Admin, body: NewSite) -> NewSite:
    """An id, and any settings."""
    require_global_key(access.key)
    site = Site.model_validate(body.model_dump(exclude={"id"}))
    if not sites.create(access.service, body.id, site):
        raise ConflictError("id", f"there is a site {body.id!r} already")
    return body


@router.delete("/sites/{site_id:path}", status_code=204, response_class=Response)
def delete_site(access: Admin, site_id: Name) -> None:
    """With its history, its stations and the keys that were only for it. There is no undoing it.

    The site `default` comes back empty.
    """
    require(access.key, ADMINS, site_id)
    outside.check_may_remove(access.service, access.key, site_id)
    deletion.delete(access.service, site_id)


def _load(site: Site, load: Load, at_s: float) -> LoadAnswer:
    cut = waiting.grid_limit_on(site, load, at_s)
    return LoadAnswer(
        **asdict(load),
        curtailed_until=cut.end if cut else None,
        limited_by=cut.source if cut else None,
    )


@router.get("/status")
def get_status(access: Viewer) -> StatusAnswer:
    """What is degraded, the loads against their limits, and the last tick."""
    found = status.of_site(access.service, access.site_id)
    row, summary = found.row, found.summary
    return StatusAnswer(
        now=to_datetime(found.now_s),
        manual_clock=isinstance(access.service.clock, ManualClock),
        feeds=feeds_of(access),
        slot_start=slot_start(row.slot),
        last_tick=to_datetime(summary.tick_s),
        last_decision=to_datetime(summary.at_s),
        policy=summary.policy,
        degraded=list(found.degraded),
        let_down=LetDownAnswer(
            visits=summary.let_downs.visits,
            cars=summary.let_downs.count,
            queue=summary.let_downs.length,
        ),
        error=row.error,
        cars=summary.cars,
        power_kw=summary.power_kw,
        peak_kw=summary.peak_kw,
        price_per_mwh=summary.price_per_mwh,
        flows=FlowsAnswer.model_validate(
            to_builtins(found.flows) | {"unknown_kw": flows.unknown_kw(found.flows)}
        ),
        loads=[_load(row.site, load, summary.at_s) for load in summary.loads],
        meters=[
            MeterAnswer.model_validate(
                asdict(meter)
                | {"last_reading": to_datetime(meter.read_s), "fault_text": meter.fault_text}
            )
            for meter in summary.meters
        ],
        batteries=[
            BatteryAnswer.model_validate(asdict(each) | {"last_reading": moment(each.read_s)})
            for each in found.batteries
        ],
        battery_planned_kw=found.battery_planned_kw.round(3).tolist(),
        solar=found.solar
        and SolarAnswer.model_validate(
            asdict(found.solar) | {"last_reading": moment(found.solar.read_s)}
        ),
        silent_chargers=list(summary.silent_chargers),
        disobedient_chargers=list(summary.disobedient_chargers),
        undeclared_chargers=list(summary.undeclared_chargers),
        set_aside=[
            SetAsideAnswer.model_validate(asdict(reading) | {"time": to_datetime(reading.at_s)})
            for reading in summary.set_aside
        ],
        planned_kw=found.planned_kw.tolist(),
        shadows=[
            ShadowAnswer(policy=s.policy, lag=row.serial - s.serial, error=s.error)
            for s in found.shadows
        ],
    )
