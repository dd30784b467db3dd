"""Stations that speak OCPP."""

import re
from datetime import datetime
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Depends, Request, Response
from fastapi import Body as Json
from pydantic import AfterValidator, Field

from app.api.access import Access, Operator, Viewer, public_url
from app.api.bodies import BoundedRoute
from app.api.fields import MAX_FIELD_CHARACTERS, Answer, Body, example, moment
from app.api.problems import in_body
from app.model.errors import InputError
from app.model.ocpp.stations import Station
from app.model.results import Reason
from app.model.site.changes import without_secrets
from app.model.slots import to_datetime
from app.model.values import Name
from app.service.actions.keys import require_global_admin
from app.service.actions.ocpp import stations
from app.service.reports.ocpp import stations as reports
from app.store.postgres.queries.ocpp.stations import StationRow

router = APIRouter(tags=["Stations"], route_class=BoundedRoute)


def _fits_an_address(identity: str) -> str:
    if "/" in identity or identity in (".", "..") or identity != identity.strip():
        raise ValueError("may hold no slash, and may not start or end with a space")
    return identity


class _Upstream(Body):
    upstream_password: Annotated[Name | None, Field(repr=False)] = None
    """The password for the back end. Write-only."""


class NewPassword(Body):
    password: str | None = Field(None, min_length=8, max_length=40, pattern=r"^[!-~]+$", repr=False)
    """A password that you choose. With null, one is generated."""


class NewStation(Station, _Upstream, NewPassword):
    model_config = example(id="garage-1")

    id: Annotated[Name, Field(max_length=100), AfterValidator(_fits_an_address)]
    """The identity that the charger connects under."""
    label: Annotated[Name, Field(max_length=60)] | None = None
    """What people call it, such as "Bay 7"."""

    def new(self) -> stations.New:
        station = Station.model_validate(self.model_dump(include=set(Station.model_fields)))
        return stations.New(self.id, station, self.label, self.password, self.upstream_password)


class NewStations(Body):
    model_config = example(stations=[{"id": "garage-1"}, {"id": "garage-2", "label": "Bay 2"}])

    stations: list[NewStation] = Field(min_length=1, max_length=200, fail_fast=True)


class Credentials(Answer):
    id: str
    url: str
    password: str
    """Shown only in this answer."""


class CredentialList(Answer):
    stations: list[Credentials]


class ConnectorAnswer(Answer):
    connector: int
    charger_id: str
    status: str | None
    """As the station last reported it."""
    error: str | None
    vendor_error: str | None
    session_id: str | None
    power_kw: float
    """The setpoint."""
    accepted_kw: float
    """The most that its profile may allow a car that is there."""
    fallback_kw: float
    """What it gives if it loses contact with the service."""
    in_force_kw: float | None
    """The limit that the station itself last reported for its car, if it can."""
    in_step: bool
    """Whether it has accepted the latest decision."""
    disobedient: bool


class StationAnswer(Answer):
    id: str
    label: str | None
    url: str
    online: bool
    since: datetime | None
    """When it last connected or disconnected."""
    faulted: bool
    protocol: str | None = None
    vendor: str | None = None
    model: str | None = None
    serial: str | None = None
    firmware: str | None = None
    skew_s: float = 0
    """How far its clock is ahead."""
    clock_is_unset: bool = False
    profile_trouble: str | None = None
    """Its answer to the last profile, if it did not accept that, or a limit above ours."""
    upstream_trouble: str | None = None
    cards_trouble: str | None = None
    """Its answer to the list of cards, if it did not accept that."""
    refused_measurands: str | None = None
    firmware_status: str | None = None
    diagnostics_status: str | None = None
    connectors: list[ConnectorAnswer]
    settings: Station


class RefusalAnswer(Answer):
    identity: str
    cause: str
    """`unknown_identity`, `no_password`, `wrong_user` or `wrong_password`."""
    address: str
    time: datetime


class StationList(Answer):
    stations: list[StationAnswer]
    refused: list[RefusalAnswer]
    """The latest 50 identities that were refused."""


class FrameAnswer(Answer):
    time: datetime
    sender: str
    """`station` or `service`."""
    frame: str


class FrameList(Answer):
    frames: list[FrameAnswer]


def _url(request: Request, site_id: str, station_id: str) -> str:
    base = re.sub("^http", "ws", public_url(request))
    return f"{base}/ocpp/{quote(site_id, safe='')}/{quote(station_id, safe='')}"


def _connector(row: StationRow, connector: reports.Connector) -> ConnectorAnswer:
    point, number = connector.setpoint, connector.number
    # The full fallback is kept free, though a charger that takes only one period gets less.
    lower_kw = row.facts.get(f"fallback_kw_{number}")
    return ConnectorAnswer(
        connector=connector.number,
        charger_id=connector.charger_id,
        status=connector.status,
        error=connector.error,
        vendor_error=row.connectors[str(number)].get("vendor_error"),
        session_id=point.session_id if point else None,
        power_kw=connector.offer.power_kw,
        accepted_kw=connector.accepted.power_kw,
        fallback_kw=connector.accepted.fallback_kw if lower_kw is None else lower_kw,
        in_force_kw=row.facts.get(f"in_force_kw_{number}"),
        in_step=connector.is_in_step,
        disobedient=point is not None and point.reason == Reason.CHARGER_DISOBEYS,
    )


