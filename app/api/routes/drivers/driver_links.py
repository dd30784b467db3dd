"""The links in the chargers' QR codes, and the sheet to print."""

import re

import segno
from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse
from pydantic import Field

from app.api.access import Operator, public_url
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example
from app.api.routes.pages import printable
from app.files import templates
from app.model.values import Name
from app.service import words
from app.service.actions.drivers import driver_links
from app.service.reports.ocpp import stations

router = APIRouter(tags=["Drivers"], route_class=BoundedRoute)

_LOCALHOST = re.compile(r"https?://(localhost|127\.|\[::1\])")


class NewLinks(Body):
    model_config = example(charger_ids=["bay-7"], replace=True)

    charger_ids: list[Name] | None = Field(None, max_length=20_000, fail_fast=True)
    """Every charger that is declared or has had a car, if left out."""
    replace: bool = False
    """Make new links and disable the old ones. Otherwise a charger keeps the link that it has."""


class LinkAnswer(Answer):
    charger_id: str
    url: str


class LinkList(Answer):
    links: list[LinkAnswer]


def _present(request: Request, tokens: dict[str, str]) -> LinkList:
    # After the #, a token reaches no proxy's log.
    page = f"{public_url(request)}/drive#"
    return LinkList(links=[LinkAnswer(charger_id=c, url=page + t) for c, t in tokens.items()])


@router.get("/driver-links")
def list_links(request: Request, access: Operator) -> LinkList:
    """List each charger's link to the driver's page."""
    return _present(request, driver_links.tokens(access.service, access.site_id))


@router.post("/driver-links")
def make_links(request: Request, access: Operator, body: NewLinks) -> LinkList:
    """Create links to the driver's page, for chargers' QR codes.

    Whoever has a link can see and change the session that its charger has at that time.
    """
    made = driver_links.make(access.service, access.site_id, body.charger_ids, replace=body.replace)
    return _present(request, made)


@router.delete("/driver-links/{charger_id:path}", status_code=204, response_class=Response)
def remove_link(access: Operator, charger_id: Name) -> None:
    """Remove a charger's link, so that its QR code stops working."""
    driver_links.remove(access.service, access.site_id, charger_id)


@router.get("/driver-sheet", response_class=HTMLResponse)
def get_sheet(request: Request, access: Operator, charger_id: Name | None = None) -> Response:
    """Get a page to print, with a QR code for each link."""
    links = list_links(request, access).links
    labels = stations.labels(access.service, access.site_id)
    links.sort(key=lambda link: words.natural_order(labels.get(link.charger_id, link.charger_id)))
    language = words.language_for(request.headers.get("accept-language", ""))
    stickers = [
        {
            "name": labels.get(link.charger_id, link.charger_id),
            "url": link.url,
            "qr_code": segno.make(link.url, error="m").svg_data_uri(omitsize=True, light="#fff"),
        }
        for link in links
        if charger_id in (None, link.charger_id)
    ]
    page = templates.render(
        "sheet.html.jinja",
        stickers=stickers,
        language=language,
        words=words.of(language),
        is_localhost=bool(_LOCALHOST.match(public_url(request))),
    )
    return printable(page)
