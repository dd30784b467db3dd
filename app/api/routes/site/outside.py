"""The switch for outside connections, which a restore turns off."""

from typing import Annotated

from fastapi import APIRouter, Depends

from app.api.access import Access, Admin, anywhere
from app.api.bodies import BoundedRoute
from app.api.fields import Answer
from app.model.keys import VIEWERS
from app.service.actions.keys import require_global_key
from app.service.actions.site import outside

router = APIRouter(tags=["Administration"], route_class=BoundedRoute)


class OutsideConnections(Answer):
    on: bool


@router.get("/outside-connections")
def get_outside_connections(
    access: Annotated[Access, Depends(anywhere(*VIEWERS))],
) -> OutsideConnections:
    """Get whether the service may call meters, feeds, back ends and all other servers."""
    return OutsideConnections(on=outside.are_on(access.service))


@router.post("/outside-connections")
def switch_on_outside_connections(access: Admin) -> OutsideConnections:
    """Switch outside connections on for every site, as after a restore. Needs a global admin."""
    require_global_key(access.key)
    outside.switch_on(access.service)
    return get_outside_connections(access)
