"""Bookings: the cars that a site expects."""

from typing import Self

from fastapi import APIRouter
from pydantic import Field, model_validator

from app.api.access import Operator
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example
from app.model.charging.bookings import Booked
from app.model.drivers.drivers import Percent
from app.model.events import MAX_STAY_S
from app.model.pricing.tariffs import Weekday
from app.model.values import Amount, Name, Positive, Time
from app.service.actions.charging import bookings

router = APIRouter(tags=["Prices and forecasts"], route_class=BoundedRoute)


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
    def _check_times(self) -> Self:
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


@router.post("/forecasts/arrivals")
def post_expected_cars(access: Operator, body: ExpectedCars) -> ExpectedCarsAnswer:
    """Book expected cars. The plan reserves capacity for them until their arrival time.

    Bookings without an id are identified by their values, so a retry does not double them. To
    expect two cars that are alike, list both in one post.
    """
    posted = [car.booked() for car in body.arrivals]
    expected = bookings.post(access.service, access.site_id, posted)
    return ExpectedCarsAnswer(expected=expected)
