"""The live policy beside its shadows, over any period."""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection

from app.service.context import Service
from app.service.errors import no_site
from app.service.running.history import daily_totals
from app.service.running.history.figures import Figures, measure
from app.service.running.history.shadows import catch_up
from app.store.postgres.database import snapshot
from app.store.postgres.queries.history import ledger, shadows
from app.store.postgres.queries.site import sites


def compare(
    service: Service, site_id: str, start_s: float | None, end_s: float | None
) -> tuple[range, list[Figures]]:
    """Return the slots that were counted, and each run's figures, the live run first."""
    with settled_snapshot(service, site_id) as (conn, head):
        return measure(conn, head, shadows.states(conn, (site_id,)), start_s, end_s)


@contextmanager
def settled_snapshot(service: Service, site_id: str) -> Iterator[tuple[Connection, sites.Head]]:
    """Open a snapshot in which the site's shadows and daily totals are up to date."""
    catch_up(service, site_id)
    while True:
        with snapshot(service.db) as conn:
            heads = sites.heads(conn, (site_id,))
            if not heads:
                raise no_site(site_id)
            if site_id not in ledger.unsettled_sites(conn):
                yield conn, heads[0]
                return
        daily_totals.settle(service, site_id)
