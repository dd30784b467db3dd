"""The console's other pages, in Chromium."""

import json
import re
from datetime import datetime, timedelta
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from app.model.pricing.feeds import ENTSOE_ZONES
from app.model.site.settings import Site
from tests.console.conftest import (
    MARKUP,
    arrive,
    check_access,
    closed,
    fill,
    go_to,
    press,
    row,
    visit,
)

PAGES = (
    "Overview",
    "Chargers",
    "Meters & solar",
    "Prices",
    "Grid",
    "Drivers",
    "Bills",
    "History",
    "Policies",
    "Settings",
    "Keys",
    "All sites",
    "Set up",
)
STYLE_RULES = ["color-contrast", "link-in-text-block", "scrollable-region-focusable"]
"""The rules of axe-core that depend on size and colours. The markup is the same at every size."""
PLAIN = MARKUP.replace("/", "")


def settings(site):
    return site.call("GET", "/site")


def furnish(site):
    """Something on every page, with markup wherever a user can give a name."""
    wiring = {"circuit": MARKUP, "phases": ["L1"], "voltage_v": 230, "max_current_a": 32}
    site.call(
        "PATCH",
        "/site",
        {
            "currency": "NOK",
            "circuits": [{"id": MARKUP, "limit_a": 25, "voltage_v": 230}],
            "chargers": [{"id": MARKUP} | wiring],
            "tariff": {"periods": [{"price_per_mwh": 900, "weekdays": ["sat", "sun"]}]},
            "demand_charges": [{"top_days": 3, "steps": [{"from_kw": 5, "price": 325}]}],
        },
    )
    site.call("POST", "/stations", {"id": PLAIN})
    site.call("POST", "/keys", {"name": MARKUP, "role": "viewer", "sites": [site.id]})
    site.call(
        "POST", "/curtailments", {"end": "2026-10-24T20:00:00Z", "circuit": MARKUP, "limit_a": 10}
    )
    site.call(
        "POST",
        "/prices",
        {
            "intervals": [
                {"start": "2026-10-24T00:00Z", "end": "2026-10-26T00:00Z", "price_per_mwh": 9}
            ]
        },
    )
    site.call("PUT", f"/grid-limits/{quote(MARKUP)}", {"scope": "site", "limit_kw": 40})
    site.call("PUT", "/dimming", {"kind": "pushed", "limit_kw": 30})
    site.call("PUT", "/drivers/someone", {"blocked": True})
    arrive(site, "gone", driver_id=MARKUP)
    site.call("POST", "/departures", {"session_id": "gone"})
    arrive(site, MARKUP, driver_id=MARKUP, charge_now=True)


@pytest.mark.parametrize(
    ("width", "scheme", "rules"),
    [(1280, "light", STYLE_RULES), (360, "dark", None)],
    ids=["laptop", "phone"],
)
def test_every_page_and_form_passes_axe_works_by_keyboard_and_keeps_text_as_text(
    page, server, site, width, scheme, rules
):
    furnish(site)
    page.set_viewport_size({"width": width, "height": 740})
    page.emulate_media(color_scheme=scheme)
    asked = set()
    page.on("request", lambda request: request.resource_type == "fetch" and asked.add(request.url))
    visit(page, server, site)
    for name in PAGES:
        go_to(page, name)
        check_access(page, rules=rules)
        assert page.locator("img").count() == 1
        for opener in page.locator(".page:visible header button:visible").all():
            if width < 400 and re.match("Add|Make|Change|Fees|Curtail|Upload", opener.inner_text()):
                opener.press("Enter")
                expect(page.get_by_role("dialog")).to_be_visible()
                check_access(page, "dialog[open]")
                page.keyboard.press("Escape")
                expect(opener).to_be_focused()
    public = site.call("GET", "/openapi.json")["paths"]
    assert {url.removeprefix(server.url).partition("?")[0] for url in asked} <= public.keys()


