"""Connections to other servers: the switch for all of them, and who may remove one."""

from app.feeds.web import FetchError
from app.model.keys import Key
from app.service.context import Service
from app.service.errors import ForbiddenError
from app.service.logs import log
from app.store.postgres.queries import jobs
from app.store.postgres.queries.ocpp import stations
from app.store.postgres.queries.pricing import feeds
from app.store.postgres.queries.site import changes, outside, sites

OFF = "outside connections are off since a restore"


def are_on(service: Service) -> bool:
    with service.db.begin() as conn:
        return not outside.is_off(conn)


def check_on(service: Service) -> None:
    """Raise `FetchError` if outside connections are off.

    Only calls outside jobs need this, since no job starts while they are off.
    """
    if not are_on(service):
        raise FetchError(OFF)


def switch_on(service: Service) -> None:
    with service.db.begin() as conn:
        if outside.switch_on(conn):
            for site_id in sites.serials(conn):
                changes.record(conn, site_id, "outside connections", {"on": False}, {"on": True})
            log.info("outside connections switched on")


def check_may_remove(service: Service, key: Key, site_id: str, kind: str | None = None) -> None:
    """Refuse to remove a connection that only a global admin could add again.

    It checks the site's jobs of this kind that name an address. With no kind, it checks everything
    at the site that names one.
    """
    if key.is_global_admin:
        return
    with service.db.begin() as conn:
        protected = [
            job.kind for job in jobs.with_addresses(conn, site_id) if kind in (None, job.kind)
        ]
        if kind is None:
            protected += ["url feed" for row in feeds.of_sites(conn, (site_id,)) if row.feed.url]
            protected += [
                "back end" for row in stations.read(conn, site_id) if row.station.upstream_url
            ]
    if protected:
        cause = (
            f"only a global admin may remove the site's {protected[0]}, since it names an address"
        )
        raise ForbiddenError("Authorization", cause)
