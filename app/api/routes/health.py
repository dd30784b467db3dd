"""Health and metrics: all that a ticker process serves."""

from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import PlainTextResponse

from app.api.access import Access, anywhere
from app.api.fields import Answer
from app.model.keys import VIEWERS
from app.service.errors import UnavailableError
from app.service.reports.health import check_stores
from app.service.reports.metrics import scrape

router = APIRouter(tags=["Health"])


class Health(Answer):
    status: str


class Readiness(Health):
    postgres: bool
    redis: bool


@router.get("/healthz")
async def get_health() -> Health:
    """Check that the process is running."""
    return Health(status="ok")


@router.get("/readyz")
def get_readiness(request: Request) -> Readiness:
    """Check that Postgres and Redis both answer. A 503 names the one that does not."""
    up = check_stores(request.state.service)
    if down := [store for store in up if not up[store]]:
        raise UnavailableError(" and ".join(down), "out of reach, or takes no writes")
    return Readiness(status="ok", **up)


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(
    request: Request, access: Annotated[Access, Depends(anywhere(*VIEWERS, "metrics"))]
) -> Response:
    """Get Prometheus metrics for the sites that this key may see."""
    site_ids = () if request.state.role == "ticker" else access.key.sites
    # A process's ticks and requests are those of every site.
    text = scrape(access.service, site_ids, with_process=access.key.sites is None)
    return Response(text, media_type="text/plain; version=0.0.4; charset=utf-8")
