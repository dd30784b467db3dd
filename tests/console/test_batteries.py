from playwright.sync_api import expect

from tests.console.conftest import MARKUP, check_access, closed, fill, press, visit
from tests.feeds.battery import Controls704


def test_a_battery_is_added_connected_and_removed(page, server, site):
    battery = Controls704(lambda: 0)
    battery["701.Alrm"], battery["701.MnAlrmInfo"] = 1, MARKUP.encode()
    visit(page, server, site, "meters")
    card = page.locator(".card", has=page.get_by_role("heading", name="Batteries", exact=True))
    size = {"capacity_kwh": 100, "max_charge_kw": 20, "max_discharge_kw": 20}
    fill(page, "Add a battery", "Add", id="a/b", percent=90, **size)
    closed(page)
    fill(page, "Set the export", "Save", export_limit_kw=5)
    expect(card).to_contain_text("Up to 5 kW")
    assert site.call("GET", "/site")["batteries"][0]["round_trip_efficiency"] == 0.9

    fill(page, "Connect: a/b", "Connect", kind="modbus", host="127.0.0.1", registers="{")
    expect(page.get_by_role("dialog")).to_contain_text("is not JSON")
    press(page, "Cancel")
    with battery.served() as address:
        fill(page, "Connect: a/b", "Connect", **address)
        expect(card).to_contain_text(f"reports: alarm 0x1: {MARKUP}")
        expect(card).to_contain_text("50% full")
        site.call("POST", "/readings", {"load_kw": 8, "includes_chargers": True})
        press(page, "Check the signs: a/b")
        press(page, "Start the check")
        expect(card).to_contain_text("The check is running")
        check_access(page)
        press(page, "Invert: a/b")
        page.get_by_label("Invert its reading").check()
        press(page, "Save")
        expect(card).to_contain_text("Not checked yet")
        press(page, "Remove: a/b")
        press(page, "Remove")
        expect(card).not_to_contain_text("a/b")
    assert site.call("GET", "/battery-drivers") == {"drivers": []}
