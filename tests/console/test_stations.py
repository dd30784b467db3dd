"""A station's page, and its cards, in Chromium."""

import re
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from app.store.postgres.queries.ocpp import stations
from tests.console.conftest import (
    MARKUP,
    START,
    check_access,
    closed,
    fill,
    press,
    row,
    visit,
)
from tests.faults.rig import until
from tests.ocpp.conftest import Charger

ACCEPTED = {"status": "Accepted"}


@pytest.fixture
def charger(site):
    with ExitStack() as stack:
        now = {"stamp": lambda _: START.isoformat(), "seconds": lambda _: START.timestamp()}
        charger = Charger(SimpleNamespace(stack=stack, **now), "s", "1.6")
        charger.credentials = site.call("POST", "/stations", {"id": "s"})
        yield charger.connect().boot()


def test_a_station_has_a_page_with_its_buttons(page, server, site, charger):
    said = [{"key": "Light", "value": MARKUP}, {"key": "Long", "value": "x" * 400}]
    charger.answers = {"Reset": ACCEPTED, "GetConfiguration": {"configurationKey": said}}
    charger.answers["RemoteStartTransaction"] = ACCEPTED
    charger.start()
    uuid = "f81d4fae-7dec-11d0-a765-00a0c91e6bf6"
    for name in ("bay-10", "bay-2", uuid):
        site.call("POST", "/stations", {"id": name})
    site.call("POST", "/driver-links", {"charger_ids": ["bay-10", "bay-2"]})
    visit(page, server, site, "chargers")
    expect(page.get_by_role("rowheader", name="bay-")).to_have_text(["bay-2", "bay-10"])
    sheet = page.request.get(f"{server.url}/driver-sheet?site={site.id}").text()
    assert re.findall(r"<h2>(bay-\d+)", sheet) == ["bay-2", "bay-10"]
    press(page, f"Remove: {uuid}")
    expect(page.get_by_role("dialog").get_by_role("heading")).to_have_text("Remove f81d…6bf6?")
    press(page, "Cancel")
    closed(page)
    press(page, "Open: s")
    fill(page, "Label", "Save", label="Bay 7")
    expect(page.get_by_role("heading", name="Bay 7")).to_be_visible()
    press(page, "Restart")
    press(page, "Restart")
    expect(row(page, "Restart").filter(has_text="Accepted").first).to_be_visible()
    site.call("PUT", "/drivers/1234", {"name": "Flat 2"})
    press(page, "Start: 1")
    drivers = page.get_by_role("dialog").get_by_role("option")
    expect(drivers.first).to_have_text("Nobody")
    page.get_by_role("dialog").get_by_label("Driver").select_option(label="Flat 2 (1234)")
    press(page, "Start")
    closed(page)
    assert charger.sent("RemoteStartTransaction") == [{"connectorId": 1, "idTag": "1234"}]
    press(page, "Read configuration")
    expect(row(page, "Light").first).to_contain_text(MARKUP)
    sender = page.locator(".messages tr", has_text="xxx").locator("[data-label=From] span").first
    assert sender.evaluate("word => word.getClientRects().length") == 1
    fill(page, "Change the quirks", "Save", unit="W", start_on_plug_in="true")
    closed(page)
    assert site.call("GET", "/stations/s")["settings"]["start_on_plug_in"] is True
    for width in (1280, 390):
        page.set_viewport_size({"width": width, "height": 900})
        check_access(page)
    visit(page, server, site)
    expect(page.locator(".name strong")).to_have_text("Bay 7")
    expect(page.locator("#notices")).to_contain_text(re.compile("(Offline|responding): Bay 7"))


def test_many_stations_are_added_with_a_file_of_their_addresses(page, server, site):
    visit(page, server, site, "chargers")
    fill(page, "Add many", "Add", stations="a, Bay 1\n=b")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download them as CSV").click()
    lines = download.value.path().read_text().splitlines()
    assert [line.split(",")[0] for line in lines] == ['"id"', '"a"', '"\'=b"']
    assert [own["id"] for own in site.call("GET", "/site")["chargers"]] == ["a/1", "=b/1"]


