"""A site's price feeds: adding, changing, listing and removing."""

import secrets
from typing import Any

from app.model.errors import InputError
from app.model.pricing.feeds import CONVERTED, CURRENCIES, NEED_TOKENS, Feed
from app.model.site.settings import Site
from app.service.actions.site import sites
from app.service.actions.site.sites import check_exists, check_tax
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.write_path import lock_site
from app.store.postgres import database
from app.store.postgres.queries.pricing import feeds
from app.store.postgres.queries.site import changes

MAX_FEEDS = 10


def add_feed(service: Service, site_id: str, feed: Feed, token: str | None) -> str:
    """Add a price feed, and return its id."""
    name = f"{feed.kind}-{secrets.token_hex(3)}"
    with lock_site(service, site_id) as locked:
        feed = _checked(locked.site, feed, token, feeds.of_sites(locked.conn, (site_id,)))
        feeds.add(locked.conn, site_id, name, feed, token, locked.now_s)
        changes.record(locked.conn, site_id, f"feed {name}", None, _logged(feed, token))
    return name


def change_feed(service: Service, site_id: str, name: str, patch: dict[str, Any]) -> None:
    """Change a feed's settings. Null restores a default.

    The stored token is dropped if the publisher or address changes, so that it goes nowhere else.
    """
    # The site is not locked, since a delivery holds the feed's row while it waits for the site.
    site = sites.settings(service, site_id)
    with service.db.begin() as conn:
        database.lock_name(conn, f"feeds {site_id}")
        rows = feeds.of_sites(conn, (site_id,))
        old = _find(rows, name)
        settings = old.feed.model_dump(exclude={"currency"}) | patch
        feed = Feed.model_validate(
            {k: v for k, v in settings.items() if v is not None and k != "token"}
        )
        is_same_address = (feed.kind, feed.url) == (old.feed.kind, old.feed.url)
        token = patch.get("token", old.secret if is_same_address else None)
        feed = _checked(site, feed, token, [row for row in rows if row.id != name])
        if not feeds.remove(conn, site_id, name):
            raise NotFoundError("feed_id", f"there is no feed {name!r}")
        feeds.add(conn, site_id, name, feed, token, service.clock.now_s(conn))
        before, after = _logged(old.feed, old.secret), _logged(feed, token)
        changes.record(conn, site_id, f"feed {name}", before, after)


def _logged(feed: Feed, token: str | None) -> dict[str, Any]:
    return feed.model_dump(mode="json") | {"token": token}


def _find(rows: list[feeds.FeedRow], name: str) -> feeds.FeedRow:
    for row in rows:
        if row.id == name:
            return row
    raise NotFoundError("feed_id", f"there is no feed {name!r}")


def _checked(site: Site, feed: Feed, token: str | None, others: list[feeds.FeedRow]) -> Feed:
    """Check a feed, and return it with the site's time zone and currency filled in."""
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
    """Return the currency to convert the feed's prices to, or None if they need no conversion."""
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
    """Return the current time, and the site's feeds."""
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return service.clock.now_s(conn), feeds.of_sites(conn, (site_id,))


def remove_feed(service: Service, site_id: str, name: str) -> None:
    with service.db.begin() as conn:
        old = _find(feeds.of_sites(conn, (site_id,)), name)
        if feeds.remove(conn, site_id, name):
            changes.record(conn, site_id, f"feed {name}", _logged(old.feed, old.secret), None)
