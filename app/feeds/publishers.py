"""Fetches prices from each publisher. The replies are parsed by the reader of price files.

To add a publisher, write a function like `_octopus`, and name it in `_FETCHERS` and in `Publisher`
(`model/pricing/feeds.py`). `schedule.py` says when it is called.
"""

import io
import json
import re
import time
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from msgspec import Struct, structs

from app.feeds import exchange
from app.feeds.web import FetchError, Web
from app.files.prices.read import NoPricesError, read_prices
from app.files.tables.xml_tables import xml_tables
from app.model.errors import InputError
from app.model.pricing.feeds import CURRENCIES, ENTSOE_ZONES, Feed
from app.model.pricing.prices import PriceInterval
from app.model.slots import to_datetime

MAX_BYTES, MAX_S, MAX_PAGES = 20_000_000, 120, 50
DAY_S = 86_400
CAISO_PAUSE_S = 5
ENTSOE_PAGE = 100
AMBER_MAX_PAST, AMBER_AHEAD = 1700, 288
"""In intervals, of 5 minutes at the shortest. One request must stay under 2,000."""
MAX_TEXT_CHARS = 500
"""Of an error or a licence."""
_TWO_AUCTIONS = (ENTSOE_ZONES["DE-LU"], ENTSOE_ZONES["AT"])
"""Zones whose sequence 2 is EXAA's separate auction, on which tariffs are not based."""
_FLAG = r"--(timezone|column|unit|date-order|decimal|map)\b"


class Prices(Struct, frozen=True):
    actual: list[PriceInterval] = []
    forecast: list[PriceInterval] = []
    currency: str | None = None
    licence: str | None = None


