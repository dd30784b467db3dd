"""A whole service that polls a stand-in server on loopback."""

import json

import pytest

from app.service.actions.site import sites
from app.service.running import jobs
from app.service.running.grid import openadr
from tests.conftest import START_S
from tests.feeds.openadr.vtn import LIMIT, SECRET, Vtn, described, event, interval, period

EAN, OTHER_EAN = "871234567890123456", "871234567890123457"


@pytest.fixture
def vtn(far):
    server = Vtn(far)
    yield server
    assert server.faults == []


def poll(api):
    api.sql("UPDATE jobs SET due_s = 0 RETURNING id")
    jobs.claim(api.service, openadr.KINDS).run()
    return api.get("/openadr")


def connect(api, vtn, **settings):
    own = {"url": vtn.url, "version": vtn.version, "client_id": "ven", "client_secret": SECRET}
    api.call("PUT", "/openadr", own | settings)
    return poll(api)


def limits(api):
    return sites.settings(api.service, "default").grid.limits


def limits_kw(api):
    return sorted(each.limit_kw for each in limits(api))


def prices(api):
    rows = api.get("/prices", start=api.at(0), end=api.at(600))["prices"]
    return [(row["start"], row["price_per_mwh"]) for row in rows]


def test_the_lowest_limit_holds_whatever_its_priority_and_only_the_servers_own_are_lifted(api, vtn):
    api.prices((0, 600, 100))
    api.call("PUT", "/grid-limits/own", {"scope": "site", "limit_kw": 11})
    api.arrive("a", leaves=60)
    vtn.events = [
        event("high", values=[9], priority=0, eventName="a\0b"),
        event("low", values=[4], priority=5),
    ]
    shown = connect(api, vtn)
    assert (shown["last_error"], shown["events"], shown["program_name"]) == (None, 2, "Flex")
    assert shown["next_poll"] == api.at(1) and api.powers() == {"a": pytest.approx(4)}
    assert vtn.asked[-1][1] | {"skip": 0} == {
        **{"programID": ["p1"], "active": ["true"], "skip": 0, "limit": ["50"]}
    }

    decisions = api.sql("SELECT count(*) FROM decisions")
    poll(api)
    assert api.sql("SELECT count(*) FROM decisions") == decisions and vtn.tokens == 1
    vtn.events, vtn.token = vtn.events[:1], "revoked"
    assert poll(api)["last_error"] is None and limits_kw(api) == [9, 11] and vtn.tokens == 2

    vtn.events = [event("level", "SIMPLE", [2]), event("gas", "GHG", [300])]
    shown = poll(api)
    assert "until the levels are given in kW" in shown["refusals"][0]
    assert shown["warnings"] == ["GHG is not followed"]
    assert connect(api, vtn, level_kw=[8, 6, 0])["refusals"] == []
    assert api.powers() == {"a": pytest.approx(6)}

    def remove_during_the_poll(path, query):
        api.call("DELETE", "/openadr", status=204)

    vtn.before = remove_during_the_poll
    assert poll(api)["server"] is None and limits_kw(api) == [11]


def test_a_failed_or_partial_listing_lifts_nothing(api, vtn):
    vtn.most = 3
    vtn.events = [event(f"e{n}", values=[n]) for n in range(1, 8)]
    assert connect(api, vtn)["events"] == 7
    whole = vtn.events

    def on_later_pages(reply):
        vtn.before = lambda path, query: query.get("skip") != ["0"] and reply

    vtn.events = [event("new", values=[0]), event("e1", values=[99]), *whole[3:]]
    for reply, said in [
        ((503, {}, {"title": "Busy", "detail": "Try later"}), "503 Service Unavailable: Busy: Try"),
        ((200, {}, "[{"), "is not JSON"),
        ((200, {}, {"events": []}), "is not a list"),
        ((200, {}, [{"programID": "p1"}]), "id: is required"),
        ((200, {}, []), "changed between two pages"),
    ]:
        on_later_pages(reply)
        assert said in poll(api)["last_error"] and limits_kw(api) == list(range(8))

    vtn.events = list(whole)
    vtn.before = lambda path, query: query["skip"] == ["2"] and vtn.events.remove(whole[0])
    assert "changed between" in poll(api)["last_error"] and limits_kw(api) == list(range(8))

    vtn.before = lambda path, query: None
    vtn.events = [whole[1] | {"payloadDescriptors": described(LIMIT, "KVA")}, whole[2]]
    shown = poll(api)
    assert (shown["last_error"], limits_kw(api)) == (None, [2, 3])
    assert shown["refusals"] == [f"event e2: {LIMIT}: is in KVA, and only KW is understood"]
    assert "only KW is understood" in json.dumps(api.get("/alarms"))

    vtn.before = lambda path, query: (500, {}, "")
    assert connect(api, vtn, program="Another")["last_error"] and limits_kw(api) == [2, 3]


