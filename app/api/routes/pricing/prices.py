"""The prices that a site has: reading them back, and deleting wrong ones."""

from typing import Annotated

from fastapi import APIRouter, Query

from app.api.access import Access, Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, QueryTime
from app.api.routes.forecasts import PricesAnswer, ReadInterval, as_read
from app.model.pricing.prices import to_intervals
from app.service.actions.pricing import prices
from app.store.postgres.queries.pricing.prices import Kind

router = APIRouter(tags=["Prices and forecasts"], route_class=BoundedRoute)

From = Annotated[QueryTime, Query(description="From this time")]
Until = Annotated[QueryTime, Query(description="Up to this time")]


class PostedPrices(Answer):
    """As posted, before the tariff. Neighbours with the same price are joined."""

    prices: list[ReadInterval]
    forecast: list[ReadInterval]


@router.get("/prices")
def get_prices(access: Viewer, start: From, end: Until) -> PostedPrices:
    slots = prices.slots_of(start.timestamp(), end.timestamp())
    posted = prices.read(access.service, access.site_id, slots)
    actual, forecast = (
        as_read(to_intervals(slots.start, values)) for values in (posted.actual, posted.forecast)
    )
    return PostedPrices(prices=actual, forecast=forecast)


def _delete(access: Access, kind: Kind, start: From, end: Until) -> PricesAnswer:
    slots = prices.slots_of(start.timestamp(), end.timestamp())
    deleted, revised = prices.delete(access.service, access.site_id, kind, slots)
    return PricesAnswer(slots=deleted, revised=revised)


@router.delete("/prices")
def delete_prices(access: Operator, start: From, end: Until) -> PricesAnswer:
    """Of every slot that the span touches. Past energy in them is priced anew."""
    return _delete(access, "actual", start, end)


@router.delete("/forecasts/prices")
def delete_price_forecast(access: Operator, start: From, end: Until) -> PricesAnswer:
    return _delete(access, "forecast", start, end)