@dataclass(frozen=True)
class FeedRequest:
    feed: Feed
    token: str | None
    since_s: float
    now_s: float
    forecast_is_due: bool

    def span(self, form: str) -> tuple[str, str]:
        """Format the period to fetch, in whole UTC hours. It reaches the end of any zone's
        tomorrow.
        """
        ends = (self.since_s, self.now_s + 2 * DAY_S)
        start, end = (to_datetime(s // 3600 * 3600).strftime(form) for s in ends)
        return start, end


def fetch(request: FeedRequest, base: str) -> Prices:
    """Fetch a feed's prices, which are empty if none are published yet.

    Raises `FetchError`, whose text holds no token.
    """
    bearer = None if request.feed.kind == "entsoe" else request.token
    try:
        return _FETCHERS[request.feed.kind](Web(base, MAX_BYTES, MAX_S, bearer=bearer), request)
    except (FetchError, InputError) as error:
        failure = error if isinstance(error, FetchError) else FetchError("")
        failure.args = (
            _without_secrets(_without_flags(str(error), request.feed), request)[:MAX_TEXT_CHARS],
        )
        raise failure from None
    except (LookupError, TypeError, ValueError, AttributeError, zipfile.BadZipFile):
        raise FetchError("the reply does not have the publisher's usual shape") from None


def converted(prices: Prices, feed: Feed, ecb_base: str, now_s: float) -> Prices:
    """Return the prices in the feed's `currency`, if it has one."""
    source, target, rate = prices.currency, feed.currency, feed.exchange_rate
    if target is None or source == target:
        return prices

    def convert(intervals: list[PriceInterval]) -> list[PriceInterval]:
        if rate:
            return [exchange.at_rate(interval, rate) for interval in intervals]
        if source and intervals:
            return exchange.by_ecb(intervals, source, target, ecb_base, now_s)
        return intervals

    actual, forecast = convert(prices.actual), convert(prices.forecast)
    return structs.replace(prices, actual=actual, forecast=forecast, currency=target)


def _without_flags(text: str, feed: Feed) -> str:
    """Reword the file reader's advice on flags: as settings for a `url` feed, and else drop it."""
    if feed.kind == "url":
        return re.sub(_FLAG, lambda flag: f"the feed's {flag[1].replace('-', '_')}", text)
    return re.sub(f"; [^;]*{_FLAG}[^;]*", "", text)


def _without_secrets(text: str, request: FeedRequest) -> str:
    """Remove the token, and parts of the URL that may be keys, from a message.

    A reply may echo its request. Secrets are matched by their start, since a quote may be cut.
    """
    in_url = re.findall(r"[^/?&=@:]{8,}", (request.feed.url or "").partition("//")[2])
    for secret in filter(None, (request.token, *in_url)):
        text = re.sub(re.escape(secret[:8]) + r"[^\s'\"&<]*", "…", text)
    return text


def _read(content: Any, **options: Any) -> Prices:
    data = content if isinstance(content, bytes) else json.dumps(content).encode()
    try:
        file = read_prices(data, "the reply", **options) if content else None
    except NoPricesError:
        file = None
    return Prices(file.intervals, currency=file.currency) if file else Prices()


def _energy_charts(web: Web, request: FeedRequest) -> Prices:
    start, end = request.span("%Y-%m-%dT%H:%MZ")
    reply = web.request(f"{web.base}/price", {"bzn": request.feed.zone, "start": start, "end": end})
    if reply.status == 404:
        return Prices()
    found = reply.json()
    # The reply's own `unit` is ignored, since it has been wrong.
    columns = {name: found[name] for name in ("unix_seconds", "price")}
    if len(columns["unix_seconds"]) != len(columns["price"]):
        raise FetchError("the reply has different numbers of prices and times")
    read = _read(columns if columns["price"] else None, unit="EUR/MWh")
    licence = found.get("license_info")
    return Prices(read.actual, currency="EUR", licence=licence and str(licence)[:MAX_TEXT_CHARS])


def _entsoe(web: Web, request: FeedRequest) -> Prices:
    zone = ENTSOE_ZONES.get(request.feed.zone or "", request.feed.zone)
    start, end = request.span("%Y%m%d%H%M")
    query: dict[str, Any] = {"documentType": "A44", "in_Domain": zone, "out_Domain": zone}
    query |= {"periodStart": start, "periodEnd": end, "securityToken": request.token}
    query["contract_MarketAgreement.type"] = "A01"  # without it, intraday auctions come too
    if zone in _TWO_AUCTIONS:
        query["classificationSequence_AttributeInstanceComponent.position"] = 1
    rows: list[dict[str, str]] = []
    for page in range(MAX_PAGES):
        reply = web.request(web.base, query | {"offset": page * ENTSOE_PAGE})
        if b"Acknowledgement_MarketDocument" in reply.data[:1000] and not reply.retry_after:
            if b"No matching data" not in reply.data:
                raise FetchError(f"ENTSO-E says: {_element(reply.data, 'text')}")
        else:
            text = reply.content().decode("utf-8-sig").strip()
            table = xml_tables(text, "the reply", "", "")[0]
            rows += [dict(zip(table.header, row, strict=True)) for row in table.rows]
        if reply.data.count(b"</TimeSeries>") < ENTSOE_PAGE:
            return _day_ahead(rows, only_first=zone in _TWO_AUCTIONS)
    raise FetchError("the reply has too many pages")


def _day_ahead(rows: list[dict[str, str]], *, only_first: bool) -> Prices:
    """For each time, take the day-ahead price of the lowest sequence and the finest resolution."""
    rows = [row for row in rows if row["market"] == "Day-ahead" and row["price"]]
    rows = [row for row in rows if not only_first or row["sequence"] in ("", "1")]
    if not rows:
        return Prices()
    rows = [row for row in rows if row["unit"] == rows[0]["unit"]]
    spans = [(int(_seconds(row["start"])), int(_seconds(row["end"])), row) for row in rows]
    spans.sort(key=lambda span: (int(span[2]["sequence"] or 1), span[1] - span[0]))
    step_s = min(end_s - start_s for start_s, end_s, _ in spans)
    by_start: dict[int, str] = {}
    for start_s, end_s, row in spans:
        for time_s in range(start_s, end_s, step_s):
            by_start.setdefault(time_s, row["price"])
    prices = [(time_s, time_s + step_s, float(price)) for time_s, price in by_start.items()]
    return Prices(_intervals(prices, rows[0]["unit"]), currency=rows[0]["currency"] or None)


def _seconds(stamp: str) -> float:
    moment = datetime.fromisoformat(stamp)
    if moment.tzinfo is None:
        raise FetchError("the reply has a time with no offset")
    return moment.timestamp()


def _intervals(prices: Sequence[tuple[float, float, Any]], unit: str) -> list[PriceInterval]:
    """Pass (start, end, price) through the file reader, for its checks and its units."""
    rows = [
        {"start": to_datetime(a).isoformat(), "end": to_datetime(b).isoformat(), "price": price}
        for a, b, price in prices
        if a < b
    ]
    return _read(rows, unit=unit).actual


def _element(xml: bytes, name: str) -> str:
    found = re.search(f"{name}>([^<]{{1,300}})<", xml.decode(errors="replace"))
    return found[1].strip() if found else "nothing"


def _octopus(web: Web, request: FeedRequest) -> Prices:
    product = request.feed.product or "AGILE-24-10-01"
    tariff = f"products/{product}/electricity-tariffs/E-1R-{product}-{request.feed.zone}"
    start, end = request.span("%Y-%m-%dT%H:%MZ")
    query = {"period_from": start, "period_to": end}
    first = web.request(f"{web.base}/{tariff}/standard-unit-rates/", query).json()
    methods = (None, request.feed.payment_method or "DIRECT_DEBIT")
    # A fixed rate may have begun years ago, and have no end.
    first_s, last_s = (_seconds(end) for end in request.span("%Y-%m-%dT%H:%MZ"))
    rates = [
        (
            max(_seconds(rate["valid_from"]), first_s),
            _seconds(rate["valid_to"]) if rate["valid_to"] else last_s,
            rate["value_inc_vat"],
        )
        for rate in _all_results(web, first)
        if rate.get("payment_method") in methods
    ]
    return Prices(_intervals(rates, "ct/kWh"), currency=CURRENCIES["octopus"])


def _all_results(web: Web, page: Any) -> list[Any]:
    results = []
    for _ in range(MAX_PAGES):
        results += page["results"]
        if not page.get("next"):
            return results
        page = web.request(page["next"]).json()
    raise FetchError("the reply has too many pages")


def _caiso(web: Web, request: FeedRequest) -> Prices:
    forecast = []
    if request.forecast_is_due:
        forecast = _oasis(web, request, queryname="PRC_LMP", version=12, market_run_id="DAM")
        time.sleep(CAISO_PAUSE_S)
    actual = _oasis(web, request, queryname="PRC_INTVL_LMP", version=3, market_run_id="RTM")
    return Prices(actual, forecast, CURRENCIES["caiso"])


def _oasis(web: Web, request: FeedRequest, **market: Any) -> list[PriceInterval]:
    start, end = request.span("%Y%m%dT%H:%M-0000")
    query = {
        "resultformat": 6,
        "node": request.feed.zone,
        "startdatetime": start,
        "enddatetime": end,
    }
    data = web.request(f"{web.base}/SingleZip", query | market).content()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open(archive.namelist()[0]) as file:
        head = file.read(10_000)
    if b"ERR_CODE" not in head:
        return _read(data).actual
    if _element(head, "ERR_CODE") == "1000":  # no data
        return []
    raise FetchError(f"OASIS says: {_element(head, 'ERR_DESC')}")


def _tibber(web: Web, request: FeedRequest) -> Prices:
    days = " ".join(f"{day} {{ startsAt total currency }}" for day in ("today", "tomorrow"))
    info = f"currentSubscription {{ priceInfo(resolution: QUARTER_HOURLY) {{ {days} }} }}"
    found = web.request(
        web.base, body={"query": f"{{ viewer {{ homes {{ id {info} }} }} }}"}
    ).json()
    if found.get("errors"):
        raise FetchError(f"Tibber says: {found['errors'][0]['message']}")
    homes = [home for home in found["data"]["viewer"]["homes"] if home["currentSubscription"]]
    prices = _pick_place(homes, request.feed.zone)["currentSubscription"]["priceInfo"]
    rows = prices["today"] + prices["tomorrow"]
    return _read(rows, unit=f"{rows[0]['currency']}/kWh") if rows else Prices()


def _pick_place(places: list[Any], wanted: str | None) -> Any:
    """Return the account's home or site with this id, or its only one."""
    found = [place for place in places if wanted in (None, place["id"])]
    if len(found) != 1:
        ids = ", ".join(place["id"] for place in places) or "none"
        raise FetchError(f"zone must be the id of one of the account's places: {ids}")
    return found[0]


def _amber(web: Web, request: FeedRequest) -> Prices:
    if not (place := request.feed.zone):
        places = web.request(f"{web.base}/sites").json()
        place = _pick_place([each for each in places if each.get("status") != "closed"], None)["id"]
    query = {
        "previous": min(int(request.now_s - request.since_s) // 300, AMBER_MAX_PAST),
        "next": AMBER_AHEAD,
    }
    rows = web.request(f"{web.base}/sites/{place}/prices/current", query).json()
    general = [row for row in rows if row["channelType"] == "general"]
    actual, forecast = [], []
    for row in general:
        span = _seconds(row["startTime"]) // 60 * 60, _seconds(row["endTime"])  # starts at :01
        if row["type"] == "ForecastInterval" or row.get("estimate"):
            # Amber's own prediction; `perKwh` is the market operator's.
            predicted = (row.get("advancedPrice") or {}).get("predicted")
            forecast.append((*span, row["perKwh"] if predicted is None else predicted))
        else:
            actual.append((*span, row["perKwh"]))
    return Prices(_intervals(actual, "ct/kWh"), _intervals(forecast, "ct/kWh"), CURRENCIES["amber"])


def _url(web: Web, request: FeedRequest) -> Prices:
    feed, reply = request.feed, web.request(web.base)
    content: Any = reply.content()
    if re.match(rb'\s*\{.{0,200}"next"', content, re.DOTALL) and "results" in reply.json():
        content = _all_results(web, reply.json())
    options = feed.model_dump(include={"timezone", "column", "unit", "date_order", "decimal"})
    read = _read(content, **options, mapping=feed.map)
    return Prices([], read.actual, read.currency) if feed.forecast else read


def merged(old: list[PriceInterval], new: list[PriceInterval]) -> list[PriceInterval]:
    """Merge two price series. The new one replaces the old over its whole span."""
    if not new:
        return old
    first_s, last_s = new[0].start_s, new[-1].end_s
    before = [structs.replace(i, end_s=min(i.end_s, first_s)) for i in old if i.start_s < first_s]
    after = [structs.replace(i, start_s=max(i.start_s, last_s)) for i in old if i.end_s > last_s]
    return [*before, *new, *after]


_FETCHERS: dict[str, Callable[[Web, FeedRequest], Prices]] = {
    "energy-charts": _energy_charts,
    "entsoe": _entsoe,
    "octopus": _octopus,
    "caiso": _caiso,
    "tibber": _tibber,
    "amber": _amber,
    "url": _url,
}