def test_limits_that_repeat_or_began_now_go_on_while_the_server_is_away(wall, vtn):
    daily = event("daily", values=[5, 50], each="PT12H", duration="P9999Y")
    vtn.events = [daily, event("once", values=[1], start="0001-01-01T00:00:00Z")]
    connect(wall, vtn)
    wall.minutes = 30
    assert poll(wall)["events"] == 2
    assert [each.end_s for each in limits(wall) if each.limit_kw == 1] == [START_S + 3600]
    for wall.minutes in (3 * 1440, 3 * 1440 + 1):
        assert poll(wall)["last_error"] is None and min(limits_kw(wall)) == 5
    assert vtn.tokens == 2

    vtn.before = lambda path, query: (429, {"Retry-After": "600"}, "")
    wall.minutes = 20 * 1440
    assert poll(wall)["next_poll"] == wall.at(wall.minutes + 10) and min(limits_kw(wall)) == 5
    assert "OpenADR server fails" in json.dumps(wall.get("/alarms"))


def test_the_strongest_priority_sets_the_price_and_a_cancelled_event_takes_its_own_back(api, vtn):
    api.configure(currency="USD")
    vtn.is_public = True
    vtn.programs[0]["payloadDescriptors"] = described("PRICE", "KWH", currency="USD")
    base = event("base", "PRICE", [[0.1, 0.2]], each="PT2H")
    peak = event("peak", "PRICE", [0.9], each="PT30M", priority=1)
    vtn.events = [peak, event("weaker", "PRICE", [0.5], each="PT45M", priority=2), base]
    shown = connect(api, vtn, client_id=None, client_secret=None)
    at = api.at
    assert prices(api) == [(at(0), 900), (at(30), 500), (at(45), 100), (at(60), 200)]
    assert (shown["prices_until"], vtn.tokens) == (at(120), 0)

    api.advance(2)
    vtn.events = [base]
    poll(api)
    kept = [(at(0), 900), (at(10), 100), (at(60), 200)]
    assert prices(api) == kept
    for descriptor, said in [
        (described("PRICE", "KWH", currency="EUR"), "the feed's is EUR, and the site's USD"),
        (described("PRICE", "THERM"), "is in THERM, and only KWH"),
    ]:
        vtn.events = [event("base", "PRICE", [7], payloadDescriptors=descriptor)]
        assert said in poll(api)["refusals"][0] and prices(api) == kept
    vtn.events = []
    assert poll(api)["prices_until"] == at(10) and prices(api) == kept[:1]


def test_dutch_grid_aware_charging_in_3_0_takes_only_this_connections_limits(api, vtn):
    def for_connection(ean, limit_kw):
        targets = {"POWER_SERVICE_LOCATION": ean, "VEN_NAME": "cpo"}
        intervals = [interval(n, LIMIT, limit_kw + n, period(15 * n, "PT15M")) for n in range(2)]
        return {"id": ean, "programID": "p1", "intervals": intervals} | {
            "targets": [{"type": kind, "values": [name]} for kind, name in targets.items()],
            "payloadDescriptors": [{"payloadType": LIMIT, "units": "KW"}],
            "reportDescriptors": [{"payloadType": "DEMAND", "startInterval": 0}],
        }

    vtn.version, vtn.events = "3.0", [for_connection(EAN, 20), for_connection(OTHER_EAN, 5)]
    own = {"target_type": "POWER_SERVICE_LOCATION", "targets": [EAN], "ven_name": "cpo"}
    assert connect(api, vtn, **own)["last_error"] is None and limits_kw(api) == [20, 21]
    assert vtn.asked[-1][1]["targetValues"] == [EAN]
    vtn.token = "revoked"
    api.advance(3)
    assert poll(api)["last_error"] is None
    (report,) = vtn.reports
    assert (report["clientName"], report["resources"][0]["resourceName"]) == ("cpo", EAN)


