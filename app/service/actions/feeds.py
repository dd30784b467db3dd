"""A site's price feeds and meters: adding, listing and removing."""

import secrets

from app.forecast.solar import MOST_METERS
from app.model.errors import InputError
from app.model.events import MeterAdded, MeterRemoved
from app.model.feeds import CURRENCIES, NEED_TOKENS, Feed
from app.model.meters import Meter
from app.model.site import Site
from app.service.actions import brokers
from app.service.actions.sites import check_circuit, check_exists, check_tax
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.write_path import lock_site
from app.store.postgres.queries import feeds, jobs, meters

MAX_FEEDS = 10


def add_feed(service: Service, site_id: str, feed: Feed, token: str | None) -> str:
    """Returns its id."""
    if feed.kind in NEED_TOKENS and not token:
        raise InputError("token", f"is needed for {feed.kind}")
    if token and feed.kind not in (*NEED_TOKENS, "url"):
        raise InputError("token", f"{feed.kind} takes none")
    with lock_site(service, site_id) as locked:
        check_tax(locked.site, feed)
        check_currency(locked.site, CURRENCIES.get(feed.kind))
        if feed.kind == "url" and not feed.timezone:
            feed = feed.model_copy(update={"timezone": locked.site.timezone})
        others = feeds.of_sites(locked.conn, (site_id,))
        for other in (other for other in others if other.feed == feed):
            raise ConflictError("kind", f"the site has this feed already, as {other.id}")
        if len(others) >= MAX_FEEDS:
            raise ConflictError("site", f"has {MAX_FEEDS} feeds already")
        name = f"{feed.kind}-{secrets.token_hex(3)}"
        feeds.add(locked.conn, site_id, name, feed, token, locked.now_s)
        return name


def check_currency(site: Site, currency: str | None) -> None:
    if currency and site.currency not in (None, currency):
        raise InputError("currency", f"the feed's is {currency}, and the site's {site.currency}")


def list_feeds(service: Service, site_id: str) -> tuple[float, list[feeds.FeedRow]]:
    """With the time now."""
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return service.clock.now_s(conn), feeds.of_sites(conn, (site_id,))


def remove_feed(service: Service, site_id: str, name: str) -> None:
    with service.db.begin() as conn:
        if not feeds.remove(conn, site_id, name):
            raise NotFoundError("feed_id", f"there is no feed {name!r}")


def add_meter(service: Service, site_id: str, meter: Meter, password: str | None) -> str:
    """Returns its id."""
    with lock_site(service, site_id) as locked:
        check_circuit(locked.site, meter.circuit, "")
        if meter.topic:
            brokers.required(locked.conn, site_id)
            if password:
                raise InputError("password", "does not go with the kind mqtt; the broker has one")
        _check_is_new(meter, meters.of_site(locked.conn, site_id))
        name = f"{meter.kind}-{secrets.token_hex(3)}"
        jobs.put(locked.conn, site_id, meters.KIND, name, meter.model_dump_json(), password)
        if not meter.solar:
            locked.decide("settings", MeterAdded(meter.circuit))
        return name


def _check_is_new(meter: Meter, rows: list[meters.MeterRow]) -> None:
    alike = [row for row in rows if row.meter.solar == meter.solar]
    for row in alike:
        if not meter.solar and row.meter.circuit == meter.circuit:
            raise ConflictError("circuit", f"has the meter {row.id} already")
        if meter.solar and row.meter.address == meter.address:
            raise ConflictError("host", f"is read already, as {row.id}; it would count twice")
    if meter.solar and len(alike) >= MOST_METERS:
        raise ConflictError("site", f"has {MOST_METERS} solar meters already")


def list_meters(service: Service, site_id: str) -> list[meters.MeterRow]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return meters.of_site(conn, site_id)


def remove_meter(service: Service, site_id: str, name: str, *, forget_load: bool) -> None:
    with lock_site(service, site_id) as locked:
        if (job := jobs.remove(locked.conn, site_id, meters.KIND, name)) is None:
            raise NotFoundError("meter_id", f"there is no meter {name!r}")
        if not (meter := Meter.model_validate_json(job.settings)).solar:
            locked.decide("settings", MeterRemoved(meter.circuit, forget_load))


def forget_posted_meter(service: Service, site_id: str, circuit: str | None) -> None:
    with lock_site(service, site_id) as locked:
        for row in meters.of_site(locked.conn, site_id):
            if row.meter.circuit == circuit and not row.meter.solar:
                raise ConflictError("circuit", f"has the meter {row.id}; remove that")
        if (circuit or "") not in locked.checkpoint.meters:
            raise NotFoundError("circuit", "no readings have been posted for it")
        locked.decide("settings", MeterRemoved(circuit, forgets_load=True))
