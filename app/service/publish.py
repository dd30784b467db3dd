"""From committed decisions to Redis, and back to Postgres when Redis is missing something."""

from collections.abc import Sequence
from contextlib import suppress

from redis import RedisError

from app.control import views
from app.control.run import Run
from app.model.codec import decode
from app.model.results import Reason, Setpoint
from app.model.site import Site
from app.model.slots import SLOT_S, iso, slot_of
from app.service.context import Service
from app.service.errors import no_site
from app.service.logs import log
from app.store import keys, sites
from app.store.database import UNAVAILABLE, to_json
from app.store.live import QUEUES, SETPOINTS, Publication, awaited_field, charger_field
from app.store.polls import Known

REASON_NAMES = {reason: reason.name.lower() for reason in Reason}


def setpoint_fields(point: Setpoint) -> dict[str, object]:
    return {
        "charger_id": point.charger_id,
        "session_id": point.session_id,
        "power_kw": point.power_kw,
        "current_a": point.current_a,
        "valid_until": iso(point.valid_until_s),
        "fallback_kw": point.fallback_kw,
        "reason": REASON_NAMES[point.reason],
    }


def render(
    site_id: str,
    serial: int,
    site: Site,
    run: Run,
    setpoints: Sequence[Setpoint],
    awaited: Sequence[str],
    checkpoint: bytes,
) -> Publication:
    fields = {charger_field(p.charger_id): to_json(setpoint_fields(p)).decode() for p in setpoints}
    fields[SETPOINTS] = ",".join(fields.values())
    fields[QUEUES] = to_json(views.queues(run)).decode()[1:-1]
    fields = {charger_field(charger.id): "" for charger in site.chargers} | fields
    fields |= {awaited_field(charger_id): "" for charger_id in awaited}
    slot_start = iso(slot_of(run.now_s) * SLOT_S)
    return Publication(site_id, serial, slot_start, run.valid_until_s, fields, checkpoint)


def render_row(row: sites.SiteRow) -> Publication:
    run, awaited = decode(row.checkpoint, Run), decode(row.polls, Known).awaited
    points = views.setpoints(row.site, run)
    return render(row.id, row.serial, row.site, run, points, awaited, row.checkpoint)


def publish(service: Service, publication: Publication) -> None:
    """Never fails: the decision is committed, and `reconcile` makes up for a miss."""
    try:
        found = service.live.publish(publication)
    except RedisError as error:
        service.instruments.failures.labels("publish").inc()
        log.warning("not published", site=publication.site_id, error=str(error))
        return
    if not found:
        # Redis had no serial to refuse us with, and we may have slept through later decisions.
        with suppress(Exception):
            rebuild(service, publication.site_id)


def rebuild(service: Service, site_id: str) -> Publication:
    """The site's latest decision from Postgres. Redis gets it too, if it can be reached."""
    publication = service.unpublished.get(site_id)
    with service.db.begin() as conn:
        if publication is None or publication.serial != sites.serial(conn, site_id):
            row = sites.read(conn, site_id)
            if row is None:
                raise no_site(site_id)
            publication = render_row(row)
    try:
        service.live.publish(publication)
        service.unpublished.pop(site_id, None)
    except RedisError:
        service.unpublished[site_id] = publication
    return publication


def ensure_published(service: Service, row: sites.SiteRow) -> None:
    """For a retried request: its first try may have died between commit and publication."""
    with suppress(RedisError):
        if service.live.serial(row.id) < row.serial:
            publish(service, render_row(row))


def withdraw_keys(service: Service) -> None:
    with service.db.begin() as conn:
        for key in keys.take_lingering(conn):
            service.live.put_key(key, replace=True)


def reconcile(service: Service) -> None:
    """Mend what a crash between commit and publication, or a lost link, left behind."""
    published = service.live.serials()
    with service.db.begin() as conn:
        committed = sites.serials(conn)
    # Redis was read first, so it can be ahead only if Postgres was restored from a backup.
    if any(serial > committed.get(site_id, 0) for site_id, serial in published.items()):
        service.live.discard()
        published = {}
    withdraw_keys(service)
    service.unpublished.clear()
    for site_id, serial in committed.items():
        if published.get(site_id, 0) < serial:
            try:
                rebuild(service, site_id)
            except UNAVAILABLE:
                raise
            except Exception:
                log.exception("checkpoint unreadable", site=site_id)
