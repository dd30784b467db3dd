"""The live policy beside its shadows, over any period."""

from app.service.context import Service
from app.service.errors import no_site
from app.service.running import daily_totals
from app.service.running.figures import Figures, measure
from app.service.running.shadows import catch_up
from app.store.postgres.database import snapshot
from app.store.postgres.queries import ledger, shadows, sites


def compare(
    service: Service, site_id: str, start_s: float | None, end_s: float | None
) -> tuple[range, list[Figures]]:
    """The slots that were counted, and each run's figures, the live one first."""
    catch_up(service, site_id)
    while True:
        with snapshot(service.db) as conn:
            heads = sites.heads(conn, (site_id,))
            if not heads:
                raise no_site(site_id)
            if site_id not in ledger.unsettled_sites(conn):
                return measure(conn, heads[0], shadows.states(conn, (site_id,)), start_s, end_s)
        daily_totals.settle(service, site_id)
