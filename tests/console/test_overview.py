"""The console's overview, in Chromium."""

import csv
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
from playwright.sync_api import expect

from tests.console.conftest import KEY, MARKUP, arrive, check_access, go_to, press, visit


def refresh(page):
    with page.expect_response(re.compile("/comparison")):
        page.evaluate("dispatchEvent(new Event('online'))")


def dear_then_cheap(site):
    edges = ["2026-10-24T18:00:00Z", "2026-10-25T03:00:00Z", "2026-10-25T04:00:00Z"]
    spans = zip(edges, [*edges[1:], "2026-10-25T12:00:00Z"], (200, 20, 300), strict=True)
    intervals = [{"start": a, "end": b, "price_per_mwh": price} for a, b, price in spans]
    site.call("POST", "/prices", {"intervals": intervals})


def test_from_an_empty_site_to_a_waiting_car(page, server, site):
    page.goto(f"{server.url}/?site={site.id}")
    page.get_by_label("Key").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.locator("#sign-in")).to_contain_text("unknown or revoked")
    page.get_by_label("Key").fill(KEY)
    page.keyboard.press("Enter")
    expect(page.locator("#steps")).to_be_visible()

    press(page, "From a file")
    table = b"time,NO1 price,NO2 price\n" + b"".join(
        b"2026-10-24 %d:00,1,%d\n" % row for row in ((20, 30), (21, 30), (22, 2), (23, 30))
    )
    file = {"name": "spot.csv", "mimeType": "text/csv", "buffer": table}
    page.get_by_label("Price file").set_input_files(file)
    press(page, "NO2 price")
    expect(page.locator("#upload .error")).to_contain_text("does not state the unit")
    page.get_by_label("Unit").fill("ct/kWh")
    expect(page.locator("#preview-text")).to_contain_text("4 prices from Sat 24 Oct 2026 20:00")
    expect(page.locator("#preview-text")).to_contain_text("between 0.02 and 0.30 per kWh")
    expect(page.locator("#preview-notes")).to_contain_text("in 'NO2 price', cents per kWh")
    expect(page.locator("#preview-chart .js-line")).to_be_attached()
    assert site.call("GET", "/status")["price_per_mwh"] is None
    press(page, "Use these prices")
    expect(page.locator("#step-prices")).to_have_class("done")

    page.get_by_role("link", name="Plug in a car").click()
    expect(page.locator("#safe")).to_contain_text("No limit is set")
    press(page, "Add a car")
    dialog = page.get_by_role("dialog")
    dialog.get_by_label("Charger").fill("bay-1")
    dialog.get_by_label("Energy").fill("11")
    dialog.get_by_label("Departure").fill("2026-10-24T23:30")
    press(page, "Add")
    car = page.locator(".car")
    expect(car).to_contain_text("Starts about 22:00")
    expect(car).to_contain_text("Waiting for cheaper power")
    expect(car).to_contain_text("0 of 11 kWh promised")
    expect(car.locator(".ready")).to_contain_text("Ready by 23:00")
    box = car.bounding_box()
    assert box["y"] + box["height"] < page.viewport_size["height"], "on the first screen"
    expect(page.locator("#load-key")).to_contain_text("Planned")
    assert site.call("GET", "/sessions")["sessions"][0]["departure"] == "2026-10-24T21:30:00Z"

    press(page, "Sign out")
    expect(page.locator("#sign-in")).to_be_visible()
    assert page.evaluate("fetch('status').then(answer => answer.status)") == 401


def test_a_car_by_keyboard_across_a_change_of_the_clocks(page, server, site):
    dear_then_cheap(site)
    arrive(site, MARKUP)
    visit(page, server, site)
    assert "key" not in page.url.partition("#")[2]
    car = page.locator(".car")
    expect(car).to_contain_text("Leaves tomorrow 07:00")
    expect(car.locator(".name strong")).to_have_text(MARKUP)

    page.get_by_role("button", name="Add a car").focus()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(car).to_contain_text("Offered 11 kW assumed")
    arrive(site, "!sorts first")
    refresh(page)
    expect(car).to_have_count(2)
    expect(page.get_by_role("button", name="Let it wait")).to_be_focused()

    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    dialog = page.get_by_role("dialog")
    departure = dialog.get_by_label("Departure")
    for shown, refusal in (("2027-03-28T02:30", "skip"), ("2026-10-24T19:00", "24 Oct 20:00")):
        departure.fill(shown)
        departure.press("Enter")
        expect(dialog.get_by_role("alert")).to_contain_text(refusal)
    departure.fill("2026-10-25T02:30")
    dialog.get_by_label("twice").select_option(label="The second time (UTC+01:00)")
    refresh(page)
    expect(departure).to_be_focused()
    departure.press("Enter")
    expect(page.get_by_role("button", name="Cancel").last).to_be_focused()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(car.last).to_contain_text("Leaves tomorrow 02:30 UTC+01:00")
    assert site.call("GET", "/sessions")["sessions"][0]["departure"] == "2026-10-25T01:30:00Z"
    assert page.locator("img").count() == 1

    page.keyboard.press("Enter")
    press(page, "Mark as left")
    press(page, "Cancel")
    assert len(site.call("GET", "/sessions")["sessions"]) == 2
    press(page, "Mark as left")
    press(page, "End the session")
    expect(car).to_have_count(1)
    expect(page.get_by_role("heading", name="Cars", exact=True)).to_be_focused()

    go_to(page, "Policies")
    press(page, "Download")
    with page.expect_download() as download:
        page.get_by_role("link", name="Sessions", exact=True).click()
    rows = csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines())
    assert next(rows)["session_id"] == MARKUP


