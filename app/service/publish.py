"""From committed decisions to Redis, and back to Postgres when Redis is missing something."""

from collections.abc import Sequence
from contextlib import suppress

from msgspec import structs
from redis import RedisError

from app.control import readout
from app.control.limits.wiring import wiring_of
from app.control.safety.bays import HOLD_S
from app.control.state.checkpoint import Checkpoint
from app.model.codec import decode
from app.model.events import Bay
from app.model.polls import BayOffer, PollBook
from app.model.results import Reason, Setpoint
from app.model.site import Site
from app.model.slots import SLOT_S, iso, slot_of
from app.service.context import Service
from app.service.errors import no_site
from app.service.logs import log
from app.store.postgres.database import UNAVAILABLE, to_json
from app.store.postgres.queries import keys, sites
from app.store.redis.live import (
    BAYS,
    QUEUES,
    SETPOINTS,
    Publication,
    awaited_field,
    bay_field,
    charger_field,
)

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
    checkpoint: Checkpoint,
    setpoints: Sequence[Setpoint],
    book: PollBook,
) -> Publication:
    offers = bay_offers(site, checkpoint, setpoints, book)
    points = {charger_field(p.charger_id): to_json(setpoint_fields(p)).decode() for p in setpoints}
    fields = {
        **{charger_field(charger.id): "" for charger in site.chargers},
        **points,
        **{awaited_field(charger_id): "" for charger_id in book.awaited},
        **{bay_field(name): offer_mark(offer) for name, offer in offers.items()},
        BAYS: to_json(offers).decode(),
        SETPOINTS: ",".join(points.values()),
        QUEUES: ",".join(to_json(queue).decode() for queue in _queues_with_plans(checkpoint)),
    }
    slot_start = iso(slot_of(checkpoint.now_s) * SLOT_S)
    return Publication(site_id, serial, slot_start, checkpoint.valid_until_s, fields)


def bay_offers(
    site: Site, checkpoint: Checkpoint, setpoints: Sequence[Setpoint], book: PollBook
) -> dict[str, BayOffer]:
    points = {point.charger_id: point for point in setpoints if book.bays}
    valid_until_s, awaited = checkpoint.valid_until_s, set(book.awaited)
    return {
        name: BayOffer(
            has_car=name in points,
            power_kw=points[name].power_kw if name in points else 0,
            until_s=points[name].valid_until_s if name in points else valid_until_s,
            fallback_kw=points[name].fallback_kw if name in points else 0,
            share_kw=checkpoint.shares_kw.get(name, 0),
            hold_s=HOLD_S if wiring_of(site).rows else 0,
            valid_until_s=valid_until_s,
            wiring=as_wired(site, name, bay),
            is_awaited=name in awaited,
        )
        for name, bay in book.bays.items()
    }


def as_wired(site: Site, charger_id: str, bay: Bay) -> Bay:
    charger = wiring_of(site).charger(charger_id)
    return Bay(charger.kw_per_a, charger.legs, charger.max_current_a) if charger else bay


def offer_mark(offer: BayOffer) -> str:
    return f"{offer.power_kw:.6f} {offer.share_kw:.6f} {offer.until_s:.0f}"


def _queues_with_plans(checkpoint: Checkpoint) -> list[dict[str, object]]:
    plans_kw = readout.plans_kw(checkpoint)
    queues = readout.queues(checkpoint)
    return [structs.asdict(queue) | {"plans_kw": plans_kw[queue.group]} for queue in queues]


def render_row(row: sites.SiteRow) -> Publication:
    checkpoint, book = decode(row.checkpoint, Checkpoint), decode(row.polls, PollBook)
    points = readout.setpoints(row.site, checkpoint)
    return render(row.id, row.serial, row.site, checkpoint, points, book)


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


def publish_revocations(service: Service) -> None:
    with service.db.begin() as conn:
        for key in keys.take_pending_revocations(conn):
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
