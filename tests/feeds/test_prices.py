"""Price feeds, on made-up replies in each publisher's shape."""

import logging
import math
import re
import threading
import time
from collections import Counter, defaultdict

import httpx
import pytest
from typer.testing import CliRunner

from app.api.server import running
from app.cli.main import cli
from app.feeds import publishers
from app.feeds.web import FetchError
from app.model.pricing.feeds import ENTSOE_ZONES, Feed
from app.model.pricing.prices import PriceInterval
from app.service.clock import WallClock
from app.service.running import jobs
from app.service.running.pricing import feeds
from app.store.postgres.queries.pricing import prices
from tests.conftest import ADMIN_KEY, START_S, Api
from tests.files.prices.test_read import zipped

TOKEN = "s3cret-t0ken-0123456789"
CHARTS = {"kind": "energy-charts", "zone": "DE-LU"}
ENTSOE = {"kind": "entsoe", "zone": "DE-LU", "token": TOKEN}
OCTOPUS = {"kind": "octopus", "zone": "C"}
CAISO = {"kind": "caiso", "zone": "NODE"}
TIBBER, AMBER = {"kind": "tibber", "token": TOKEN}, {"kind": "amber", "token": TOKEN}
at = Api.at


def hours(count, price=40):
    times = [int(START_S) + 3600 * n for n in range(count)]
    return {
        "unix_seconds": times,
        "price": [price] * count,
        "unit": "EUR / kWh",
        "license_info": "CC",
    }


def a44(currency="EUR"):
    span = f"<timeInterval><start>{at(0)}</start><end>{at(60)}</end></timeInterval>"
    series = "".join(
        f"<TimeSeries><curveType>A03</curveType><currency_Unit.name>{currency}</currency_Unit.name>"
        f"<Period>{span}<resolution>{step}</resolution><Point><position>1</position>"
        f"<price.amount>{price}</price.amount></Point></Period></TimeSeries>"
        for step, price in (("PT60M", 39), ("PT15M", 40))
    )
    return f"<Publication_MarketDocument>{series}</Publication_MarketDocument>"


def acknowledgement(text):
    name = "Acknowledgement_MarketDocument"
    return f"<{name}><Reason><code>999</code><text>{text}</text></Reason></{name}>"


def oasis_error(code):
    return zipped(a_xml=f"<m:ERR_CODE>{code}</m:ERR_CODE><m:ERR_DESC>Words</m:ERR_DESC>")


def tibber(today):
    info = {"priceInfo": {"today": today, "tomorrow": []}}
    return {"data": {"viewer": {"homes": [{"id": "h", "currentSubscription": info}]}}}


@pytest.fixture
def work(wall, far, monkeypatch):
    """Does the background's work at a minute, and returns the first feed's state."""
    monkeypatch.setattr(publishers, "CAISO_PAUSE_S", 0)

    def run(minutes=0):
        wall.minutes = minutes
        while lease := jobs.claim(wall.service, feeds.kinds(defaultdict(lambda: far.url))):
            lease.run()
        while feeds.deliver_next(wall.service):
            pass
        return wall.get("/status")["feeds"][0]

    return run


def add(api, feed, status=201, **options):
    return api.post("/feeds", feed, status=status, **options)


def stored(api, site="default"):
    """Each price as (true, forecast), with the number of its slots."""
    first = int(START_S) // 300
    with api.service.db.begin() as conn:
        found = prices.load(conn, site, first - 288, first + 3 * 288)
    pairs = zip(found.actual, found.forecast, strict=True)
    known = (tuple(None if math.isnan(price) else price for price in pair) for pair in pairs)
    return Counter(pair for pair in known if pair != (None, None))


def test_one_fetch_with_history_serves_every_site_on_the_zone(wall, far, work):
    far.reply = hours(14)
    add(wall, CHARTS)
    state = work()
    assert (state["hours_left"], state["last_error"], state["licence"]) == (14, None, "CC")
    assert far.asked[0].query["start"] == "2026-04-13T08:00Z"
    wall.post("/sites", {"id": "b"}, status=201)
    add(wall, CHARTS, site="b")
    work(10)
    assert stored(wall) == stored(wall, "b") == {(40, None): 168}
    assert len(far.asked) == 1
    assert wall.metric("feed_hours_left", site="b") == [pytest.approx(14 - 1 / 6)]


