"""A site's price feeds and meters: adding, changing, listing and removing."""

import secrets
from collections.abc import Sequence
from typing import Any, TypeVar

from app.forecast.solar import MAX_METERS
from app.model.energy.meters import Meter
from app.model.errors import InputError
from app.model.events import MeterAdded, MeterRemoved
from app.model.pricing.feeds import CONVERTED, CURRENCIES, NEED_TOKENS, Feed
from app.model.site.settings import Site
from app.service.actions import mqtt
from app.service.actions.site import sites
from app.service.actions.site.sites import check_circuit, check_exists, check_tax
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.write_path import LockedSite, lock_site
from app.store.postgres import database
from app.store.postgres.queries import jobs
from app.store.postgres.queries.energy import meters
from app.store.postgres.queries.pricing import feeds
from app.store.postgres.queries.site import changes

MAX_FEEDS = 10
Row = TypeVar("Row", feeds.FeedRow, meters.MeterRow)


def add_feed(service: Service, site_id: str, feed: Feed, token: str | None) -> str:
    """Returns its id."""
    name = f"{feed.kind}-{secrets.token_hex(3)}"
    with lock_site(service, site_id) as locked:
        feed = _checked(locked.site, feed, token, feeds.of_sites(locked.conn, (site_id,)))
        feeds.add(locked.conn, site_id, name, feed, token, locked.now_s)
        changes.record(locked.conn, site_id, f"feed {name}", None, _logged(feed, token))
    return name


def change_feed(service: Service, site_id: str, name: str, patch: dict[str, Any]) -> None:
    """Null restores a default. A token goes only to the publisher that it was given for."""
    # The site is not locked, since a delivery holds the feed's row while it waits for the site.
    site = sites.settings(service, site_id)
    with service.db.begin() as conn:
        database.lock_name(conn, f"feeds {site_id}")
        rows = feeds.of_sites(conn, (site_id,))
        old = _named(rows, name, "feed")
        settings = old.feed.model_dump(exclude={"currency"}) | patch
        feed = Feed.model_validate(_given(settings, "token"))
        is_same_place = (feed.kind, feed.url) == (old.feed.kind, old.feed.url)
        token = patch.get("token", old.secret if is_same_place else None)
        feed = _checked(site, feed, token, [row for row in rows if row.id != name])
        if not feeds.remove(conn, site_id, name):
            raise NotFoundError("feed_id", f"there is no feed {name!r}")
        feeds.add(conn, site_id, name, feed, token, service.clock.now_s(conn))
        before, after = _logged(old.feed, old.secret), _logged(feed, token)
        changes.record(conn, site_id, f"feed {name}", before, after)


def _logged(feed: Feed, token: str | None) -> dict[str, Any]:
    return feed.model_dump(mode="json") | {"token": token}


def _named(rows: Sequence[Row], name: str, what: str) -> Row:
    for row in rows:
        if row.id == name:
            return row
    raise NotFoundError(f"{what}_id", f"there is no {what} {name!r}")


def _given(settings: dict[str, Any], secret: str) -> dict[str, Any]:
    return {name: v for name, v in settings.items() if v is not None and name != secret}


def _checked(site: Site, feed: Feed, token: str | None, others: list[feeds.FeedRow]) -> Feed:
    """Return the feed with what it takes from the site, or refuse it."""
    if feed.kind in NEED_TOKENS and not token:
        raise InputError("token", f"is needed for {feed.kind}")
    if token and feed.kind not in (*NEED_TOKENS, "url"):
        raise InputError("token", f"{feed.kind} takes none")
    check_tax(site, feed)
    if feed.kind == "url" and not feed.timezone:
        feed = feed.model_copy(update={"timezone": site.timezone})
    feed = feed.model_copy(update={"currency": _converted_to(site, feed)})
    for other in others:
        if other.feed.model_copy(update={"currency": feed.currency}) == feed:
            raise ConflictError("kind", f"the site has this feed already, as {other.id}")
    if len(others) >= MAX_FEEDS:
        raise ConflictError("site", f"has {MAX_FEEDS} feeds already")
    return feed


def _converted_to(site: Site, feed: Feed) -> str | None:
    own = CURRENCIES.get(feed.kind)
    check_currency(site, feed.currency)
    if feed.exchange_rate and site.currency in (None, own):
        raise InputError("exchange_rate", "needs a site whose currency is not the publisher's")
    if feed.kind in CONVERTED or feed.exchange_rate:
        return None if site.currency == own else site.currency
    check_currency(site, own, "; to convert its prices, give an exchange_rate")
    return None


def check_currency(site: Site, currency: str | None, advice: str = "") -> None:
    if currency and site.currency not in (None, currency):
        cause = f"the feed's is {currency}, and the site's {site.currency}"
        raise InputError("currency", cause + advice)


def list_feeds(service: Service, site_id: str) -> tuple[float, list[feeds.FeedRow]]:
    """With the time now."""
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return service.clock.now_s(conn), feeds.of_sites(conn, (site_id,))


def remove_feed(service: Service, site_id: str, name: str) -> None:
    with service.db.begin() as conn:
        old = _named(feeds.of_sites(conn, (site_id,)), name, "feed")
        if feeds.remove(conn, site_id, name):
            changes.record(conn, site_id, f"feed {name}", _logged(old.feed, old.secret), None)


def add_meter(service: Service, site_id: str, meter: Meter, password: str | None) -> str:
    """Returns its id."""
    name = f"{meter.kind}-{secrets.token_hex(3)}"
    with lock_site(service, site_id) as locked:
        _put_meter(locked, name, meter, password)
        if not meter.solar:
            locked.decide("settings", MeterAdded(meter.circuit))
    return name


def change_meter(service: Service, site_id: str, name: str, patch: dict[str, Any]) -> None:
    """Null restores a default. A password goes only to the address that it was given for."""
    with lock_site(service, site_id) as locked:
        row = _named(meters.of_site(locked.conn, site_id), name, "meter")
        old = row.meter
        meter = Meter.model_validate(_given(old.model_dump() | patch, "password"))
        if meter.solar != old.solar:
            raise InputError("solar", "cannot be changed; remove the meter and add another")
        is_same_place = (meter.host, meter.port, meter.url) == (old.host, old.port, old.url)
        password = patch.get("password", row.secret if is_same_place else None)
        _put_meter(locked, name, meter, password)
        if meter.circuit != old.circuit:
            locked.decide("settings", MeterRemoved(old.circuit, False), MeterAdded(meter.circuit))


def _put_meter(locked: LockedSite, name: str, meter: Meter, password: str | None) -> None:
    conn, site_id = locked.conn, locked.row.id
    check_circuit(locked.site, meter.circuit, "")
    if meter.topic:
        mqtt.required(conn, site_id)
        if password:
            raise InputError("password", "does not go with the kind mqtt; the broker has one")
    _check_is_new(meter, [row for row in meters.of_site(conn, site_id) if row.id != name])
    jobs.put(conn, site_id, meters.KIND, name, meter.model_dump_json(), password)


def _check_is_new(meter: Meter, rows: list[meters.MeterRow]) -> None:
    alike = [row for row in rows if row.meter.solar == meter.solar]
    for row in alike:
        if not meter.solar and row.meter.circuit == meter.circuit:
            raise ConflictError("circuit", f"has the meter {row.id} already")
        if meter.solar and row.meter.address == meter.address:
            raise ConflictError("host", f"is read already, as {row.id}; it would count twice")
    if meter.solar and len(alike) >= MAX_METERS:
        raise ConflictError("site", f"has {MAX_METERS} solar meters already")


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