def test_the_navigation_is_one_row_on_a_phone_and_its_menus_close(page, server, site):
    page.set_viewport_size({"width": 390, "height": 740})
    visit(page, server, site)
    tops = "tabs => tabs.map(tab => tab.getBoundingClientRect().top)"
    assert len(set(page.locator("nav > *").evaluate_all(tops))) == 1
    energy, opened = page.locator("nav summary", has_text="Energy"), page.locator("nav [open]")
    energy.press("Enter")
    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Meters & solar")).to_be_focused()
    check_access(page, "nav")
    page.keyboard.press("Escape")
    expect(opened).to_have_count(0)
    expect(energy).to_be_focused()
    energy.click()
    page.get_by_role("heading", level=1).click()
    expect(opened).to_have_count(0)
    go_to(page, "Prices")
    expect(opened).to_have_count(0)
    expect(energy).to_be_focused()


def test_a_curtailment_is_confirmed_named_where_it_bites_and_lifted(page, server, site):
    site.call("PATCH", "/site", {"limit_kw": 20})
    arrive(site, "a")
    visit(page, server, site)
    expect(page.locator("#safe")).to_contain_text("Planned, not confirmed")
    fill(page, "Curtail", "Curtail", limit_kw=0, end="2026-10-24T21:30")
    expect(page.get_by_role("dialog").last).to_contain_text("1 car still needs energy")
    assert settings(site)["curtailments"] == []
    press(page, "Curtail anyway")
    expect(page.locator(".car")).to_contain_text(
        "Held by the curtailment of the site to 0 kW, until 21:30"
    )
    expect(page.locator("#safe")).to_contain_text("Curtailed until 21:30")
    press(page, "Lift: The whole site")
    press(page, "Lift")
    expect(page.locator(".car")).to_contain_text("Offered 11 kW")


def test_a_higher_fuse_a_new_currency_and_a_huge_request_are_confirmed(page, server, site):
    circuits = [{"id": "main", "limit_a": 32, "voltage_v": 230}]
    site.call("PATCH", "/site", {"circuits": circuits, "currency": "EUR"})
    visit(page, server, site, "setup")
    fill(page, "Set the supply", "Save", limit_a=320)
    expect(page.get_by_role("dialog").last).to_contain_text("Can the wiring carry this?")
    assert settings(site)["circuits"][0]["limit_a"] == 32
    press(page, "Raise the limit")
    closed(page)
    press(page, "Set the time zone")
    field = page.get_by_role("dialog").get_by_label("Time zone")
    zones = field.evaluate("list => [...list.options].map(o => o.value)")
    assert [Site(timezone=zone).timezone for zone in zones] == zones
    press(page, "Cancel")
    closed(page)
    fill(page, "Set the time zone", "Save", currency="NOK")
    press(page, "Change it")
    expect(page.locator("#step-place")).to_contain_text("NOK")
    go_to(page, "Settings")
    expect(page.locator("#page-settings")).to_contain_text("320 ASite power limitSet by the main")
    go_to(page, "Overview")
    expect(page.locator("#load-key")).to_contain_text("Limit")
    expect(page.locator("#price-key")).to_contain_text("no fees or tax added")
    fill(page, "Add a car", "Add", charger_id="a", energy_kwh=20_000)
    expect(page.get_by_role("dialog").last).to_contain_text("Does it need 20,000 kWh?")


def test_a_meter_that_shows_less_than_the_cars_draw_is_not_called_safe(page, server, site):
    site.call("PATCH", "/site", {"limit_kw": 20})
    arrive(site, "a")
    site.call("POST", "/readings", {"load_kw": 4, "includes_chargers": True})
    visit(page, server, site)
    expect(page.locator("#safe")).to_contain_text("Check the meter")
    expect(page.locator("#notices")).to_contain_text("the building gives 7 kW back")
    site.call("PATCH", "/site", {"tariff": {"export_price_per_mwh": 30}})
    page.reload()
    expect(page.locator("#safe")).to_contain_text("Planned, not confirmed")