def test_a_billing_back_end_is_set_keeps_its_password_and_is_removed(page, server, site):
    """The station never connects, so nothing calls the address."""

    def stored():
        with server.service.db.begin() as conn:
            [own] = stations.read(conn, site.id)
        return own.station.upstream_url, own.upstream_password, own.station.when_upstream_is_down

    site.call("POST", "/stations", {"id": "s"})
    visit(page, server, site, "chargers")
    press(page, "Open: s")
    url = "ws://127.0.0.1:8249/ocpp/s"
    fill(page, "Set the back end", "Save", upstream_url="billing")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("OCPP address:")
    press(page, "Cancel")
    fill(page, "Set the back end", "Save", upstream_url=url, upstream_password="s3cret")
    expect(page.locator("#page-chargers")).to_contain_text("Host127.0.0.1:8249")
    fill(page, "Set the back end", "Save", when_upstream_is_down="close")
    closed(page)
    assert stored() == (url, "s3cret", "close") and "s3cret" not in page.content()
    press(page, "Remove the back end")
    press(page, "Remove")
    expect(page.locator("#page-chargers")).to_contain_text("HostNone")
    assert stored()[:2] == (None, None)


def test_a_refused_card_is_added_and_a_blocked_one_is_stopped(page, server, site, charger):
    charger.start(tag="04AB")
    [link] = site.call("POST", "/driver-links", {"charger_ids": ["s/1"]})["links"]
    own = {"X-Driver-Link": link["url"].partition("#")[2]}
    session = page.request.get(f"{server.url}/drive/car", headers=own).json()["car"]["session"]
    plan = {"session": session, "ready_by": [{"time": "07:00"}]}
    assert page.request.patch(f"{server.url}/drive/settings", headers=own, data=plan).ok
    charger.stop(10)
    site.call("PATCH", "/site", {"only_listed_drivers": True})
    charger.call("Authorize", {"idTag": "04AB"})
    visit(page, server, site, "drivers")
    press(page, "Add: 04AB")
    expect(row(page, "04AB")).to_have_text([re.compile("Allowed.*daily by 07:00")])
    charger.start(tag="04ab", wh=20)
    press(page, "Edit: 04AB")
    page.get_by_label("Chargers refuse this card").check()
    press(page, "Save")
    expect(page.get_by_role("heading", name="Stop the session on s/1 too?")).to_be_visible()
    press(page, "Stop it")
    until(lambda: page.wait_for_timeout(50) or charger.sent("RemoteStopTransaction"), 10)


def test_a_flagged_transaction_is_corrected(page, server, site, charger):
    charger.start()
    charger.stop(95_000)
    visit(page, server, site, "history")
    [flagged] = site.call("GET", "/transactions")["transactions"]
    press(page, f"Check: {flagged['number']}")
    page.locator("[name=energy_kwh]:visible").fill("9")
    press(page, "Mark as checked")
    expect(page.get_by_role("heading", name="Transactions to check")).to_be_hidden()
    assert site.call("GET", f"/sessions/{flagged['session_id']}")["delivered_kwh"] == 9


def test_a_socket_shows_by_its_label_and_gets_a_weekly_plan(page, server, site, charger):
    wired = {"id": "s/1", "phases": ["L1"], "voltage_v": 230, "max_current_a": 16}
    site.call("PATCH", "/site", {"chargers": [wired]})
    site.call("PATCH", "/stations/s", {"label": "Bay 7"})
    visit(page, server, site, "chargers")
    fill(page, "Edit: Bay 7", "Save", weekdays="06:30")
    closed(page)
    [line] = site.call("GET", "/site")["chargers"][0]["ready_by"]
    assert (line["time"], len(line["weekdays"])) == ("06:30:00", 5)
    charger.start()
    charger.stop(5100)
    assert ">Bay 7<" in page.request.get(f"{server.url}/statement-page?site={site.id}").text()
