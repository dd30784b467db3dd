"""Price feeds and meters. Tokens, passwords and whole addresses go in, and never come out."""

from datetime import datetime
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import APIRouter, Response
from pydantic import Field

from app.api.access import Access, Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example, moment
from app.model.feeds import Feed, Publisher
from app.model.meters import Meter, MeterKind
from app.model.slots import to_datetime
from app.model.values import Name, Token
from app.service.actions import feeds
from app.service.actions.keys import require_admin_of_every_site
from app.service.reports import status

router = APIRouter(tags=["Feeds"], route_class=BoundedRoute)


class NewFeed(Feed, Body):
    model_config = example(kind="energy-charts", zone="DE-LU")

    token: Annotated[Token | None, Field(repr=False)] = None
    """It can be written, and never read."""


class NewMeter(Meter, Body):
    model_config = example(kind="sdm630", host="meter.example")

    password: Annotated[Name | None, Field(repr=False)] = None
    """For HTTP digest authentication. It can be written, and never read."""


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
        require_admin_of_every_site(access.key, "url")
    feed = Feed(**body.model_dump(exclude={"token"}))
    name = feeds.add_feed(access.service, access.site_id, feed, body.token)
    return next(answer for answer in feeds_of(access) if answer.id == name)


@router.delete("/feeds/{feed_id}", status_code=204, response_class=Response)
def remove_feed(access: Operator, feed_id: Name) -> None:
    """The site keeps the prices that it has."""
    feeds.remove_feed(access.service, access.site_id, feed_id)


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
            last_error=row.error or (None if row.meter.solar else faults.get(row.meter.circuit)),
        )
        for row in feeds.list_meters(access.service, access.site_id)
    ]
    return MeterList(meters=answers)


@router.post("/meters", status_code=201)
def add_meter(access: Operator, body: NewMeter) -> BuildingMeter:
    """Needs an admin of every site, since it names an address."""
    require_admin_of_every_site(access.key, "url" if body.url else "host")
    meter = Meter(**body.model_dump(exclude={"password"}))
    name = feeds.add_meter(access.service, access.site_id, meter, body.password)
    return next(answer for answer in list_meters(access).meters if answer.id == name)


@router.delete("/meters/{meter_id}", status_code=204, response_class=Response)
def remove_meter(access: Operator, meter_id: Name, forget_load: bool = False) -> None:
    """Room is still kept for the load that it has shown, unless `forget_load` is true."""
    feeds.remove_meter(access.service, access.site_id, meter_id, forget_load=forget_load)