def test_a_split_phase_panel_and_its_charger_and_errors_in_the_forms_words(page, server, site):
    visit(page, server, site, "chargers")
    fill(page, "Add a circuit", "Save", id="panel", supply="Split phase, 120/240 V", limit_a=100)
    expect(row(page, "panel")).to_contain_text("100 A")
    fill(page, "Add a charger", "Add", id="wall", connectors=2, lines="L3")
    error = page.get_by_role("dialog").get_by_role("alert")
    expect(error).to_have_text("Wired to: this circuit has no L3")
    page.get_by_label("Wired to").select_option("L1 L2")
    page.get_by_label("Maximum current").fill("1e9")
    press(page, "Add")
    expect(error).to_have_text("Maximum current: must be at most 2000")
    page.get_by_label("Maximum current").fill("48")
    page.route(re.compile(r"/site\?"), lambda route: route.abort(), times=1)
    press(page, "Add")
    expect(error).to_contain_text("answer")
    assert site.call("GET", "/stations")["stations"] == []
    press(page, "Add")
    expect(page.get_by_label("Password")).to_be_visible()
    press(page, "Done")
    wired = [(c["id"], c["voltage_v"], c["neutral"]) for c in settings(site)["chargers"]]
    assert wired == [("wall/1", 240, False), ("wall/2", 240, False)]
    closed(page)
    press(page, "Remove: wall")
    press(page, "Remove")
    expect(row(page, "wall")).to_have_count(0)

    go_to(page, "Overview")
    fill(page, "Add a car", "Add", charger_id="a", max_power_kw=0)
    expect(error).to_have_text("Maximum power: must be above 0")


def test_tariffs_are_typed_per_kwh_and_wrong_prices_are_deleted(page, server, site):
    wrong = {"start": "2026-10-24T18:00:00Z", "end": "2026-10-24T20:00:00Z", "price_per_mwh": 9e4}
    site.call("POST", "/prices", {"intervals": [wrong]})
    visit(page, server, site, "prices")
    expect(page.get_by_text("before the site's own fees and tax")).to_be_visible()
    fill(page, "Delete prices", "Delete")
    expect(page.get_by_role("dialog").last).to_contain_text("Delete 2 hours of prices?")
    press(page, "Delete them")
    expect(page.get_by_text("No price", exact=True)).to_be_visible()
    fill(page, "Add a fixed price", "Save", price_per_mwh=29)
    expect(page.get_by_role("dialog").last).to_contain_text("divide by 100")
    press(page, "Cancel")
    expect(page.get_by_role("dialog")).to_have_count(1)
    page.get_by_role("spinbutton").fill("0.29")
    press(page, "Save")
    closed(page)
    fill(page, "Add a fixed price", "Save", price_per_mwh=0.11, start="19:00")
    expect(page.get_by_role("dialog")).to_contain_text("Until: give both times")
    page.get_by_label("Until").fill("06:00")
    press(page, "Save")
    closed(page)
    press(page, "Add a feed")
    expect(page.get_by_role("dialog")).to_contain_text("fixed prices replace these")
    zones = page.get_by_label("Price zone")
    offered = zones.evaluate("list => [...list.options].map(option => option.value)")
    assert set(offered) == {"", "unlisted", *ENTSOE_ZONES}
    zones.select_option(label="Norway, south-west (NO2)")
    page.route(re.compile(r"/feeds\?"), lambda route: route.abort())  # no publisher is called
    with page.expect_request(re.compile(r"/feeds\?")) as sent:
        press(page, "Add")
    assert sent.value.post_data_json == {"kind": "energy-charts", "zone": "NO2"}
    press(page, "Cancel")
    closed(page)
    fill(page, "Fees and tax", "Save", tax_percent=25, holiday_country="no")
    closed(page)
    assert site.call("GET", "/status")["price_per_mwh"] == 137.5
    expect(page.locator("#page-prices")).to_contain_text("0.1375 per kWh, with tax")
    fill(page, "Add a demand charge", "Save", steps="0: 125\n5: 325", top_days=3)
    expect(row(page, "3 highest days")).to_contain_text("325.00 from 5 kW")
    assert settings(site)["demand_charges"][0]["steps"][1] == {"from_kw": 5, "price": 325}