def test_a_viewer_on_a_phone_sees_trouble_and_no_controls(page, server, site):
    site.call("PATCH", "/site", {"circuits": [{"id": MARKUP, "limit_kw": 500}]})
    for number in range(22):
        arrive(site, f"bay-{number}")
    arrive(site, "x" * 128)
    for time in ("2026-10-24T17:59:00Z", None):  # the second confirms it
        site.call("POST", "/readings", {"circuit": MARKUP, "load_kw": 510, "time": time})
    made = site.call("POST", "/keys", {"role": "viewer", "sites": [site.id, "default"]})
    page.set_viewport_size({"width": 360, "height": 740})
    visit(page, server, site, key=made["key"])

    expect(page.locator("#safe")).to_contain_text("No, over a limit")
    expect(page.locator("#circuits")).to_contain_text(f"{MARKUP}510 of 500 kW")
    expect(page.locator("#notices")).to_contain_text("There are no prices")
    expect(page.locator("#ready")).to_contain_text("23 cars at risk")
    expect(page.locator(".car .ready").first).to_have_text("Not ready in time")
    expect(page.get_by_role("button")).to_have_text(["Sign out", "Show 3 more"])
    assert page.locator(".car").first.bounding_box()["y"] < 900  # under two notices
    press(page, "Show 3 more")
    expect(page.locator(".car")).to_have_count(23)
    expect(page.locator("#load-chart .js-line").first).to_be_attached()
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    name = page.locator(".car .name strong").last
    assert name.evaluate("name => name.scrollWidth <= name.clientWidth"), "it wraps, and is not cut"
    page.get_by_label("Find a car").fill("BAY-2")
    expect(page.locator(".car .name strong")).to_have_text(["bay-2", "bay-20", "bay-21"])

    page.route("**/status?*", lambda route: route.abort())
    page.evaluate("dispatchEvent(new Event('online'))")
    expect(page.locator("#lost")).to_contain_text("connection to the service is lost")
    for scheme in ("dark", "light"):
        page.emulate_media(color_scheme=scheme)
        check_access(page)
    page.unroute("**/status?*")
    page.get_by_label("Site", exact=True).select_option("default")
    expect(page.get_by_text("need an operator's key")).to_be_visible()
    expect(page.locator("#lost")).to_be_hidden()

    httpx.delete(
        f"{server.url}/keys/{made['id']}",
        headers={"Authorization": f"Bearer {KEY}"},
        trust_env=False,
    )
    page.evaluate("dispatchEvent(new Event('online'))")
    expect(page.locator("#sign-in")).to_contain_text("The sign-in has ended")
    expect(page.locator("main")).to_be_hidden()


