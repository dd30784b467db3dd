"""Price feeds and meters. Tokens, passwords and whole addresses go in, and never come out."""

from datetime import datetime
from typing import Annotated, Any
from urllib.parse import urlsplit

from fastapi import APIRouter, Response
from fastapi import Body as Json
from pydantic import Field

from app.api.access import Access, Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example, moment
from app.api.problems import in_body
from app.feeds.meters import sign_hint
from app.model.energy.meters import Meter, MeterKind
from app.model.errors import InputError
from app.model.pricing.feeds import Feed, Publisher
from app.model.slots import to_datetime
from app.model.values import Name, Token
from app.service.actions.energy import meters
from app.service.actions.keys import require_global_admin
from app.service.actions.pricing import feeds
from app.service.reports.site import status

router = APIRouter(tags=["Feeds"], route_class=BoundedRoute)


class NewFeed(Feed, Body):
    model_config = example(kind="energy-charts", zone="DE-LU")

    token: Annotated[Token | None, Field(repr=False)] = None
    """It can be written, and never read."""


class NewMeter(Meter, Body):
    model_config = example(kind="sdm630", host="meter.example")

    password: Annotated[Name | None, Field(repr=False)] = None
    """For HTTP digest authentication. It can be written, and never read."""


class _FeedSecret(Body):
    token: Token | None = None


class _MeterSecret(Body):
    password: Name | None = None


class FeedAnswer(Answer):
    id: str
    kind: Publisher
    zone: str | None
    host: str | None
    """Of a feed of the kind `url`."""
    hours_left: float
    """Until the end of the prices or forecasts that it has given the site, or their next gap."""
    last_fetch: datetime | None
    """The last one that got a good reply."""
    next_fetch: datetime
    last_error: str | None
    """Null again after a good fetch."""
    licence: str | None
    settings: dict[str, Any]
    """All but its `url` and its token."""


class FeedList(Answer):
    feeds: list[FeedAnswer]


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
    """Of a solar meter, which has no `load_kw`."""
    last_error: str | None
    """Why it could not be read, or else what is wrong with its readings."""
    settings: dict[str, Any]
    """All but its `url` and its password."""


class MeterList(Answer):
    meters: list[BuildingMeter]


def feeds_of(access: Access) -> list[FeedAnswer]:
    now_s, rows = feeds.list_feeds(access.service, access.site_id)
    return [
        FeedAnswer(
            id=row.id,
            kind=row.feed.kind,
            zone=row.feed.zone,
            host=urlsplit(row.feed.url or "").hostname,
            hours_left=round(row.hours_left(now_s), 2),
            last_fetch=moment(row.succeeded_s),
            next_fetch=to_datetime(row.due_s),
            last_error=row.refusal or row.error,
            licence=row.licence,
            settings=row.feed.model_dump(exclude={"url"}),
        )
        for row in rows
    ]


@router.get("/feeds")
def list_feeds(access: Viewer) -> FeedList:
    return FeedList(feeds=feeds_of(access))


@router.post("/feeds", status_code=201)
def add_feed(access: Operator, body: NewFeed) -> FeedAnswer:
    """It is fetched at once, in the background."""
    if body.url:
        require_global_admin(access.key, "url")
    feed = Feed(**body.model_dump(exclude={"token"}))
    name = feeds.add_feed(access.service, access.site_id, feed, body.token)
    return next(answer for answer in feeds_of(access) if answer.id == name)


@router.patch("/feeds/{feed_id}")
def change_feed(
    access: Operator,
    feed_id: Name,
    patch: Annotated[dict[str, Any], Json(examples=[{"zone": "NL"}])],
) -> FeedAnswer:
    """Any of its settings; null restores a default. The token stays, unless `kind` or `url`
    changes."""
    if "url" in patch or _has_address(access, feed_id):
        require_global_admin(access.key, "url")
    with in_body():
        patch = _checked(patch, NewFeed, _FeedSecret)
        feeds.change_feed(access.service, access.site_id, feed_id, patch)
    return next(answer for answer in feeds_of(access) if answer.id == feed_id)


def _has_address(access: Access, feed_id: str) -> bool:
    return any(feed.host for feed in feeds_of(access) if feed.id == feed_id)


def _checked(patch: dict[str, Any], whole: type[Body], secret: type[Body]) -> dict[str, Any]:
    for name in patch.keys() - whole.model_fields.keys():
        raise InputError(name[:200], "is not a known field")
    given = {name: patch[name] for name in secret.model_fields if name in patch}
    return patch | secret.model_validate(given).model_dump(exclude_unset=True)


@router.delete("/feeds/{feed_id}", status_code=204, response_class=Response)
def remove_feed(access: Operator, feed_id: Name) -> None:
    """The site keeps the prices that it has. A `url` feed needs a global admin."""
    if _has_address(access, feed_id):
        require_global_admin(access.key, "url")
    feeds.remove_feed(access.service, access.site_id, feed_id)


def _fault(meter: Meter, text: str | None) -> str | None:
    if meter.solar or not text:
        return None
    return f"{text} ({hint})" if (hint := sign_hint(meter)) else text


@router.get("/meters")
def list_meters(access: Viewer) -> MeterList:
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
    """Needs a global admin, since it names an address."""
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
    """Any of its settings; null restores a default. The password stays, unless the address
    changes. Needs a global admin."""
    require_global_admin(access.key, "meter_id")
    with in_body():
        patch = _checked(patch, NewMeter, _MeterSecret)
        meters.change_meter(access.service, access.site_id, meter_id, patch)
    return next(answer for answer in list_meters(access).meters if answer.id == meter_id)


@router.delete("/meters/{meter_id}", status_code=204, response_class=Response)
def remove_meter(access: Operator, meter_id: Name, forget_load: bool = False) -> None:
    """Room is still kept for the load that it has shown, unless `forget_load` is true.

    Needs a global admin, as adding it does.
    """
    require_global_admin(access.key, "meter_id")
    meters.remove_meter(access.service, access.site_id, meter_id, forget_load=forget_load)
