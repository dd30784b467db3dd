"""Prices and price forecasts: posting, reading and deleting them."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Response
from pydantic import Field

from app.api.access import Access, Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, QueryTime, example, moment
from app.api.problems import in_body
from app.api.uploads import FILE_BODIES, Upload, receive
from app.files.json_text import parse_json
from app.files.limits import MAX_FILE_BYTES
from app.files.prices.read import PriceFile
from app.model.pricing.prices import PriceInterval, to_intervals
from app.model.slots import to_datetime
from app.model.values import PricePerMwh, Time
from app.service.actions.pricing import prices
from app.store.postgres.queries.pricing.prices import Kind

router = APIRouter(tags=["Prices and forecasts"], route_class=BoundedRoute)


From = Annotated[QueryTime, Query(description="From this time")]


Until = Annotated[QueryTime, Query(description="Up to this time")]


class Interval(Body):
    start: Time
    end: Time
    price_per_mwh: PricePerMwh


class Prices(Body):
    model_config = example(
        intervals=[
            {"start": "2026-05-04T08:00:00Z", "end": "2026-05-04T09:00:00Z", "price_per_mwh": 92.4},
            {"start": "2026-05-04T09:00:00Z", "end": "2026-05-04T10:00:00Z", "price_per_mwh": -3.1},
        ]
    )

    intervals: list[Interval] = Field(max_length=120_000, fail_fast=True)


class PricesAnswer(Answer):
    slots: int
    """How many 5-minute slots the intervals cover."""
    revised: bool
    """Whether the present slot's price changed, and the setpoints were revised."""


class ReadInterval(Answer):
    start: datetime
    end: datetime
    price_per_mwh: float


class PriceSummary(Answer):
    """With no intervals, all but `count` is null."""

    count: int
    start: datetime | None
    end: datetime | None
    lowest_per_mwh: float | None
    highest_per_mwh: float | None


class PricesPreview(Answer):
    """The answer to `preview=true`."""

    slots: int
    summary: PriceSummary
    intervals: list[ReadInterval]
    notes: list[str]
    """How a file was read."""


class PostedPrices(Answer):
    """Prices as posted, before the tariff. Adjacent intervals with the same price are joined."""

    prices: list[ReadInterval]
    forecast: list[ReadInterval]


def _read(upload: Upload) -> PriceFile:
    if not upload.is_own_json():
        return upload.prices()
    with in_body():
        posted = Prices.model_validate(parse_json(upload.data, "body")).intervals
    rows = [PriceInterval(i.start.timestamp(), i.end.timestamp(), i.price_per_mwh) for i in posted]
    return PriceFile(rows, None, [])


def _as_read(intervals: list[PriceInterval]) -> list[ReadInterval]:
    return [
        ReadInterval(
            start=to_datetime(i.start_s), end=to_datetime(i.end_s), price_per_mwh=i.price_per_mwh
        )
        for i in intervals
    ]


def _preview(file: PriceFile, slots: int) -> Response:
    intervals = file.intervals
    values = [i.price_per_mwh for i in intervals]
    summary = PriceSummary(
        count=len(intervals),
        start=moment(min((i.start_s for i in intervals), default=None)),
        end=moment(max((i.end_s for i in intervals), default=None)),
        lowest_per_mwh=min(values, default=None),
        highest_per_mwh=max(values, default=None),
    )
    answer = PricesPreview(
        slots=slots, summary=summary, intervals=_as_read(intervals), notes=file.notes
    )
    return Response(answer.model_dump_json(), media_type="application/json")


def _post(upload: Upload, kind: Kind) -> PricesAnswer | Response:
    service, site_id, file = upload.access.service, upload.access.site_id, _read(upload)
    if upload.query.preview:
        return _preview(file, prices.preview(service, site_id, file.intervals))
    slots, revised = prices.post(service, site_id, kind, file.intervals)
    return PricesAnswer(slots=slots, revised=revised)


def _openapi_of_prices() -> dict[str, Any]:
    """Describe the body by hand: FastAPI would read a declared one before the key is checked."""
    own = Prices.model_json_schema()
    own["properties"]["intervals"]["items"] = own.pop("$defs")["Interval"]
    body = {
        "required": True,
        "description": f"Intervals, or a price file of up to {MAX_FILE_BYTES:,} bytes: CSV, xlsx, "
        "JSON, XML or zip, as the body itself or as the form field `file`.",
        "content": {"application/json": {"schema": own}, **FILE_BODIES},
    }
    return {"response_model": PricesAnswer | PricesPreview, "openapi_extra": {"requestBody": body}}


@router.post("/prices", **_openapi_of_prices())
def post_prices(upload: Annotated[Upload, Depends(receive)]) -> PricesAnswer | Response:
    """Post actual prices, past or future. They override forecasts, and earlier posts.

    Intervals may have any length, but may not overlap within a post. A slot takes the time-weighted
    mean of those that touch it. A post that changes the present slot's price revises the setpoints
    immediately; other prices count from the next decision.

    A price file may be the body or the form field `file`. All of it is stored, or none, and
    `preview=true` only tells how it was read. Local times are in the site's zone unless the file or
    `timezone` gives another. If the file leaves something open, the 422 names the parameter that
    settles it as `field`, with any `choices`.
    """
    return _post(upload, "actual")


@router.post("/forecasts/prices", **_openapi_of_prices())
def post_price_forecast(upload: Annotated[Upload, Depends(receive)]) -> PricesAnswer | Response:
    """Post forecast prices, for slots that have no actual price. The body is as for `/prices`."""
    return _post(upload, "forecast")


@router.get("/prices")
def get_prices(access: Viewer, start: From, end: Until) -> PostedPrices:
    """Get the actual and forecast prices of a period, as they were posted."""
    slots = prices.slots_of(start.timestamp(), end.timestamp())
    posted = prices.read(access.service, access.site_id, slots)
    actual, forecast = (
        _as_read(to_intervals(slots.start, values)) for values in (posted.actual, posted.forecast)
    )
    return PostedPrices(prices=actual, forecast=forecast)


def _delete(access: Access, kind: Kind, start: From, end: Until) -> PricesAnswer:
    slots = prices.slots_of(start.timestamp(), end.timestamp())
    deleted, revised = prices.delete(access.service, access.site_id, kind, slots)
    return PricesAnswer(slots=deleted, revised=revised)


@router.delete("/prices")
def delete_prices(access: Operator, start: From, end: Until) -> PricesAnswer:
    """Delete the actual prices of every slot that the period touches.

    Past energy is priced again.
    """
    return _delete(access, "actual", start, end)


@router.delete("/forecasts/prices")
def delete_price_forecast(access: Operator, start: From, end: Until) -> PricesAnswer:
    """Delete the forecast prices of every slot that the period touches."""
    return _delete(access, "forecast", start, end)