def test_reports_say_what_the_site_drew_once_even_after_their_event_has_left_the_list(api, vtn):
    api.prices((0, 600, 100))
    api.arrive("a", leaves=30)
    kinds = ("USAGE", "DEMAND", "SIMPLE_LEVEL", "USAGE_FORECAST", "STORAGE_CHARGE_LEVEL")
    asked = [{"payloadType": kind, "aggregate": True} for kind in kinds]
    intervals = [interval(7, LIMIT, 1), interval(3, LIMIT, 6), interval(4, "SIMPLE", 2)]
    vtn.events = [
        event(
            "e",
            start=-10,
            each="PT10M",
            intervals=intervals,
            reportDescriptors=asked,
            targets=["depot"],
        )
    ]
    shown = connect(api, vtn, level_kw=[9, 3, 0], targets=["depot", "north"])
    assert vtn.asked[-2][1]["targets"] == ["depot", "north"]
    assert "STORAGE_CHARGE_LEVEL: is not sent" in shown["warnings"][0]

    api.advance(4)
    vtn.events = []
    vtn.before = lambda path, query: path == "/reports" and (400, {}, {"detail": "Not today"})
    assert "400 Bad Request: Not today" in poll(api)["warnings"][0]
    vtn.before = lambda path, query: None
    assert poll(api)["last_report"] == poll(api)["last_report"] == api.at(20)
    sent = [
        {each["id"]: [p["values"][0] for p in each["payloads"]] for each in resource["intervals"]}
        for report in vtn.reports
        for resource in report["resources"]
    ]
    assert sent == [
        {7: [0, "MISSING"], 3: [1], 4: [0.5]},
        {7: [0, "MISSING"], 3: [1], 4: [0.5]},
        {7: [0, "MISSING"], 3: [6], 4: [3]},
        {7: [0], 3: [0], 4: [2]},
    ]
    readings = [report["payloadDescriptors"][0].get("readingType") for report in vtn.reports]
    assert readings == ["FORECAST", "ESTIMATED", "MEAN", None]


def test_the_secret_is_never_shown_and_goes_only_where_a_global_admin_has_sent_it(api, vtn, far):
    shown = connect(api, vtn, client_secret="mistyped+secret")
    assert shown["last_error"].endswith("400 Bad Request: invalid_client: *** is <b>wrong</b>")
    assert "mistyped" not in json.dumps([shown, api.get("/alarms")])
    connect(api, vtn)
    assert connect(api, vtn, client_secret=None)["last_error"] is None
    assert vtn.token not in json.dumps(api.get("/openadr"))

    settings = {"url": vtn.url, "client_id": "ven"}
    for change, field in [
        ({"url": f"{far.url}/other"}, "client_secret"),
        ({"token_url": f"{far.url}/other"}, "client_secret"),
        ({"url": "http://ven:word@127.0.0.1/"}, "url"),
        ({"level_kw": [1, 2, 3]}, "level_kw"),
        ({"version": "3.0", "targets": [EAN]}, "target_type"),
    ]:
        assert field in api.call("PUT", "/openadr", settings | change, status=422)["detail"]
    local = api.post("/keys", {"name": "k", "role": "admin", "sites": ["default"]}, status=201)
    api.call("PUT", "/openadr", settings, key=local["key"], status=403)

    vtn.token_url = f"http://localhost:{far.port}/vtn/auth/token"
    tokens = vtn.tokens
    assert "give it as the token address" in connect(api, vtn)["last_error"]
    assert vtn.tokens == tokens
    assert connect(api, vtn, token_url=vtn.token_url)["last_error"] is None

    vtn.programs.append(vtn.programs[0] | {"id": "p2", "programName": "Peak"})
    said = connect(api, vtn, token_url=vtn.token_url)["last_error"]
    assert said == "name the site's programme; the server has: Flex, Peak"
    assert connect(api, vtn, token_url=vtn.token_url, program="Peak")["program_name"] == "Peak"
