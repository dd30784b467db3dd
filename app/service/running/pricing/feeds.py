"""Fetches each source of prices when it is due, and passes new prices on to its sites."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any, get_args

from msgspec import structs

from app.feeds import publishers, schedule
from app.feeds.publishers import FeedRequest, Prices
from app.model.codec import decode, encode
from app.model.errors import InputError
from app.model.pricing.feeds import Feed, Publisher
from app.model.pricing.prices import PriceInterval
from app.service.actions.pricing import prices
from app.service.actions.pricing.feeds import check_currency
from app.service.actions.site import sites
from app.service.context import Service
from app.service.errors import UnavailableError
from app.service.running.jobs import Kind, Lease
from app.service.running.loops import Loops
from app.store.postgres.queries.pricing import feeds

HISTORY_S, OVERLAP_S = 21 * 86_400, 2 * 3600
IDLE_S = 0.5


def kinds(bases: Mapping[str, str]) -> dict[str, Kind]:
    work = partial(fetch, bases=bases)
    return {
        feeds.job_kind(name): Kind(work, "feeds", gap_s=schedule.GAPS_S.get(name, 0))
        for name in get_args(Publisher)
    }


def fetch(service: Service, lease: Lease, bases: Mapping[str, str]) -> float:
    """Fetch and store a source's prices.

    No connection or lock is held while the publisher answers.
    """
    feed = Feed.model_validate_json(lease.job.settings)
    with service.db.begin() as conn:
        if (source := feeds.source(conn, lease.job.id)) is None:
            return 0
    kept = decode(source.prices, Prices) if source.prices else Prices()
    request = _request(feed, lease.job.secret, kept, service.now_s())
    fetched = publishers.fetch(request, feed.url or bases[feed.kind])
    fetched = publishers.converted(fetched, feed, bases["ecb"], request.now_s)
    values = _columns_after(source, kept, fetched, now_s := service.now_s())
    with service.db.begin() as conn:
        feeds.save_source(conn, source.id, **values)
    lease.succeeded(now_s)
    return schedule.after_a_fetch_s(feed, values["until_s"], now_s) - now_s


def _end_s(intervals: list[PriceInterval]) -> float:
    return intervals[-1].end_s if intervals else 0


def _unbroken_until_s(intervals: list[PriceInterval], now_s: float) -> float:
    """Return the end of the future prices, or the start of the first gap in them."""
    coming = [interval for interval in intervals if interval.end_s > now_s]
    gaps_s = (one.end_s for one, following in pairwise(coming) if following.start_s > one.end_s)
    return next(gaps_s, _end_s(coming))


def _request(feed: Feed, token: str | None, kept: Prices, now_s: float) -> FeedRequest:
    since_s = max(min(_end_s(kept.actual), now_s) - OVERLAP_S, now_s - HISTORY_S)
    forecast_is_due = schedule.lacks_a_day(feed, _unbroken_until_s(kept.forecast, now_s), now_s)
    return FeedRequest(feed, token, since_s, now_s, forecast_is_due)


def _columns_after(
    source: feeds.Source, kept: Prices, fetched: Prices, now_s: float
) -> dict[str, Any]:
    """Return the source's columns after a good reply."""
    actual, forecast = (
        publishers.merged([i for i in old if i.end_s > now_s - HISTORY_S], new)
        for old, new in ((kept.actual, fetched.actual), (kept.forecast, fetched.forecast))
    )
    until_s = max(_unbroken_until_s(actual, now_s), _unbroken_until_s(forecast, now_s))
    values: dict[str, Any] = {"until_s": until_s}
    changed = (set(actual) - set(kept.actual)) | (set(forecast) - set(kept.forecast))
    if not changed:
        # The prices reach further once a gap in them has passed, and the sites must be told.
        has_grown = until_s > (source.until_s or 0)
        return values | ({"version": source.version + 1, "changed_s": until_s} if has_grown else {})
    return values | {
        "prices": encode(structs.replace(fetched, actual=actual, forecast=forecast)),
        "licence": fetched.licence and "".join(filter(str.isprintable, fetched.licence)),
        "version": source.version + 1,
        "changed_s": min(interval.start_s for interval in changed),
    }


def deliver_next(service: Service) -> bool:
    """Give one site its source's new prices. Return False if every site has them."""
    with service.db.begin() as conn:
        offer = feeds.claim_offer(conn)
        if offer is None or (source := feeds.source(conn, offer.source_id)) is None:
            return False
        try:
            _post(service, offer, source)
            outcome = {"taken": source.version, "taken_until_s": source.until_s, "refusal": None}
            feeds.save(conn, offer.site_id, offer.id, offered=source.version, **outcome)
        except UnavailableError:
            raise  # the site is busy, so it is offered the prices again
        except InputError as error:
            feeds.save(conn, offer.site_id, offer.id, offered=source.version, refusal=str(error))
    return True


def _post(service: Service, offer: feeds.Offer, source: feeds.Source) -> None:
    kept = decode(source.prices or b"", Prices)
    advice = "; to convert its prices, edit the feed and save it"
    check_currency(sites.settings(service, offer.site_id), kept.currency, advice)
    since_s = source.changed_s if offer.taken == source.version - 1 else 0
    if forecast := [i for i in kept.forecast if i.end_s >= since_s]:
        prices.post(service, offer.site_id, "forecast", forecast)
    if actual := [i for i in kept.actual if i.end_s >= since_s]:
        prices.post(service, offer.site_id, "actual", actual)


class PriceDelivery(Loops):
    def __init__(self, service: Service) -> None:
        super().__init__(service, {"feeds": lambda: 0 if deliver_next(service) else IDLE_S})
