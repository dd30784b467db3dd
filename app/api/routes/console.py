"""The routes that only the console uses. None of them is public."""

from typing import Annotated

import msgspec
from fastapi import APIRouter, Depends, Request, Response

from app.api.access import Access, Viewer, anywhere, bearer_of
from app.api.bodies import BoundedRoute
from app.api.fields import Answer
from app.model.keys import VIEWERS
from app.model.slots import SLOT_S
from app.service.actions import sign_ins
from app.service.reports.timeline import timeline

router = APIRouter(include_in_schema=False, route_class=BoundedRoute)
Anyone = Annotated[Access, Depends(anywhere(*VIEWERS))]

_SERIES = "cars_kw", "building_kw", "greedy_kw", "limit_kw", "price_per_mwh", "expected_per_mwh"


class Who(Answer):
    role: str


class SignedIn(Who):
    token: str


@router.post("/console/sign-in")
def sign_in(request: Request, response: Response, access: Anyone) -> SignedIn:
    bearer_of(request)  # Only a key will do: a cookie that could renew itself would never expire.
    name = request.state.cookie_name
    if earlier := request.cookies.get(name):
        sign_ins.end(access.service, earlier)
    cookie, token = sign_ins.begin(access.service, access.key)
    response.set_cookie(
        name, cookie, sign_ins.LIFETIME_S, secure=_is_tls(request), httponly=True, samesite="strict"
    )
    response.headers["Cache-Control"] = "no-store"
    return SignedIn(role=access.key.role, token=token)


@router.get("/console/sign-in")
def get_sign_in(access: Anyone) -> Who:
    return Who.model_validate(access.key)


@router.delete("/console/sign-in", status_code=204)
def sign_out(request: Request, response: Response, access: Anyone) -> None:
    name = request.state.cookie_name
    sign_ins.end(access.service, request.cookies.get(name, ""))
    response.delete_cookie(name, secure=_is_tls(request), httponly=True, samesite="strict")


def _is_tls(request: Request) -> bool:
    """The service sits behind whatever ends TLS. A forged claim only restricts its own cookie."""
    claims = request.headers.get("origin", ""), request.headers.get("x-forwarded-proto", "")
    return any(claim.startswith("https") for claim in (request.scope["scheme"], *claims))


@router.get("/console/timeline")
def get_timeline(access: Viewer) -> Response:
    found = timeline(access.service, access.site_id)
    body = {
        "timezone": found.site.timezone,
        "start_s": found.first_slot * SLOT_S,
        "step_s": SLOT_S,
        "present": found.slot - found.first_slot,
        **{name: getattr(found, name).round(2).tolist() for name in _SERIES},
    }
    # msgspec writes NaN as null.
    return Response(msgspec.json.encode(body), media_type="application/json")