class Neighbour(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


def test_a_page_on_another_port_cannot_write(page, server, site):
    visit(page, server, site)
    with ThreadingHTTPServer(("127.0.0.1", 0), Neighbour) as neighbour:
        threading.Thread(target=neighbour.serve_forever, args=(0.01,), daemon=True).start()
        page.goto(f"http://127.0.0.1:{neighbour.server_port}/")
        neighbour.shutdown()
    post = "url => fetch(url, {method: 'POST', mode: 'no-cors', credentials: 'include'})"
    with page.expect_response("**/clock/advance") as refusal:
        page.evaluate(post, f"{server.url}/clock/advance")
    assert refusal.value.status == 403  # Had the browser sent no cookie, it would be 401.


def test_the_saving_is_the_comparisons(page, server, site):
    """Last, since it moves the clock."""
    site.call("PATCH", "/site", {"policy": "mpc", "shadows": ["greedy"], "currency": "EUR"})
    spans = (("18:00", "18:05", 200), ("18:05", "19:00", 50))
    day = "2026-10-24T{}:00Z".format
    intervals = [{"start": day(a), "end": day(b), "price_per_mwh": p} for a, b, p in spans]
    site.call("POST", "/prices", {"intervals": intervals})
    arrive(site, "a", departure=day("18:10"), energy_kwh=10, max_power_kw=120)
    visit(page, server, site)
    expect(page.locator("#saving")).to_contain_text("Nothing yet")
    for _ in range(2):
        site.call("POST", "/clock/advance")
    refresh(page)
    expect(page.locator("#saving")).to_contain_text("1.50 EUR saved")
    expect(page.locator("#saving")).to_contain_text(
        "75% of the 2.00 EUR bill for uncontrolled charging. 10 kWh (partly assumed) cost 0.50 EUR."
    )
    expect(page.locator("#clock")).to_have_text("Sat 24 Oct, 20:10 · Europe/Oslo · manual clock")
    go_to(page, "Policies")
    expect(page.locator("#policies li").first).to_contain_text("Cost0.50 EURSaving1.50 EUR")
    go_to(page, "History")
    page.get_by_text("As a table").click()
    figures = "10 kWh10 kWh0 kWh0 kWh0.50 EUR1.50 EUR40 kW"
    for by, first_day in (("Day", "2026-10-24"), ("Week", "2026-10-19"), ("Month", "2026-10-01")):
        page.get_by_role("radio", name=by).check()
        expect(page.get_by_role("row", name=first_day)).to_have_text(first_day + figures)
    expect(page.locator(".trends .bars .point")).to_have_count(4)
    go_to(page, "Bills")
    expect(page.locator("#page-bills")).to_contain_text("Energy cost0.50 EUR")


def test_a_site_that_does_not_exist_opens_no_other(page, server, site):
    page.goto(f"{server.url}/?site={site.id.upper()}#key={KEY}")
    expect(page.locator("#lost")).to_contain_text(f"There is no site “{site.id.upper()}”")
    expect(page.get_by_role("button")).to_have_text(["Sign out"])
    page.get_by_label("Site", exact=True).select_option(site.id)
    expect(page.locator("#steps")).to_be_visible()


def test_the_routes_page_needs_no_other_host(page, server):
    answer = page.goto(f"{server.url}/docs")
    assert "script-src 'self';" in answer.headers["content-security-policy"]
    page.get_by_text("/arrivals", exact=True).click()
    expect(page.get_by_text("Start a session for a car")).to_be_visible()


def test_the_statement_opens_from_the_console_and_fits_a_phone(page, server, site):
    site.call("PATCH", "/site", {"tariff": {"periods": [{"price_per_mwh": 200}]}})
    arrive(site, "a", departure="2026-11-01T00:00:00Z", charge_now=True, driver_id=MARKUP)
    site.call("POST", "/clock/advance")
    visit(page, server, site)
    go_to(page, "Policies")
    press(page, "Download")
    page.get_by_role("link", name="This month's statement").click()
    page.set_viewport_size({"width": 360, "height": 740})
    expect(page.get_by_role("row").filter(has_text=MARKUP)).to_contain_text("0.18")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_car_on_a_faulted_charger_is_green_nowhere(page, server, site):
    site.call("PATCH", "/site", {"limit_kw": 50})
    arrive(site, "van", energy_kwh=45)
    fault = {"session_id": "van", "power_kw": 0, "status": "Faulted", "error": "GroundFailure"}
    site.call("POST", "/readings", fault)
    visit(page, server, site)
    expect(page.locator("#ready")).to_have_attribute("data-tone", "bad")
    expect(page.locator("#ready")).to_contain_text("0 waiting, 0 done, 1 in trouble")
    expect(page.locator("#car-list .why .quiet")).to_have_text(
        "This charger has a fault; use another."
    )
    expect(page.locator("#notices")).to_contain_text("GroundFailure")
    go_to(page, "Alarms")
    expect(page.locator("#page-alarms")).to_contain_text("van reports a fault")
    check_access(page)
    go_to(page, "All sites")
    expect(page.get_by_role("row", name=site.id)).to_contain_text("1 car at risk")


def test_each_trouble_gets_one_notice(page, server, site):
    kinds = ["booking_missed", "transaction_flagged", "battery_faulted", "meter_fault"]
    alarms = [{"kind": kind, "subject": "main", "text": f"About {kind}."} for kind in kinds]
    # A meter that answers wrongly is also stale and doubted.
    meter = {"circuit": "main", "stale": True, "load_kw": 0, "fault_text": "It is wrong."}
    status = site.call("GET", "/status")
    status |= {"degraded": ["stale_meter", "doubtful_reading"], "meters": [meter]}
    page.route(re.compile(r"/alarms\?"), lambda route: route.fulfill(json={"alarms": alarms}))
    page.route(re.compile(r"/status\?"), lambda route: route.fulfill(json=status))
    visit(page, server, site, "keys")
    expect(page.locator("#notices p")).to_have_text([alarm["text"] for alarm in alarms])
