"""Deleting a site and all its data."""

from contextlib import suppress

from redis import RedisError
from sqlalchemy import Connection

from app.model.site.settings import Site
from app.service.actions.site.sites import DEFAULT, create
from app.service.context import Service
from app.service.errors import no_site
from app.service.live.publish import publish_revocations
from app.service.logs import log
from app.store.postgres import database
from app.store.postgres.queries import keys
from app.store.postgres.queries.pricing import feeds
from app.store.postgres.queries.site import sites


def delete(service: Service, site_id: str) -> None:
    """Delete a site. The site `default` must always exist, so it is created again, empty."""
    with service.db.begin() as conn:
        # First, since a feed that is being delivered holds its row while it waits for the site.
        _remove_feeds(conn, site_id)
        database.lock_name(conn, f"settle {site_id}")
        if sites.read(conn, site_id, lock=True) is None:
            raise no_site(site_id)
        _remove_feeds(conn, site_id)
        keys.take_off_site(conn, site_id)
        sites.delete_all_of(conn, site_id)
    service.unpublished.pop(site_id, None)
    with suppress(RedisError):
        service.live.forget_site(site_id)
        publish_revocations(service)
    log.info("site deleted", site=site_id)
    if site_id == DEFAULT:
        create(service, DEFAULT, Site())


def _remove_feeds(conn: Connection, site_id: str) -> None:
    for row in feeds.of_sites(conn, (site_id,)):
        feeds.remove(conn, site_id, row.id)
