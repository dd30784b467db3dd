"""The list of drivers as a file, and their personal links."""

from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response

from app.api.access import Operator, Viewer, public_url
from app.api.bodies import BoundedRoute
from app.api.exports import CSV_ANSWER, csv_answer
from app.api.fields import Answer
from app.api.uploads import FILE_BODIES, receive_list
from app.files.drivers import COLUMNS, as_row, read_drivers
from app.model.values import Name
from app.service.actions.drivers import driver_links, drivers

router = APIRouter(tags=["Drivers"], route_class=BoundedRoute)


class DriversImported(Answer):
    drivers: int


class PersonalLink(Answer):
    url: str
    """Shown only in this answer."""


@router.get("/driver-list", response_class=Response, responses=CSV_ANSWER)
def export_drivers(access: Viewer) -> Response:
    """Export the listed drivers, as a CSV file that can be imported again."""
    everyone = drivers.listed(access.service, access.site_id)
    return csv_answer("drivers", COLUMNS, (as_row(*own) for own in everyone.items()))


@router.post("/driver-list", openapi_extra={"requestBody": {"content": FILE_BODIES}})
def import_drivers(
    access: Operator, file: Annotated[tuple[str, bytes], Depends(receive_list)]
) -> DriversImported:
    """Add or change drivers from a file. Settings that it has no column for are kept."""
    changes = read_drivers(file[1], file[0])
    drivers.put_many(access.service, access.site_id, changes)
    return DriversImported(drivers=len(changes))


@router.post("/personal-links/{driver_id:path}")
def make_personal_link(request: Request, access: Operator, driver_id: Name) -> PersonalLink:
    """Create a link to one driver's car, plan and history. Any earlier one stops working."""
    token = driver_links.make_personal(access.service, access.site_id, driver_id)
    return PersonalLink(url=f"{public_url(request)}/drive#{token}")
