"""Sites and their settings."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, Response
from fastapi import Body as Json
from msgspec.structs import asdict

from app.api.access import Access, Admin, Operator, Viewer, anywhere
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, example
from app.api.problems import in_body
from app.api.routes.site.status import LoadAnswer
from app.model.keys import ADMINS, VIEWERS
from app.model.site.settings import Site
from app.model.values import Name
from app.service.actions.keys import require, require_global_key
from app.service.actions.site import deletion, outside, sites
from app.service.errors import ChangedError, ConflictError, ForbiddenError, NotFoundError
from app.service.reports.site import status

router = APIRouter(tags=["Sites"], route_class=BoundedRoute)


class NewSite(Site):
    model_config = example(id="depot", timezone="Europe/Oslo", limit_kw=150)

    id: Name


class SiteLine(Answer):
    id: str
    policy: str
    cars: int
    power_kw: float
    degraded: list[str]
    cars_at_risk: int
    alarms: dict[str, int]
    """How many alarms were active at the last check, by kind."""
    fullest: LoadAnswer | None
    """The limit with the smallest share of headroom."""


class SiteList(Answer):
    sites: list[SiteLine]


IfMatch = Annotated[
    str | None, Header(description="The `ETag` last read: a 412 if the settings have changed since")
]


def _versions(if_match: str | None) -> list[str] | None:
    """Return the ETags in `If-Match`.

    Weak ones count too, since a compressing proxy weakens ours.
    """
    if if_match is None or if_match.strip() == "*":
        return None
    return [tag.strip().removeprefix("W/").strip('"') for tag in if_match.split(",")]


def _tagged(response: Response, site: Site) -> Site:
    response.headers["ETag"] = f'"{sites.version(site)}"'
    return site


@router.get("/site")
def get_site(access: Viewer, response: Response) -> Site:
    """Get the site's settings, with their version as the `ETag`."""
    return _tagged(response, sites.settings(access.service, access.site_id))


@router.patch("/site")
def change_site(
    access: Operator,
    patch: Annotated[dict[str, Any], Json(examples=[{"timezone": "Europe/Oslo", "limit_kw": 80}])],
    response: Response,
    if_match: IfMatch = None,
) -> Site:
    """Change settings with a JSON merge patch. The setpoints are revised immediately.

    Objects merge, lists are replaced, and null restores a default (RFC 7396). For `billing_day` and
    `retention_days`, null is itself a value. Send the `ETag` of `GET /site` as `If-Match`, here or
    with `PUT`, to get a 412 if the settings have changed since.
    """
    with in_body():
        site = sites.patch(access.service, access.site_id, patch, _versions(if_match))
    return _tagged(response, site)


@router.put("/site", responses={201: {"model": Site, "description": "The site was made"}})
def replace_site(
    access: Operator, site: Site, response: Response, if_match: IfMatch = None
) -> Site:
    """Replace every setting; those left out take their defaults. A missing site is created.

    It lifts no grid limit and no curtailment.
    """
    service, site_id = access.service, access.site_id
    try:
        return _tagged(response, sites.replace(service, site_id, site, _versions(if_match)))
    except NotFoundError as missing:
        if if_match is not None:
            raise ChangedError("If-Match", missing.cause) from None
        if access.key.role not in ADMINS or access.key.sites is not None:
            cause = f"{missing.cause}, and only a global admin may make one"
            raise ForbiddenError("site", cause) from None
    if sites.create(service, site_id, site):
        response.status_code = 201
        return _tagged(response, site)
    return _tagged(response, sites.replace(service, site_id, site))


@router.get("/sites")
def list_sites(access: Annotated[Access, Depends(anywhere(*VIEWERS))]) -> SiteList:
    """List the sites that this key may see, each with a summary of its state."""
    alarms = status.alarm_counts(access.service, access.key.sites)
    lines = [
        SiteLine.model_validate(
            asdict(summary) | {"id": site_id, "fullest": summary.fullest, "alarms": alarms[site_id]}
        )
        for site_id, summary in status.overview(access.service, access.key.sites).items()
    ]
    return SiteList(sites=lines)


@router.post("/sites", status_code=201)
def create_site(access: Admin, body: NewSite) -> NewSite:
    """Create a site from an id and any settings. Needs a global admin."""
    require_global_key(access.key)
    site = Site.model_validate(body.model_dump(exclude={"id"}))
    if not sites.create(access.service, body.id, site):
        raise ConflictError("id", f"there is a site {body.id!r} already")
    return body


@router.delete("/sites/{site_id:path}", status_code=204, response_class=Response)
def delete_site(access: Admin, site_id: Name) -> None:
    """Delete a site for good, with its history, its stations and the keys that were only for it.

    The site `default` comes back empty.
    """
    require(access.key, ADMINS, site_id)
    outside.check_may_remove(access.service, access.key, site_id)
    deletion.delete(access.service, site_id)
