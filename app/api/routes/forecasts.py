"""Prices and expected cars."""

from typing import Self

from fastapi import APIRouter
from pydantic import Field, model_validator

from app.api.access import Access, Operator
from app.api.fields import Amount, Answer, Body, Positive, PricePerMwh, Time, example
from app.model.events import MAX_STAY_S, Booking
from app.model.prices import PriceInterval
from app.model.site import Name
from app.service import forecasts
from app.store.prices import Kind

router = APIRouter(tags=["Prices and forecasts"])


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

    intervals: list[Interval] = Field(max_length=120_000)


class PricesAnswer(Answer):
    slots: int
    """How many 5-minute slots the intervals cover."""
    revised: bool
    """Whether the present slot's price changed, and the setpoints were decided anew."""


class ExpectedCar(Body):
    booking_id: Name | None = None
    """A later post with this id replaces the booking; `energy_kwh` 0 cancels it."""
    arrival: Time
    departure: Time
    energy_kwh: Amount
    max_power_kw: Positive

    @model_validator(mode="after")
    def _is_a_stay(self) -> Self:
        if not 0 < (self.departure - self.arrival).total_seconds() <= MAX_STAY_S:
            raise ValueError(f"departure: must follow arrival within {MAX_STAY_S // 86_400} days")
        return self

    def to_booking(self) -> Booking:
        times = self.arrival.timestamp(), self.departure.timestamp()
        return Booking(*times, self.energy_kwh, self.max_power_kw)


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

    arrivals: list[ExpectedCar] = Field(max_length=20_000)


class ExpectedCarsAnswer(Answer):
    expected: int
    """How many of the posted cars are still to arrive."""


def _post(access: Access, kind: Kind, body: Prices) -> PricesAnswer:
    intervals = [
        PriceInterval(i.start.timestamp(), i.end.timestamp(), i.price_per_mwh)
        for i in body.intervals
    ]
    slots, revised = forecasts.post_prices(access.service, access.site_id, kind, intervals)
    return PricesAnswer(slots=slots, revised=revised)


@router.post("/prices")
def post_prices(access: Operator, body: Prices) -> PricesAnswer:
    """True prices, past or future. They outrank forecasts, and a later post an earlier one."""
    return _post(access, "actual", body)


@router.post("/forecasts/prices")
def post_price_forecast(access: Operator, body: Prices) -> PricesAnswer:
    """Used for slots that have no true price."""
    return _post(access, "forecast", body)


@router.post("/forecasts/arrivals")
def post_expected_cars(access: Operator, body: ExpectedCars) -> ExpectedCarsAnswer:
    """The plan keeps room for these cars from the next decision until their arrival time."""
    posted = [(car.booking_id, car.to_booking()) for car in body.arrivals]
    expected = forecasts.post_bookings(access.service, access.site_id, posted)
    return ExpectedCarsAnswer(expected=expected)
