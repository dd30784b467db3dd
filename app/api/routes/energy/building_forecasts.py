"""Posted forecasts of the building's load and solar output."""

from typing import Self

from fastapi import APIRouter
from pydantic import Field, model_validator

from app.api.access import Operator
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, Signed, example
from app.model.energy.building import BuildingInterval
from app.model.values import Amount, Name, Time
from app.service.actions.energy import building_forecasts

router = APIRouter(tags=["Prices and forecasts"], route_class=BoundedRoute)


class ExpectedLoad(Body):
    start: Time
    end: Time
    load_kw: Signed | None = None
    """The building's load, without the cars."""
    solar_kw: Amount | None = None
    """Output that `load_kw` is not already net of."""

    @model_validator(mode="after")
    def _has_a_value(self) -> Self:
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


@router.post("/forecasts/building")
def post_building_forecast(access: Operator, body: ExpectedLoads) -> ExpectedLoadsAnswer:
    """Post a forecast of the building's load or solar output.

    Plans use it in place of the usual day, and a later post overrides an earlier one.

    A field that is left out follows the usual day. Promises count on a posted `load_kw`, but a
    meter's reading overrides it for the present. With no meter, the posted load is used in plans
    and limits, but not in bills.
    """
    intervals = [
        BuildingInterval(i.start.timestamp(), i.end.timestamp(), i.load_kw, i.solar_kw)
        for i in body.intervals
    ]
    slots = building_forecasts.post(access.service, access.site_id, body.circuit, intervals)
    return ExpectedLoadsAnswer(slots=slots)