def _present(request: Request, access: Access, state: reports.StationState) -> StationAnswer:
    row, settings = state.row, state.row.station
    if settings.upstream_url and not access.key.is_global_admin:
        url = without_secrets(settings.upstream_url)
        settings = settings.model_copy(update={"upstream_url": url})
    return StationAnswer(
        id=row.id,
        label=row.label,
        url=_url(request, row.site_id, row.id),
        online=state.is_online,
        since=moment(row.changed_s),
        faulted=reports.is_faulted(row.connectors),
        connectors=[_connector(row, connector) for connector in state.connectors],
        settings=settings,
        **row.facts,
    )


def _check_upstream(access: Access, given: set[str]) -> None:
    """Require a global admin to set a back end, since that address gets control of the station."""
    for name in given & {"upstream_url", "upstream_password"}:
        require_global_admin(access.key, name)


@router.post("/stations", status_code=201)
def add_station(request: Request, access: Operator, body: NewStation) -> Credentials:
    """Add a station, and return the URL and password to enter in it.

    Its connector N is the charger `ID/N`.
    """
    return add_stations(request, access, NewStations(stations=[body])).stations[0]


@router.post("/station-batches", status_code=201)
def add_stations(request: Request, access: Operator, body: NewStations) -> CredentialList:
    """Add up to 200 stations: all of them, or none."""
    for own in body.stations:
        _check_upstream(access, set(own.model_dump(exclude_none=True)))
    passwords = stations.create(access.service, access.site_id, [s.new() for s in body.stations])
    return CredentialList(
        stations=[
            Credentials(id=own.id, url=_url(request, access.site_id, own.id), password=password)
            for own, password in zip(body.stations, passwords, strict=True)
        ]
    )


@router.get("/stations")
def list_stations(request: Request, access: Viewer) -> StationList:
    """List the stations with their connectors, and the latest refused connections."""
    states, unknown_stations = reports.at_site(access.service, access.site_id)
    refused = [
        RefusalAnswer(
            identity=s.identity, cause=s.cause, address=s.address, time=to_datetime(s.at_s)
        )
        for s in unknown_stations
    ]
    return StationList(
        stations=[_present(request, access, state) for state in states], refused=refused
    )


@router.get("/station-labels")
def list_labels(access: Viewer) -> dict[str, str]:
    """List the labels that stations were given, by station id and by charger id."""
    return reports.labels(access.service, access.site_id)


@router.get("/stations/{station_id}")
def get_station(request: Request, access: Viewer, station_id: Name) -> StationAnswer:
    """Get a station's state, connectors and settings."""
    return _present(
        request, access, reports.at_site(access.service, access.site_id, station_id)[0][0]
    )


@router.patch("/stations/{station_id}")
def change_station(
    request: Request,
    access: Operator,
    station_id: Name,
    patch: Annotated[dict[str, Any], Json(examples=[{"unit": "W"}])],
) -> StationAnswer:
    """Change any of a station's settings; null restores a default.

    The station then reconnects, unless only its `label` has changed.
    """
    _check_upstream(access, set(patch))
    with in_body():
        given = {name: value for name, value in patch.items() if value is not None}
        NewStation.model_validate({"id": "any"} | given)
        for name in patch.keys() - Station.model_fields.keys() - {"upstream_password", "label"}:
            raise InputError(name[:MAX_FIELD_CHARACTERS], "is not a setting of a station")
        stations.change(access.service, access.site_id, station_id, patch)
    return get_station(request, access, station_id)


@router.post("/stations/{station_id}/password")
def replace_password(
    request: Request, access: Operator, station_id: Name, body: NewPassword | None = None
) -> Credentials:
    """Replace a station's password, and disconnect the station."""
    password = stations.replace_password(
        access.service, access.site_id, station_id, body.password if body else None
    )
    url = _url(request, access.site_id, station_id)
    return Credentials(id=station_id, url=url, password=password)


@router.delete("/stations/{station_id}", status_code=204, response_class=Response)
def remove_station(access: Operator, station_id: Name) -> None:
    """Remove a station. Its sessions end and no capacity is kept for it, so switch it off first.

    One with a back end needs a global admin.
    """
    [state], _ = reports.at_site(access.service, access.site_id, station_id)
    if state.row.station.upstream_url:
        require_global_admin(access.key, "upstream_url")
    stations.remove(access.service, access.site_id, station_id)


async def _flush_frame_log(request: Request, _access: Operator) -> None:
    await request.state.central_system.write_log()


@router.get("/stations/{station_id}/frames", dependencies=[Depends(_flush_frame_log)])
def get_frames(access: Operator, station_id: Name, day: bool = False) -> FrameList:
    """List a station's latest 60 OCPP messages, without cards or passwords.

    `day` adds up to 1,000 earlier ones of the last day, less heartbeats and meter values.
    """
    found = reports.frames(access.service, access.site_id, station_id, day=day)
    return FrameList(
        frames=[FrameAnswer(time=to_datetime(t), sender=by, frame=text) for t, by, text in found]
    )
