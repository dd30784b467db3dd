"""Copies committed decisions to Redis, and rebuilds from Postgres whatever Redis lacks."""

from contextlib import suppress

from redis import RedisError

from app.service.context import Service
from app.service.errors import no_site
from app.service.live import regulator
from app.service.live.render import render_row
from app.service.logs import log
from app.store.postgres.database import UNAVAILABLE
from app.store.postgres.queries import keys
from app.store.postgres.queries.site import sites
from app.store.redis.live import Publication


def publish(service: Service, publication: Publication) -> None:
    """Copy a decision to Redis. A failure is only logged, since `reconcile` will repair it."""
    try:
        found = regulator.publish(service, publication)
    except RedisError as error:
        service.instruments.failures.labels("publish").inc()
        log.warning("not published", site=publication.site_id, error=str(error))
        return
    if not found:
        # Redis had no serial to compare ours with, so a later decision may exist already.
        with suppress(Exception):
            rebuild(service, publication.site_id)


def rebuild(service: Service, site_id: str) -> Publication:
    """Return the site's latest decision from Postgres, and copy it to Redis if that is up."""
    publication = service.unpublished.get(site_id)
    with service.db.begin() as conn:
        if publication is None or publication.serial != sites.serial(conn, site_id):
            row = sites.read(conn, site_id)
            if row is None:
                raise no_site(site_id)
            publication = render_row(row)
    try:
        regulator.publish(service, publication)
        service.unpublished.pop(site_id, None)
    except RedisError:
        service.unpublished[site_id] = publication
    return publication


def ensure_published(service: Service, row: sites.SiteRow) -> None:
    """Publish the site's last decision if Redis lacks it.

    A request may be a retry whose first try died between commit and publication.
    """
    with suppress(RedisError):
        if service.live.serial(row.id) < row.serial:
            publish(service, render_row(row))


def publish_revocations(service: Service) -> None:
    with service.db.begin() as conn:
        for key in keys.take_pending_revocations(conn):
            service.live.put_key(key, replace=True)


def reconcile(service: Service) -> None:
    """Bring Redis in line with Postgres, after a crash or a lost connection left it behind."""
    published = service.live.serials()
    with service.db.begin() as conn:
        committed = sites.serials(conn)
    # Redis was read first, so it can be ahead only if Postgres was restored from a backup.
    if any(serial > committed.get(site_id, 0) for site_id, serial in published.items()):
        service.live.discard()
        published = {}
    publish_revocations(service)
    service.unpublished.clear()
    for site_id, serial in committed.items():
        if published.get(site_id, 0) < serial:
            try:
                rebuild(service, site_id)
            except UNAVAILABLE:
                raise
            except Exception:
                log.exception("checkpoint unreadable", site=site_id)
