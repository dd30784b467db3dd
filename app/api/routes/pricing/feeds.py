"""Price feeds. Tokens and full URLs are never returned."""

from datetime import datetime
from typing import Annotated, Any
from urllib.parse import urlsplit

from fastapi import APIRouter, Response
from fastapi import Body as Json
from pydantic import Field

from app.api.access import Access, Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, checked_patch, example, moment
from app.api.problems import in_body
from app.model.pricing.feeds import Feed, Publisher
from app.model.slots import to_datetime
from app.model.values import Name, Token
from app.service.actions.keys import require_global_admin
from app.service.actions.pricing import feeds

router = APIRouter(tags=["Feeds"], route_class=BoundedRoute)


class NewFeed(Feed, Body):
    model_config = example(kind="energy-charts", zone="DE-LU")

    token: Annotated[Token | None, Field(repr=False)] = None
    """Write-only."""


class _FeedSecret(Body):
    token: Token | None = None


class FeedAnswer(Answer):
    id: str
    kind: Publisher
    zone: str | None
    host: str | None
    """Only for a feed of the kind `url`."""
    hours_left: float
    """Hours until the end of the prices or forecasts that it has given, or their next gap."""
    last_fetch: datetime | None
    """The last successful fetch."""
    next_fetch: datetime
    last_error: str | None
    """Null again after a good fetch."""
    licence: str | None
    settings: dict[str, Any]
    """All but its `url` and its token."""


class FeedList(Answer):
    feeds: list[FeedAnswer]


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
    """List the price feeds, each with its last fetch and error."""
    return FeedList(feeds=feeds_of(access))


@router.post("/feeds", status_code=201)
def add_feed(access: Operator, body: NewFeed) -> FeedAnswer:
    """Add a price feed. It is fetched immediately, in the background."""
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
    """Change any of a price feed's settings; null restores a default.

    The token is kept, unless `kind` or `url` changes.
    """
    if "url" in patch or _has_address(access, feed_id):
        require_global_admin(access.key, "url")
    with in_body():
        patch = checked_patch(patch, NewFeed, _FeedSecret)
        feeds.change_feed(access.service, access.site_id, feed_id, patch)
    return next(answer for answer in feeds_of(access) if answer.id == feed_id)


def _has_address(access: Access, feed_id: str) -> bool:
    return any(feed.host for feed in feeds_of(access) if feed.id == feed_id)


@router.delete("/feeds/{feed_id}", status_code=204, response_class=Response)
def remove_feed(access: Operator, feed_id: Name) -> None:
    """Remove a price feed. Its prices are kept. A `url` feed needs a global admin."""
    if _has_address(access, feed_id):
        require_global_admin(access.key, "url")
    feeds.remove_feed(access.service, access.site_id, feed_id)
