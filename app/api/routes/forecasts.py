"""Prices, expected cars and expected building load."""

from datetime import datetime
from typing import Annotated, Any, Self

from fastapi import APIRouter, Depends, Response
from pydantic import Field, model_validator

from app.api.access import Operator
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, Signed, example, moment
from app.api.problems import in_body
from app.api.uploads import FILE_BODIES, Upload, receive
from app.files.json_text import parse_json
from app.files.limits import MAX_FILE_BYTES
from app.files.prices.read import PriceFile
from app.model.charging.bookings import Booked
from app.model.drivers.drivers import Percent
from app.model.energy.building import BuildingInterval
from app.model.events import MAX_STAY_S
from app.model.pricing.prices import PriceInterval
from app.model.pricing.tariffs import Weekday
from app.model.slots import to_datetime
from app.model.values import Amount, Name, Positive, PricePerMwh, Time
from app.service.actions.charging import bookings
from app.service.actions.energy import building_forecasts
from app.service.actions.pricing import prices
from app.store.postgres.queries.pricing.prices import Kind

router = APIRouter(tags=["Prices and forecasts"], route_class=BoundedRoute)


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
    """Whether the present slot's price changed, and the setpoints were decided anew."""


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


class ExpectedCar(Body):
    booking_id: Name | None = None
    """A later post with this id replaces the booking; `energy_kwh` 0 cancels it."""
    arrival: Time
    departure: Time
    energy_kwh: Amount
    max_power_kw: Positive
    charger_id: Name | None = None
    """With this or `driver_id`, capacity is held, and the car's arrival takes the booking over."""
    driver_id: Name | None = None
    weekdays: list[Weekday] = Field([], max_length=7)
    """The days of arrival on which it repeats, at the same local times."""
    battery_kwh: Positive | None = None
    target_soc_percent: Percent | None = None
    """It replaces `energy_kwh` once the charger reports a state of charge."""

    @model_validator(mode="after")
    def _is_a_stay(self) -> Self:
        if not 0 < (self.departure - self.arrival).total_seconds() <= MAX_STAY_S:
            raise ValueError(f"departure: must follow arrival within {MAX_STAY_S // 86_400} days")
        return self

    def booked(self) -> Booked:
        return Booked(
            id=self.booking_id or "",
            arrival_s=self.arrival.timestamp(),
            departure_s=self.departure.timestamp(),
            **self.model_dump(exclude={"booking_id", "arrival", "departure"}),
        )


class ExpectedCars(Body):
    model_config = example(
        arrivals=[
            {
                "booking_id": "van-3",
                "arrival": "2026-05-04T13:00:00Z",
                "departure": "2026-05-04T16:00:00Z",
                "energy_kwh": 30,
                "max_power_kw": 22,
            }
        ]
    )

    arrivals: list[ExpectedCar] = Field(max_length=20_000, fail_fast=True)


class ExpectedCarsAnswer(Answer):
    expected: int
    """How many of the posted cars are still to arrive."""


class ExpectedLoad(Body):
    start: Time
    end: Time
    load_kw: Signed | None = None
    """The building's, without the cars."""
    solar_kw: Amount | None = None
    """Output that `load_kw` is not already net of."""

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.load_kw is None and self.solar_kw is None:
            raise ValueError("needs load_kw or solar_kw")
        return self


class ExpectedLoads(Body):
    model_config = example(
        intervals=[{"start": "2026-05-04T10:00:00Z", "end": "2026-05-04T11:00:00Z", "solar_kw": 18}]
    )

    intervals: list[ExpectedLoad] = Field(max_length=20_000, fail_fast=True)
    circuit: Name | None = None
    """Where the building's meter is; null for the site's connection."""


class ExpectedLoadsAnswer(Answer):
    slots: int
    """How many 5-minute slots of the next seven days it covers. The rest is not kept."""


def _read(upload: Upload) -> PriceFile:
    if not upload.is_own_json():
        return upload.prices()
    with in_body():
        posted = Prices.model_validate(parse_json(upload.data, "body")).intervals
    rows = [PriceInterval(i.start.timestamp(), i.end.timestamp(), i.price_per_mwh) for i in posted]
    return PriceFile(rows, None, [])


def as_read(intervals: list[PriceInterval]) -> list[ReadInterval]:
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
        slots=slots, summary=summary, intervals=as_read(intervals), notes=file.notes
    )
    return Response(answer.model_dump_json(), media_type="application/json")


def _post(upload: Upload, kind: Kind) -> PricesAnswer | Response:
    service, site_id, file = upload.access.service, upload.access.site_id, _read(upload)
    if upload.query.preview:
        return _preview(file, prices.preview(service, site_id, file.intervals))
    slots, revised = prices.post(service, site_id, kind, file.intervals)
    return PricesAnswer(slots=slots, revised=revised)


def _takes_prices() -> dict[str, Any]:
    """FastAPI would read a declared body before it checks the key, so this describes one."""
    own = Prices.model_json_schema()
    own["properties"]["intervals"]["items"] = own.pop("$defs")["Interval"]
    body = {
        "required": True,
        "description": f"Intervals, or a price file of up to {MAX_FILE_BYTES:,} bytes: CSV, xlsx, "
        "JSON, XML or zip, as the body itself or as the form field `file`.",
        "content": {"application/json": {"schema": own}, **FILE_BODIES},
    }
    return {"response_model": PricesAnswer | PricesPreview, "openapi_extra": {"requestBody": body}}


@router.post("/prices", **_takes_prices())
def post_prices(upload: Annotated[Upload, Depends(receive)]) -> PricesAnswer | Response:
    """True prices, past or future. They outrank forecasts, and a later post an earlier one.

    Intervals may have any length, but may not overlap within a post. A slot takes the time-weighted
    mean of those that touch it. A post that changes the present slot's price revises the setpoints
    immediately; other prices count from the next decision.

    A price file may be the body or the form field `file`. All of it is stored, or none, and
    `preview=true` only tells how it was read. Local times are in the site's zone unless the file or
    `timezone` gives another. If the file leaves something open, the 422 names the parameter that
    settles it as `field`, with any `choices`.
    """
    return _post(upload, "actual")


@router.post("/forecasts/prices", **_takes_prices())
def post_price_forecast(upload: Annotated[Upload, Depends(receive)]) -> PricesAnswer | Response:
    """Used for slots that have no true price."""
    return _post(upload, "forecast")


@router.post("/forecasts/arrivals")
def post_expected_cars(access: Operator, body: ExpectedCars) -> ExpectedCarsAnswer:
    """The plan keeps room for these cars from the next decision until their arrival time.

    Bookings without an id are known by their values, so a retry does not double them. To expect two
    cars that are alike, list both in one post.
    """
    posted = [car.booked() for car in body.arrivals]
    expected = bookings.post(access.service, access.site_id, posted)
    return ExpectedCarsAnswer(expected=expected)


@router.post("/forecasts/building")
def post_building_forecast(access: Operator, body: ExpectedLoads) -> ExpectedLoadsAnswer:
    """Plans use it in place of the usual day. A later post outranks an earlier one.

    A field that is left out follows the usual day. Promises count on a posted `load_kw`, but a
    meter's reading rules the present. With no meter, the posted load stands in for one in plans and
    limits, and enters no bill.
    """
    intervals = [
        BuildingInterval(i.start.timestamp(), i.end.timestamp(), i.load_kw, i.solar_kw)
        for i in body.intervals
    ]
    slots = building_forecasts.post(access.service, access.site_id, body.circuit, intervals)
    return ExpectedLoadsAnswer(slots=slots)
