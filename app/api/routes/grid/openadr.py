"""The site's OpenADR server. Its client secret is never returned."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Response
from pydantic import Field

from app.api.access import Access, Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example, moment
from app.model.grid.openadr import Vtn
from app.model.site.changes import without_secrets
from app.model.values import Token
from app.service.actions.grid import openadr
from app.service.actions.keys import require_global_admin

router = APIRouter(tags=["Grid"], route_class=BoundedRoute)


class NewVtn(Vtn, Body):
    model_config = example(url="https://vtn.example/openadr3/3.1.0", program="Flex")

    client_secret: Annotated[Token | None, Field(repr=False)] = None
    """Write-only. If left out it is kept, unless the URLs or `client_id` change."""


class OpenAdrAnswer(Answer):
    server: Vtn | None = None
    """Null if the site has none."""
    last_poll: datetime | None = None
    """The last time that the server's events were all fetched."""
    next_poll: datetime | None = None
    last_error: str | None = None
    """The server's own message. Null again after a successful poll."""
    program_name: str | None = None
    events: int = 0
    """How many events are in force or yet to come."""
    refusals: tuple[str, ...] = ()
    """Events whose limits or prices are not followed, and why."""
    warnings: tuple[str, ...] = ()
    """Reports that were not sent, and payload types that are not supported."""
    prices_until: datetime | None = None
    last_report: datetime | None = None


def _shown(vtn: Vtn, access: Access) -> Vtn:
    """Hide the URLs' paths from all but global admins, since a path may hold a key."""
    if access.key.is_global_admin:
        return vtn
    urls = vtn.model_dump(include={"url", "token_url"}, exclude_none=True)
    return vtn.model_copy(update={name: without_secrets(url) for name, url in urls.items()})


@router.get("/openadr")
def get_openadr(access: Viewer) -> OpenAdrAnswer:
    """Get the OpenADR server's settings, its last poll and the state of its events."""
    if (job := openadr.job_of(access.service, access.site_id)) is None:
        return OpenAdrAnswer()
    state = job.state
    return OpenAdrAnswer(
        server=_shown(Vtn.model_validate_json(job.settings), access),
        last_poll=moment(job.succeeded_s),
        next_poll=moment(job.due_s),
        last_error=job.error,
        program_name=state.get("program_name"),
        events=state.get("event_count", 0),
        refusals=state.get("refusals", []),
        warnings=state.get("warnings", []),
        prices_until=moment(state["prices"][-1]["end_s"] if state.get("prices") else None),
        last_report=moment(state.get("last_report_s")),
    )


@router.put("/openadr")
def put_openadr(access: Operator, body: NewVtn) -> OpenAdrAnswer:
    """Set the OpenADR server, and poll it immediately. Needs a global admin."""
    require_global_admin(access.key, "url")
    vtn = Vtn(**body.model_dump(exclude={"client_secret"}))
    openadr.put(access.service, access.site_id, vtn, body.client_secret)
    return get_openadr(access)


@router.delete("/openadr", status_code=204, response_class=Response)
def remove_openadr(access: Operator) -> None:
    """Remove the OpenADR server and lift its limits. Its prices are kept. Needs a global admin."""
    require_global_admin(access.key, "url")
    openadr.remove(access.service, access.site_id)
