"""Reports on the grid operator's limits: present and future ones, the log, and the input."""

from typing import NamedTuple

from sqlalchemy import Connection

from app.model.grid.grid_limits import DIMMING, GridLimit
from app.model.site.settings import Site
from app.service.actions.grid.dimming import devices
from app.service.actions.site.sites import check_exists
from app.service.context import Service
from app.service.errors import no_site
from app.store.postgres.database import snapshot
from app.store.postgres.queries.grid import dimming, grid_limits
from app.store.postgres.queries.site import sites


class InputView(NamedTuple):
    row: dimming.DimmingRow | None
    devices: int
    limits: list[GridLimit]
    now_s: float


def present_and_future(service: Service, site_id: str) -> tuple[float, list[GridLimit]]:
    """Return the time, and the limits that are not over yet, in order of their start."""
    with snapshot(service.db) as conn:
        now_s, limits = service.clock.now_s(conn), _site(conn, site_id).grid_limits
    return now_s, sorted((e for e in limits if not e.is_over(now_s)), key=lambda e: e.start_s)


def log_page(
    service: Service, site_id: str, span_s: tuple[float, float], after: int | None, count: int
) -> tuple[list[grid_limits.Entry], int | None]:
    """Return limits that have held in that span, newest first, and the next page's `after`."""
    with snapshot(service.db) as conn:
        check_exists(conn, site_id)
        until_s = min(span_s[1], service.clock.now_s(conn))
        found = grid_limits.page(conn, site_id, (span_s[0], until_s), after, count + 1)
    return found[:count], found[count - 1].number if len(found) > count else None


def input_of(service: Service, site_id: str) -> InputView:
    with snapshot(service.db) as conn:
        site, now_s = _site(conn, site_id), service.clock.now_s(conn)
        count = devices(conn, site_id, site)
        return InputView(dimming.of_site(conn, site_id), count, site.grid.of(DIMMING), now_s)


def _site(conn: Connection, site_id: str) -> Site:
    if (row := sites.read(conn, site_id)) is None:
        raise no_site(site_id)
    return row.site
