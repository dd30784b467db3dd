"""Batteries, lending, the power flows and MQTT, in Chromium."""

import socket

from playwright.sync_api import expect

from app.model.slots import iso
from tests.console.conftest import (
    MARKUP,
    START,
    arrive,
    check_access,
    closed,
    fill,
    press,
    shows,
    visit,
)
from tests.feeds.battery import Controls704
from tests.mosquitto import PASSWORD, mosquitto, until  # noqa: F401

BATTERY = {"id": "store", "capacity_kwh": 40, "max_charge_kw": 10, "max_discharge_kw": 10}


def test_a_battery_is_added_connected_and_removed(page, server, site):
    battery = Controls704(lambda: 0)
    battery["701.Alrm"], battery["701.MnAlrmInfo"] = 1, MARKUP.encode()
    visit(page, server, site, "meters")
    card = page.locator(".card", has=page.get_by_role("heading", name="Batteries", exact=True))
    size = {"capacity_kwh": 100, "max_charge_kw": 20, "max_discharge_kw": 20}
    fill(page, "Add a battery", "Add", id="a/b", percent=90, **size)
    closed(page)
    fill(page, "Set the export", "Save", export_limit_kw=5)
    shows(card, "Up to 5 kW")
    assert site.call("GET", "/site")["batteries"][0]["round_trip_efficiency"] == 0.9

    fill(page, "Connect: a/b", "Connect", kind="modbus", host="127.0.0.1", registers="{")
    expect(page.get_by_role("dialog")).to_contain_text("is not JSON")
    press(page, "Cancel")
    with battery.served() as address:
        fill(page, "Connect: a/b", "Connect", **address)
        shows(card, f"reports: alarm 0x1: {MARKUP}")
        shows(card, "50% full")
        site.call("POST", "/readings", {"load_kw": 8, "includes_chargers": True})
        press(page, "Check the signs: a/b")
        press(page, "Start the check")
        shows(card, "The check is running")
        check_access(page)
        press(page, "Invert: a/b")
        page.get_by_label("Invert its reading").check()
        press(page, "Save")
        shows(card, "Not checked yet")
        press(page, "Remove: a/b")
        press(page, "Remove")
        expect(card).not_to_contain_text("a/b")
    assert site.call("GET", "/battery-drivers") == {"drivers": []}


def test_the_flows_show_a_discharge_that_keeps_the_limit_and_what_is_unknown(page, server, site):
    periods = [{"start": "20:00", "end": "22:00", "price_per_mwh": 500}, {"price_per_mwh": 50}]
    settings = {"limit_kw": 30, "batteries": [BATTERY], "tariff": {"periods": periods}}
    site.call("PATCH", "/site", settings)
    visit(page, server, site)
    parts = page.locator("#flows li")
    expect(parts).to_have_text(["Grid Not known", "Battery Not known", "Cars idle 0 kW"])
    expect(page.locator("#battery")).to_contain_text("level not known")

    arrive(site, "a")
    readings = [
        {"battery_id": "store", "stored_kwh": 30, "power_kw": -10},
        {"solar_id": "roof", "solar_kw": 0},
        {"load_kw": 35, "time": "2026-10-24T17:59:50Z"},
        {"load_kw": 35},  # a load above the limit needs confirming
    ]
    site.call("POST", "/readings", {"readings": readings})
    page.reload()
    shown = ["importing 25 kW", "no output 0 kW", "discharging 10 kW", "using 35 kW", "idle 0 kW"]
    expect(parts).to_contain_text(shown)
    expect(page.locator("#battery")).to_contain_text("Battery 75%")
    expect(page.locator("#battery .plan")).to_contain_text("Plan: discharge 28 kWh until 23:00")
    expect(page.locator("#safe")).to_contain_text("25 of 30 kW, with 10 kW more from the battery")
    expect(page.locator("#safe")).not_to_contain_text("over a limit")

    page.emulate_media(reduced_motion="no-preference")
    assert page.evaluate("document.getAnimations().length") > 0
    page.emulate_media(reduced_motion="reduce", color_scheme="dark")
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.getAnimations().length") == 0
    check_access(page)


def test_a_row_says_that_a_car_lends_only_once_its_meter_does(page, server, site):
    start_s = START.timestamp()
    spans = [(0, 1800, 900), (1800, 86_400, 20)]
    rows = [
        {"start": iso(start_s + a), "end": iso(start_s + b), "price_per_mwh": p}
        for a, b, p in spans
    ]
    site.call("POST", "/prices", {"intervals": rows})
    site.call("POST", "/readings", {"load_kw": 50})
    for name in "abc":
        arrive(site, name, max_discharge_kw=11, lend_kwh=10)
    site.call("POST", "/readings", {"session_id": "b", "power_kw": -10.5})
    site.call("POST", "/readings", {"session_id": "c", "power_kw": -20})
    visit(page, server, site)
    expect(page.locator("#car-list .why strong")).to_have_text(
        ["Asked to lend 11 kW", "Lending 10.5 kW", "Lending 20 kW"]
    )
    expect(page.locator("#car-list .why").first).to_contain_text("Should lend")
    expect(page.locator("#car-list .why").last).to_contain_text("was told to stop")


def test_a_broker_and_a_meter_on_it_are_set_up_with_their_lights(page, server, site, mosquitto):  # noqa: F811
    def reloaded(name, path, is_there):
        """Quicker than the page's own refresh."""
        until(lambda: is_there(site.call("GET", path)))
        page.reload()
        return page.locator(f"#page-{name}")

    visit(page, server, site, "settings")
    fill(page, "Set the broker", "Save", **mosquitto.login | {"password": "wrong"})
    shown = reloaded("settings", "/mqtt", lambda found: found["last_error"])
    expect(shown).to_contain_text("Not authorized")
    fill(page, "Set the broker", "Save", password=PASSWORD)
    shown = reloaded("settings", "/mqtt", lambda found: found["last_contact"])
    expect(shown).to_contain_text("Connected to 127.0.0.1")
    assert PASSWORD not in page.content()
    check_access(page)

    visit(page, server, site, "meters")
    press(page, "Add a solar meter")
    page.locator("dialog[open] [name=kind]").select_option("mqtt")
    page.get_by_label("Topic", exact=True).fill("roof")
    press(page, "Add")
    closed(page)
    with mosquitto.client("nothing") as house:

        def has_read(found):
            return house.say("roof", 4600) or found["meters"][0]["solar_kw"]

        expect(reloaded("meters", "/meters", has_read)).to_contain_text("4.6 kW")


def test_a_meter_that_is_read_by_its_registers_can_be_edited(page, server, site):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        meter = {"kind": "modbus", "host": "127.0.0.1", "port": unanswered.getsockname()[1]}
        site.call("POST", "/meters", meter | {"registers": {"power": 12}, "solar": True})
        visit(page, server, site, "meters")
        fill(page, "Edit: Other, by Modbus registers", "Save", device_id=7)
        closed(page)
        [saved] = site.call("GET", "/meters")["meters"]
        site.call("DELETE", f"/meters/{saved['id']}")
    assert (saved["settings"]["device_id"], saved["settings"]["registers"]["power"]) == (7, 12)
