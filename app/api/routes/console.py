"""A browser's sign-in, and the figures behind the console's charts."""

from datetime import date
from typing import Annotated

import msgspec
from fastapi import APIRouter, Depends, Request, Response

from app.api.access import Access, Viewer, anywhere, bearer_of
from app.api.bodies import BoundedRoute
from app.api.fields import Answer
from app.model.keys import VIEWERS
from app.model.slots import SLOT_S
from app.service.actions import sign_ins
from app.service.reports.energy.timeline import timeline
from app.service.reports.history.trends import Interval, history

router = APIRouter(tags=["Console"], route_class=BoundedRoute)
Anyone = Annotated[Access, Depends(anywhere(*VIEWERS))]

_SERIES = (
    *("cars_kw", "building_kw", "battery_kw", "greedy_kw", "limit_kw"),
    *("price_per_mwh", "expected_per_mwh"),
)


class Who(Answer):
    role: str
    sites: list[str] | None
    """Null for every site."""


class SignedIn(Who):
    token: str
    """Send it as `X-Console-Token` with each write."""


class Timeline(Answer):
    """One value for each step from `start_s`; null where it is not known."""

    timezone: str
    start_s: int
    step_s: int
    present: int
    """The index of the latest decision's slot. Later values are planned or expected."""
    cars_kw: list[float | None]
    building_kw: list[float | None]
    battery_kw: list[float | None]
    """Negative while discharging."""
    greedy_kw: list[float | None]
    limit_kw: list[float | None]
    price_per_mwh: list[float | None]
    expected_per_mwh: list[float | None]


class HistoryPeriod(Answer):
    first_day: date
    energy_kwh: float
    """What the cars drew."""
    grid_kwh: float | None
    """With the next two, it makes up `energy_kwh`. They are null past the site's retention."""
    solar_kwh: float | None
    storage_kwh: float | None
    """From batteries and from cars that lend."""
    energy_cost: float
    energy_saving: float | None
    """Like the cost, without demand charges."""
    peak_kw: float


class PeriodHistory(Answer):
    periods: list[HistoryPeriod]
    """Oldest first. The last is still running."""


@router.post("/console/sign-in")
def sign_in(request: Request, response: Response, access: Anyone) -> SignedIn:
    """Exchange an API key for a cookie, which allows reads, and a token, which allows writes."""
    bearer_of(request)  # It must be a key: a cookie that could renew itself would never expire.
    name = request.state.cookie_name
    if earlier := request.cookies.get(name):
        sign_ins.end(access.service, earlier)
    cookie, token = sign_ins.begin(access.service, access.key)
    response.set_cookie(
        name, cookie, sign_ins.LIFETIME_S, secure=_is_tls(request), httponly=True, samesite="strict"
    )
    response.headers["Cache-Control"] = "no-store"
    return SignedIn(**dict(get_sign_in(access)), token=token)


@router.get("/console/sign-in")
def get_sign_in(access: Anyone) -> Who:
    """Get the role and the sites of the signed-in key."""
    return Who.model_validate(access.key)


@router.delete("/console/sign-in", status_code=204, response_class=Response)
def sign_out(request: Request, response: Response, access: Anyone) -> None:
    """Sign out, and delete the cookie."""
    name = request.state.cookie_name
    sign_ins.end(access.service, request.cookies.get(name, ""))
    response.delete_cookie(name, secure=_is_tls(request), httponly=True, samesite="strict")


def _is_tls(request: Request) -> bool:
    """Return whether the browser uses HTTPS. A forged header only restricts its own cookie."""
    claims = request.headers.get("origin", ""), request.headers.get("x-forwarded-proto", "")
    return any(claim.startswith("https") for claim in (request.scope["scheme"], *claims))


@router.get("/console/history")
def get_history(access: Viewer, by: Interval = "day") -> PeriodHistory:
    """Get energy by source, cost, saving and peak for the last 14 days, 12 weeks or 12 months."""
    periods = history(access.service, access.site_id, by)
    return PeriodHistory(periods=[HistoryPeriod.model_validate(period) for period in periods])


@router.get("/console/timeline", response_model=Timeline)
def get_timeline(access: Viewer) -> Response:
    """Get the recent and planned loads, limits and prices, for the console's charts."""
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