def test_it_asks_when_prices_are_due_and_until_they_come(wall, far, work):
    far.reply = hours(14)
    add(wall, CHARTS)
    work()
    counts = [work(minutes) and len(far.asked) for minutes in (190, 200, 210, 220)]
    assert counts == [1, 2, 2, 3]
    far.reply = hours(38)
    assert work(240)["next_fetch"].startswith("2026-05-05T11:1")
    assert stored(wall) == {(40, None): 38 * 12}


def test_a_gap_ends_the_hours_left_and_is_asked_for_again(wall, far, work):
    far.reply = hours(14)
    far.reply["price"][3] = None
    add(wall, CHARTS)
    assert work()["hours_left"] == 3
    far.reply = hours(14)
    assert work(30)["hours_left"] == 13.5


def test_the_hours_left_count_again_once_a_gap_that_stayed_has_passed(wall, far, work):
    far.reply = hours(14)
    far.reply["price"][3] = None
    add(wall, CHARTS)
    work()
    assert work(300)["hours_left"] == 9


def test_a_source_is_claimed_once_and_again_if_its_process_dies(wall):
    add(wall, CHARTS)
    add(wall, CHARTS | {"zone": "NL"})

    def claimed(minutes):
        wall.minutes = minutes
        lease = jobs.claim(wall.service, feeds.kinds({}))
        return lease and lease.job.id

    first = claimed(0)
    assert not claimed(0), "the publisher's limit holds the other zone back"
    assert claimed(1) not in (first, None) and not claimed(4)
    wall.sql(f"UPDATE jobs SET held_until_s = 0 WHERE id = '{first}' RETURNING id")
    assert claimed(5) == first


@pytest.mark.parametrize("wait", ["3600", "Mon, 04 May 2026 09:00:00 GMT"])
def test_retry_after_is_followed(wall, far, work, wait):
    far.reply = 429, {"Retry-After": wait}, ""
    add(wall, CHARTS)
    assert work()["next_fetch"] == at(60)
    assert wall.metric("feed_failing") == [1]
    far.reply = hours(2)
    assert "429" in work(59)["last_error"]
    assert work(60)["last_error"] is None


@pytest.mark.parametrize(
    ("feed", "reply"),
    [
        (CHARTS, (404, {}, "")),
        (ENTSOE, acknowledgement("No matching data found")),
        (ENTSOE, (400, {}, acknowledgement("No matching data found"))),
        (OCTOPUS, {"next": None, "results": []}),
        (CAISO, oasis_error(1000)),
        (TIBBER, tibber([])),
    ],
)
def test_not_yet_is_no_error(wall, far, work, feed, reply):
    far.reply = reply
    add(wall, feed)
    state = work()
    assert (state["last_fetch"], state["last_error"], state["hours_left"]) == (at(0), None, 0)


@pytest.mark.parametrize(
    ("feed", "reply", "cause"),
    [
        (CHARTS, "<html>Down</html>", "the reply"),
        (CHARTS, hours(3) | {"price": [1, 2]}, "numbers of prices"),
        (CHARTS, hours(3) | {"price": [1, "dear", 3]}, "not a price"),
        (CHARTS, [], "usual shape"),
        (CHARTS, "x" * 3000, "too large"),
        (CHARTS, (302, {"Location": "/price"}, ""), "too many times"),
        (CHARTS, (302, {"Location": "http://localhost:1/"}, ""), "another host"),
        (OCTOPUS, {"next": "http://127.0.0.1:1/", "results": []}, "another host"),
        (CAISO, oasis_error(1015), "OASIS says: Words"),
        (TIBBER, {"errors": [{"message": f"{TOKEN} is wrong"}]}, "Tibber says: … is wrong"),
        (ENTSOE, (401, {}, acknowledgement(f"Unknown {TOKEN}")), "ENTSO-E says: Unknown …"),
    ],
)
def test_a_bad_reply_stores_nothing(wall, far, work, monkeypatch, feed, reply, cause):
    monkeypatch.setattr(publishers, "MAX_BYTES", 2000)
    far.reply = reply
    add(wall, feed)
    assert cause in work()["last_error"]
    assert not stored(wall)


