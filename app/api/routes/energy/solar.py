"""The site's solar forecast feed. Its API key is never returned."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Response
from pydantic import Field

from app.api.access import Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example, moment
from app.feeds.solar import CREDITS
from app.model.energy.solar import SolarFeed
from app.model.values import if_mismatched
from app.service.actions.energy import solar

router = APIRouter(tags=["Feeds"], route_class=BoundedRoute)

ApiKey = Annotated[
    str,
    Field(pattern=r"^[A-Za-z0-9_-]{4,128}$"),
    if_mismatched("must be the publisher's API key: letters, digits and hyphens"),
]


class NewSolarFeed(SolarFeed, Body):
    model_config = example(
        kind="open-meteo",
        latitude=52.52,
        longitude=13.41,
        planes=[{"peak_kw": 30, "tilt_deg": 20, "compass_deg": 180}],
    )

    token: Annotated[ApiKey | None, Field(repr=False)] = None
    """A paid plan's API key, which is never read back. Left out it stays; null removes it."""


class SolarFeedAnswer(Answer):
    feed: SolarFeed | None = None
    """Null if the site has none."""
    has_token: bool = False
    last_fetch: datetime | None = None
    """The last successful fetch."""
    next_fetch: datetime | None = None
    last_error: str | None = None
    """The publisher's own message. Null again after a successful fetch."""
    next_day_kwh: float | None = None
    """The energy forecast for the 24 hours from the last fetch, before any correction."""
    credit: str | None = None
    """The attribution to show with the forecast."""


@router.get("/solar-feed")
def get_solar_feed(access: Viewer) -> SolarFeedAnswer:
    """Get the solar forecast feed's settings and its last fetch."""
    if (job := solar.feed_of(access.service, access.site_id)) is None:
        return SolarFeedAnswer()
    feed = SolarFeed.model_validate_json(job.settings)
    return SolarFeedAnswer(
        feed=feed,
        has_token=job.secret is not None,
        last_fetch=moment(job.succeeded_s),
        next_fetch=moment(job.due_s),
        last_error=job.error,
        next_day_kwh=job.state.get("next_day_kwh"),
        credit=CREDITS[feed.kind],
    )


@router.put("/solar-feed")
def put_solar_feed(access: Operator, body: NewSolarFeed) -> SolarFeedAnswer:
    """Set the solar forecast feed. It is fetched immediately, in the background.

    A change resets the learnt correction.
    """
    feed = SolarFeed(**body.model_dump(exclude={"token"}))
    keeps_token = "token" not in body.model_fields_set
    solar.put_feed(access.service, access.site_id, feed, body.token, keeps_token=keeps_token)
    return get_solar_feed(access)


@router.delete("/solar-feed", status_code=204, response_class=Response)
def remove_solar_feed(access: Operator) -> None:
    """Remove the solar forecast feed, and its forecast."""
    solar.remove_feed(access.service, access.site_id)
