"""A site's log of changed settings."""

from app.service.actions.site.sites import check_exists
from app.service.context import Service
from app.store.postgres.queries.site import changes


def latest(service: Service, site_id: str, before: int | None, limit: int) -> list[changes.Entry]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return changes.latest(conn, site_id, before, limit)