def test_a_slow_reply_is_cut_off(wall, far, work, monkeypatch):
    monkeypatch.setattr(publishers, "MAX_S", 0.2)
    far.reply = lambda _: time.sleep(1) or hours(2)
    add(wall, CHARTS)
    assert work()["last_error"] == "the server took too long"


def test_entsoe_takes_quarter_hours_and_its_token_never_shows(wall, far, work, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    far.reply = a44()
    answers = [
        add(wall, ENTSOE),
        work(),
        wall.get("/feeds"),
        wall.get("/site"),
        wall.get("/metrics"),
    ]
    assert stored(wall) == {(40, None): 12}
    assert far.asked[0].query["securityToken"] == TOKEN
    assert far.asked[0].query["in_Domain"] == "10Y1001A1001A82H"
    assert TOKEN not in f"{answers}{caplog.text}{capfd.readouterr()}"


@pytest.mark.parametrize("code", ENTSOE_ZONES.values())
def test_each_zones_code_has_the_right_check_character(code):
    signs = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ-"
    assert sum(signs.index(sign) * (16 - n) for n, sign in enumerate(code)) % 37 == 0


def test_octopus_is_read_through_its_pages(wall, far, work):
    def page(request):
        start = 0 if "page" in request.query else 30
        rate = {"valid_from": at(start), "valid_to": at(start + 30), "value_inc_vat": 21 + start}
        return {"next": f"{far.url}/p?page=2" if start else None, "results": [rate]}

    far.reply = page
    add(wall, OCTOPUS)
    work()
    assert stored(wall) == {(210, None): 6, (510, None): 6}
    assert "/E-1R-AGILE-24-10-01-C/" in far.asked[0].path


def test_caiso_has_day_ahead_as_the_forecast_and_real_time_as_the_price(wall, far, work):
    def market(request):
        end, price = (23 * 60, 30) if request.query["market_run_id"] == "DAM" else (5, 45)
        head = "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,LMP_TYPE,MW"
        return zipped(a_csv=f"{head}\n{at(0)},{at(end)},LMP,{price}\n{at(0)},{at(end)},MCC,1\n")

    far.reply = market
    add(wall, CAISO)
    work()
    work(6)
    assert stored(wall) == {(45, 30): 1, (None, 30): 275}
    assert [r.query["market_run_id"] for r in far.asked] == ["DAM", "RTM", "RTM"]


def test_tibber_gives_totals_in_its_own_currency(wall, far, work):
    far.reply = tibber([{"startsAt": at(m), "total": 7.5, "currency": "NOK"} for m in (0, 15)])
    wall.configure(currency="NOK")
    add(wall, TIBBER)
    work()
    assert stored(wall) == {(7500, None): 6}
    assert far.asked[0].headers["Authorization"] == f"Bearer {TOKEN}"


def test_amber_gives_cents_and_keeps_forecasts_apart(wall, far, work):
    def row(kind, start, cents, channel="general"):
        span = {"startTime": at(start + 1 / 60), "endTime": at(start + 30)}
        return span | {"type": f"{kind}Interval", "perKwh": cents, "channelType": channel}

    rows = [row("Current", 0, 25), row("Current", 0, -3, "feedIn"), row("Forecast", 30, 31)]
    far.reply = lambda request: [{"id": "S1"}] if request.path == "/sites" else rows
    add(wall, AMBER)
    work()
    assert stored(wall) == {(250, None): 6, (None, 310): 6}


def test_amber_keeps_estimates_as_forecasts_and_passes_over_closed_sites(wall, far, work):
    def row(kind, start, **more):
        span = {"startTime": at(start + 1 / 60), "endTime": at(start + 30)}
        return span | {"type": f"{kind}Interval", "perKwh": 25, "channelType": "general"} | more

    rows = [row("Current", 0, estimate=True), row("Forecast", 30, advancedPrice={"predicted": 0})]
    places = [{"id": "OLD", "status": "closed"}, {"id": "S1", "status": "active"}]
    far.reply = lambda request: places if request.path == "/sites" else rows
    add(wall, AMBER)
    work()
    assert stored(wall) == {(None, 250): 6, (None, 0): 6}
    assert far.asked[-1].path == "/sites/S1/prices/current"


def fetched(far, **feed):
    request = publishers.FeedRequest(Feed(**feed), TOKEN, START_S - 3600, START_S, False)
    found = publishers.fetch(request, far.url).actual
    return [((i.start_s - START_S) / 60, (i.end_s - START_S) / 60, i.price_per_mwh) for i in found]


def test_entsoe_takes_the_first_day_ahead_auction_at_each_days_own_resolution(far):
    def series(start, step, price, market="A01", sequence=1):
        position = "classificationSequence_AttributeInstanceComponent.position"
        return (
            f"<TimeSeries><contract_MarketAgreement.type>{market}</contract_MarketAgreement.type>"
            f"<{position}>{sequence}</{position}><curveType>A03</curveType>"
            "<currency_Unit.name>EUR</currency_Unit.name><Period><timeInterval>"
            f"<start>{at(start)}</start><end>{at(start + 60)}</end></timeInterval>"
            f"<resolution>PT{step}M</resolution><Point><position>1</position>"
            f"<price.amount>{price}</price.amount></Point></Period></TimeSeries>"
        )

    parts = [series(0, 15, 1, "A07"), series(0, 15, 2, sequence=2), series(0, 60, 30)]
    parts += [series(60, 60, 3), series(60, 15, 40), series(120, 15, 50, sequence=2)]
    far.reply = f"<Publication_MarketDocument>{''.join(parts)}</Publication_MarketDocument>"
    quarters = [(m, m + 15, (30, 40, 50)[m // 60]) for m in range(0, 180, 15)]
    assert fetched(far, kind="entsoe", zone="ES") == quarters
    assert far.asked[0].query["contract_MarketAgreement.type"] == "A01"
    assert fetched(far, kind="entsoe", zone="DE-LU") == quarters[:8], "sequence 2 is EXAA's"


def test_octopus_takes_one_payment_method_and_a_rate_with_no_end(far):
    rate = {"valid_from": "2019-01-01T00:00:00Z", "valid_to": None}
    methods = (("NON_DIRECT_DEBIT", 30), ("DIRECT_DEBIT", 24))
    far.reply = {"results": [rate | {"payment_method": m, "value_inc_vat": p} for m, p in methods]}
    assert fetched(far, **OCTOPUS) == [(-60, 2880, 240)]
    assert fetched(far, **OCTOPUS, payment_method="NON_DIRECT_DEBIT") == [(-60, 2880, 300)]
    old, new = PriceInterval(0, 900, 1), PriceInterval(300, 600, 2)
    kept = [PriceInterval(0, 300, 1), new, PriceInterval(600, 900, 1)]
    assert publishers.merged([old], [new]) == kept


def test_an_error_has_the_publishers_text_and_advises_only_what_a_feed_takes(far):
    far.reply = 403, {}, f"<html><style>p {{}}</style><p>The key {TOKEN} has expired</p>"
    with pytest.raises(FetchError, match=r"403 Forbidden: The key … has expired$"):
        fetched(far, kind="tibber")
    far.reply = "start,price_per_mwh\n04/05/2026 08:00,40\n04/05/2026 09:00,41\n"
    own = {"kind": "url", "url": far.url, "timezone": "UTC"}
    with pytest.raises(FetchError, match="the feed's date_order dmy"):
        fetched(far, **own)
    assert fetched(far, **own, date_order="dmy") == [(0, 60, 40), (60, 120, 41)]
    far.reply = {"unix_seconds": [int(START_S)], "price": [1]}
    with pytest.raises(FetchError) as refusal:
        fetched(far, **CHARTS)
    assert "--" not in str(refusal.value)


def test_prices_are_converted_by_the_ecb_or_a_fixed_rate_and_a_feed_is_edited(wall, far, work):
    days = {"2026-05-04": 99, "2026-05-03": 12, "2026-04-30": 11}
    cube = "<Cube time='{}'><Cube currency='NOK' rate='{}'/></Cube>"
    rates = "".join(cube.format(*day) for day in days.items())
    far.reply = lambda request: rates if "eurofxref" in request.path else hours(16)
    path = f"/feeds/{add(wall, CHARTS)['id']}"
    wall.configure(currency="NOK")
    assert "edit the feed" in work()["last_error"] and not stored(wall)
    wall.call("PATCH", path, {})
    assert work(1)["last_error"] is None
    assert stored(wall) == {(440, None): 14 * 12, (480, None): 2 * 12}
    assert wall.call("PATCH", path, {"exchange_rate": 10})["settings"]["currency"] == "NOK"
    work(2)
    assert stored(wall) == {(400, None): 16 * 12}
    wall.configure(currency="XOF")
    wall.call("PATCH", path, {"exchange_rate": None})
    assert "no recent rate from EUR to XOF" in work(3)["last_error"]
    assert "give an exchange_rate" in add(wall, OCTOPUS, 422)["detail"]
    for field, bad in (("zone", "a b"), ("token", 5), ("colour", None), ("exchange_rate", 0)):
        assert wall.call("PATCH", path, {field: bad}, status=422)["errors"][0]["field"] == field

    path = f"/feeds/{add(wall, ENTSOE)['id']}"
    assert TOKEN not in str(wall.call("PATCH", path, {"zone": "NO1"}))
    assert wall.sql("SELECT secret FROM jobs WHERE kind = 'prices:entsoe'") == [(TOKEN,)]
    moved = wall.call("PATCH", path, {"kind": "tibber", "zone": None}, status=422)
    assert moved["errors"][0]["field"] == "token", "a token goes only to its own publisher"


def test_a_retail_price_is_not_taxed_twice(wall):
    tax = {"tariff": {"tax_percent": 5}}
    feed = add(wall, OCTOPUS)
    assert "include tax" in wall.call("PATCH", "/site", tax, status=422)["detail"]
    wall.call("DELETE", f"/feeds/{feed['id']}", status=204)
    assert wall.sql("SELECT * FROM price_sources") == wall.sql("SELECT * FROM jobs") == []
    wall.configure(**tax)
    assert "include tax" in add(wall, OCTOPUS, 422)["detail"]


def test_only_a_global_admin_names_an_address(wall, far, work):
    feed = {"kind": "url", "url": f"{far.url}/p?key={TOKEN}", "forecast": True}
    for scope in ({"role": "operator"}, {"role": "admin", "sites": ["default"]}):
        add(wall, feed, 403, key=wall.post("/keys", scope, status=201)["key"])
    far.reply = "start,price_per_mwh\n2026-05-04 10:00,40\n2026-05-04 11:00,40\n"
    wall.configure(timezone="Europe/Oslo")
    added = add(wall, feed)
    assert TOKEN not in str(added)
    key = wall.post("/keys", {"role": "operator"}, status=201)["key"]
    wall.call("PATCH", f"/feeds/{added['id']}", {"unit": "EUR/MWh"}, status=403, key=key)
    wall.call("DELETE", f"/feeds/{added['id']}", status=403, key=key)
    assert (work()["hours_left"], stored(wall)) == (2, {(None, 40): 24})


@pytest.mark.parametrize(
    ("feed", "field"),
    [
        ({"kind": "octopus", "zone": "../x"}, "zone"),
        ({"kind": "entsoe", "zone": "NL"}, "token"),
        ({"kind": "url", "url": "file:///x"}, "url"),
        (CHARTS | {"url": "http://127.0.0.1:1"}, "url"),
    ],
)
def test_a_bad_feed_names_its_field(wall, feed, field):
    assert add(wall, feed, 422)["errors"][0]["field"] == field


def test_the_command_adds_a_feed_while_another_publisher_hangs(config, far):
    release = threading.Event()
    far.reply = lambda request: hours(14) if request.path == "/price" else release.wait(30) and ""
    config = config.model_copy(update={"energy_charts_url": far.url})
    with running(config, WallClock(lambda: START_S)) as up:
        flags = ["--url", up.url, "--key", ADMIN_KEY]
        with httpx.Client(base_url=up.url, trust_env=False) as client:
            add(Api(up.service, client), {"kind": "url", "url": f"{far.url}/slow"})
        added = CliRunner().invoke(cli, ["feeds", "add", "energy-charts", "NL", *flags]).stdout
        assert "NL  14.0 hours of prices left" in added
        release.set()
        CliRunner().invoke(
            cli, ["feeds", "remove", re.search(r"energy-charts-\w+", added)[0], *flags]
        )
        listed = CliRunner().invoke(cli, ["feeds", "list", *flags]).stdout
        assert re.findall(r"(\S+)  [\d.]+ hours", listed) == ["127.0.0.1"]
