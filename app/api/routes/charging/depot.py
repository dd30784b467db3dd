"""A depot's timetable, and whether its cars will be ready."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Depends, Response

from app.api.access import Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer
from app.api.routes.charging.bookings import ExpectedCarsAnswer
from app.api.uploads import FILE_BODIES, receive_list
from app.files.timetable import read_timetable
from app.model.slots import to_datetime
from app.model.values import Name
from app.service.actions.charging import bookings
from app.service.actions.site import sites
from app.service.reports.charging import depot

router = APIRouter(tags=["Forecasts"], route_class=BoundedRoute)


class VehicleAnswer(Answer):
    readiness: depot.Readiness
    booking_id: str | None
    charger_id: str | None
    driver_id: str | None
    session_id: str | None
    arrival: datetime
    departure: datetime
    energy_kwh: float
    delivered_kwh: float | None
    promised_kwh: float | None
    """The promised energy, less the part that is at risk."""
    soc_percent: float | None


class DepotAnswer(Answer):
    vehicles: list[VehicleAnswer]


def _present(vehicle: depot.Vehicle) -> VehicleAnswer:
    car = vehicle.session
    return VehicleAnswer(
        readiness=vehicle.readiness,
        booking_id=vehicle.booking_id,
        charger_id=vehicle.charger_id,
        driver_id=vehicle.driver_id,
        session_id=car.session_id if car else None,
        arrival=to_datetime(vehicle.arrival_s),
        departure=to_datetime(vehicle.departure_s),
        energy_kwh=vehicle.energy_kwh,
        delivered_kwh=car.delivered_kwh if car else None,
        promised_kwh=max(car.promised_kwh - car.at_risk_kwh, 0) if car else None,
        soc_percent=car.soc_percent if car else None,
    )


@router.get("/depot")
def get_depot(access: Viewer) -> DepotAnswer:
    """List each car that has a departure time, and each booking's next stay, with its readiness."""
    return DepotAnswer(vehicles=list(map(_present, depot.of_site(access.service, access.site_id))))


@router.post("/timetable", openapi_extra={"requestBody": {"content": FILE_BODIES}})
def post_timetable(
    access: Operator, file: Annotated[tuple[str, bytes], Depends(receive_list)]
) -> ExpectedCarsAnswer:
    """Import bookings from a CSV or .xlsx file, one in each row.

    They replace those of the same id.
    """
    service, (name, data) = access.service, file
    posted = read_timetable(data, name, sites.settings(service, access.site_id), service.now_s())
    return ExpectedCarsAnswer(expected=bookings.post(service, access.site_id, posted))


@router.delete("/bookings/{booking_id:path}", status_code=204, response_class=Response)
def cancel_booking(access: Operator, booking_id: Name) -> None:
    """Cancel a booking."""
    bookings.cancel(access.service, access.site_id, booking_id)