def test_drivers_keys_the_webhook_and_sites(page, server, site, far):
    visit(page, server, site, "drivers")
    fill(page, "Add a driver", "Save", driver_id=MARKUP, default_departure="06:00", first_kwh=800)
    expect(page.get_by_role("dialog").last).to_contain_text("Does it need 800 kWh?")
    press(page, "Save anyway")
    expect(row(page, MARKUP)).to_contain_text("06:00")
    press(page, f"Edit: {MARKUP}")
    page.get_by_label("Never pause this driver's car").check()
    press(page, "Save")
    closed(page)
    arrive(site, "a", driver_id=MARKUP)
    go_to(page, "Overview")
    press(page, "Edit: a")
    expect(page.get_by_label("Never pause this car")).to_be_checked()
    page.get_by_label("Never pause this car").uncheck()
    press(page, "Save")
    closed(page)
    assert site.call("GET", "/sessions/a")["never_pause"] is False

    go_to(page, "Alarms")
    fill(page, "Set the webhook", "Save", url=far.url)
    closed(page)
    press(page, "Send a test: Webhook")
    expect(page.locator("#toast")).to_have_text("The test arrived. The answer: 200 OK")
    assert json.loads(far.asked[0].body)["site"] == site.id

    go_to(page, "Keys")
    fill(page, "Make a key", "Make", name="porter")
    assert (
        page.get_by_role("dialog").get_by_label("Key", exact=True).input_value().startswith("dc_")
    )
    press(page, "Done")
    expect(row(page, "porter")).to_contain_text(site.id)
    press(page, "Revoke: porter")
    press(page, "Revoke")
    expect(row(page, "porter")).to_have_count(0)

    go_to(page, "All sites")
    fill(page, "Add a site", "Add", id="depot")
    expect(page).to_have_title("Set up · depot · Driftcharge")
    go_to(page, "All sites")
    fill(page, f"Delete: {site.id}", "Delete the site", name="depot")
    expect(page.get_by_role("dialog")).to_contain_text("that is not this site's name")
    page.get_by_label("to confirm").fill(site.id)
    press(page, "Delete the site")
    expect(row(page, site.id)).to_have_count(0)


def test_a_dropped_file_shows_its_progress_and_what_would_have_been_saved(page, server, site):
    periods = [{"start": "09:00", "end": "10:00", "price_per_mwh": 50}, {"price_per_mwh": 200}]
    site.call("PATCH", "/site", {"currency": "EUR", "tariff": {"periods": periods}})
    visit(page, server, site, "history")
    page.get_by_label("Drivers say").check()
    text = "arrival,departure,taken\n2025-05-05 08:00,2025-05-05 10:00,6\n"
    drop = """(card, text) => {
        const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File([text], "past.csv"));
        card.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
    }"""
    page.locator(".drop").first.evaluate(drop, text)
    expect(page.locator("#page-history .error").first).to_contain_text(
        "name it under “How to read the file”"
    )
    page.get_by_label("Column of the energy").fill("taken")
    press(page, "Run the backtest")
    expect(page.get_by_role("progressbar", name="Progress", exact=True)).to_be_visible()
    expect(page.locator(".verdict").first).to_have_text(
        "The site would have saved 0.90 EUR, 75% of the bill, on 1 session."
    )
    expect(page.locator(".bill-bars .energy")).to_have_count(2)

    load = "start,end,load_kw,solar_kw\n2025-05-05 08:00,2025-05-05 10:00,20,0\n"
    file = {"name": "b.csv", "mimeType": "text/csv", "buffer": load.encode()}
    page.get_by_label("The building's load").set_input_files(file)
    page.get_by_label("Sizes, in kWh").fill("10 many")
    press(page, "Try batteries")
    expect(page.locator("#page-history .error").last).to_contain_text("'many' is not a size")
    page.get_by_label("Sizes, in kWh").fill("10 20/5")
    page.get_by_label("Installed price").fill("100")
    press(page, "Try batteries")
    expect(page.locator(".verdict").last).to_contain_text("Yes. 10 kWh, 5 kW would save about")
    expect(page.locator(".savings .saving")).to_contain_text(["10 kWh, 5 kW", "20 kWh, 5 kW"])
    check_access(page)


def test_a_peak_is_no_loss_while_cars_have_had_little_of_their_energy(page, server, site):
    charges = [{"price_per_kw": 20, "steps": [{"from_kw": 0, "price": 125}]}]
    tariff = {"periods": [{"price_per_mwh": 100}]}
    site.call("PATCH", "/site", {"demand_charges": charges, "tariff": tariff})
    now = datetime.fromisoformat(site.call("GET", "/status")["now"])
    arrive(site, "a", departure=(now + timedelta(hours=10)).isoformat())
    for _ in range(3):
        site.call("POST", "/clock/advance")
    visit(page, server, site)
    expect(page.locator("#saving")).to_contain_text("Too early to say")
