from playwright.sync_api import expect

from tests.console.conftest import arrive, check_access, visit

BATTERY = {"id": "store", "capacity_kwh": 40, "max_charge_kw": 10, "max_discharge_kw": 10}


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

    assert page.evaluate("document.getAnimations().length") > 0
    page.emulate_media(reduced_motion="reduce", color_scheme="dark")
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.getAnimations().length") == 0
    check_access(page)
