"""Drivers, and the history that a site starts from."""

from datetime import datetime
from typing import Annotated, Any, Self

from fastapi import APIRouter, Query, Response
from pydantic import Field, model_validator

from app.api.access import Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import PAGE, Answer, Body, Limit, example, moment, seconds
from app.model.charging.past_sessions import MAX_IMPORTED, Stay
from app.model.drivers.drivers import Driver
from app.model.events import MAX_STAY_S
from app.model.slots import to_datetime
from app.model.values import Name, Positive, Time
from app.service.actions.drivers import drivers
from app.store.postgres.queries.drivers.drivers import DriverRow

router = APIRouter(tags=["Drivers"], route_class=BoundedRoute)


class DriverAnswer(Driver):
    driver_id: str
    visits: int
    """Past sessions that estimates can draw on."""
    last_visit: datetime | None
    listed: bool
    """False for a card that was only seen. `only_listed_drivers` refuses it."""
    merged: dict[str, dict[str, Any]] | None
    """If it was once stored under ids that differed only by case: the settings under each."""


class RefusedCard(Answer):
    card: str
    time: datetime


class RefusedCards(Answer):
    cards: list[RefusedCard]


class DriverPage(Answer):
    drivers: list[DriverAnswer]
    next: str | None
    """Pass as `cursor` for the next page."""


class PastSession(Body):
    charger_id: Name
    driver_id: Name | None = None
    arrival: Time
    departure: Time
    energy_kwh: Positive
    max_power_kw: Positive = 7.4
    stated_departure: Time | None = None
    stated_energy_kwh: Positive | None = None

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        for name in ("departure", "stated_departure"):
            end = getattr(self, name)
            if end and not 0 < (end - self.arrival).total_seconds() <= MAX_STAY_S:
                raise ValueError(f"{name}: is not within {MAX_STAY_S // 86_400} days after arrival")
        return self

    def stay(self) -> Stay:
        return Stay(
            session_id="",
            charger_id=self.charger_id,
            arrival_s=self.arrival.timestamp(),
            departure_s=self.departure.timestamp(),
            energy_kwh=self.energy_kwh,
            max_power_kw=self.max_power_kw,
            stated_departure_s=seconds(self.stated_departure),
            stated_energy_kwh=self.stated_energy_kwh,
            driver_id=self.driver_id,
        )


class History(Body):
    model_config = example(
        sessions=[
            {
                "charger_id": "bay-7",
                "driver_id": "04A2B3C4",
                "arrival": "2026-04-01T08:10:00+02:00",
                "departure": "2026-04-01T16:55:00+02:00",
                "energy_kwh": 14.2,
            }
        ]
    )

    sessions: list[PastSession] = Field(max_length=MAX_IMPORTED, fail_fast=True)


class HistoryAnswer(Answer):
    imported: int
    known: int
    """How many of the sessions the site had already."""


def _present(row: DriverRow) -> DriverAnswer:
    seen = {"driver_id": row.id, "visits": row.visits, "last_visit": moment(row.last_arrival_s)}
    listed = {"listed": row.is_listed, "merged": row.merged}
    return DriverAnswer.model_validate(dict(row.settings) | seen | listed)


@router.post("/history")
def post_history(access: Operator, body: History) -> HistoryAnswer:
    """Import past sessions to learn from.

    They are not billed, and posting one twice is harmless.
    """
    stays = [session.stay() for session in body.sessions]
    added = drivers.import_history(access.service, access.site_id, stays)
    return HistoryAnswer(imported=added, known=len(stays) - added)


@router.get("/drivers")
def list_drivers(
    access: Viewer,
    cursor: Annotated[Name | None, Query(description="The last page's `next`")] = None,
    limit: Limit = PAGE,
) -> DriverPage:
    """List the drivers, including cards that have only been seen."""
    rows = drivers.page(access.service, access.site_id, cursor or "", limit + 1)
    following = rows[limit].id if len(rows) > limit else None
    return DriverPage(drivers=[_present(row) for row in rows[:limit]], next=following)


@router.get("/refused-cards")
def list_refused_cards(access: Viewer) -> RefusedCards:
    """List the latest 50 RFID cards that were refused. `PUT /drivers/{card}` takes one off."""
    found = drivers.refused(access.service, access.site_id)
    return RefusedCards(cards=[RefusedCard(card=c, time=to_datetime(at_s)) for c, at_s in found])


@router.get("/drivers/{driver_id:path}")
def get_driver(access: Viewer, driver_id: Name) -> DriverAnswer:
    """Get a driver's settings and number of visits."""
    return _present(drivers.get(access.service, access.site_id, driver_id))


@router.put("/drivers/{driver_id:path}")
def put_driver(access: Operator, driver_id: Name, body: Driver) -> DriverAnswer:
    """Add a driver, or replace their settings. These apply from the driver's next arrival."""
    return _present(drivers.put(access.service, access.site_id, driver_id, body))


@router.delete("/drivers/{driver_id:path}", status_code=204, response_class=Response)
def forget_driver(access: Operator, driver_id: Name) -> None:
    """Delete a driver's settings and visits, and remove the id from their sessions."""
    drivers.forget(access.service, access.site_id, driver_id)
