"""The driver's page at phone size, reached through the printed sheet."""

from playwright.sync_api import expect

from tests.console.conftest import KEY, MARKUP

PHONE = {"width": 360, "height": 740}


def scan(page, server, site):
    page.goto(f"{server.url}/?site={site.id}&page=chargers#key={KEY}")
    page.get_by_role("button", name="QR codes").click()
    expect(page.get_by_role("heading", name=MARKUP)).to_be_visible()
    expect(page.get_by_text("These codes work only on this computer")).to_be_visible()
    code = page.get_by_role("img")
    assert code.evaluate("image => image.decode().then(() => true)")
    page.context.clear_cookies()
    page.set_viewport_size(PHONE)
    code.click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)


def test_a_driver_turns_our_estimate_into_a_promise(page, server, site):
    hours = [("18", "20", 300), ("20", "23", 50)]
    prices = [
        {"start": f"2026-10-24T{a}:00:00Z", "end": f"2026-10-24T{b}:00:00Z", "price_per_mwh": p}
        for a, b, p in hours
    ]
    site.call("POST", "/prices", {"intervals": prices})
    site.call("POST", "/arrivals", {"session_id": "s", "charger_id": MARKUP, "max_power_kw": 11})
    scan(page, server, site)
    expect(page.locator("#state")).to_have_text("May charge at up to 11 kW")
    expect(page.locator("#energy")).to_have_text("0 kWh")
    expect(page.locator("#ready")).to_have_text("Not known")
    button = page.get_by_role("button", name="Promise me this")
    expect(button).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]

    page.get_by_label("I leave at").fill("2026-10-24T19:00")
    button.click()
    expect(page.locator("#plan .error")).to_have_text("The time is not in the future.")
    page.get_by_label("I leave at").fill("2026-10-25T01:00")
    asked = []
    page.once("dialog", lambda dialog: asked.append(dialog.message) or dialog.dismiss())
    page.locator("[name=amount]").fill("800")
    button.click()
    assert asked == ["Do you really need 800 kWh? That is more than a car holds."]
    assert site.call("GET", "/sessions/s")["energy_kwh"] < 800
    page.locator("[name=amount]").fill("20")
    button.click()
    expect(page.locator("#promise")).to_have_text("Promised: 20 kWh by tomorrow 01:00.")
    expect(page.locator("#state")).to_have_text("Waiting until about 22:00")
    assert site.call("GET", "/sessions/s")["departure"] == "2026-10-24T23:00:00Z"

    page.get_by_role("button", name="Charge now").click()
    expect(page.locator("#state")).to_have_text("May charge at up to 11 kW")


def test_a_replaced_link_shows_no_car(page, server, site):
    site.call("PATCH", "/site", {"drivers_may_charge_now": False})
    site.call("POST", "/arrivals", {"charger_id": MARKUP})
    scan(page, server, site)
    expect(page.get_by_role("button")).to_have_text(
        ["in 2 hours", "tomorrow 07:00", "tomorrow 17:00", "Promise me this"]
    )
    site.call("POST", "/driver-links", {"replace": True})
    page.reload()
    expect(page.get_by_role("alert")).to_contain_text("This link is not in use")
    expect(page.locator("#car")).to_be_hidden()


def test_a_driver_lends_and_chooses_solar_for_now_and_later(page, server, site):
    hours = [("18", "19", 900), ("19", "23", 50)]
    prices = [
        {"start": f"2026-10-24T{a}:00:00Z", "end": f"2026-10-24T{b}:00:00Z", "price_per_mwh": p}
        for a, b, p in hours
    ]
    site.call("POST", "/prices", {"intervals": prices})
    site.call("PUT", "/drivers/ann", {})
    car = {"charger_id": "bay", "driver_id": "ann", "max_power_kw": 12, "energy_kwh": 5}
    car |= {"departure": "2026-10-24T23:00:00Z"}
    site.call("POST", "/arrivals", car)
    page.set_viewport_size(PHONE)
    page.goto(site.call("POST", "/personal-links/ann")["url"])
    expect(page.locator("#energy")).to_have_text("0 of 5 kWh")
    expect(page.locator("#options")).to_be_hidden()

    site.call("POST", "/arrivals", car | {"session_id": "s", "max_discharge_kw": 12})
    site.call("POST", "/readings", {"load_kw": 30, "solar_kw": 1})
    page.reload()
    page.get_by_label("My car may lend energy").check()
    page.get_by_label("At most this far below").fill("8")
    page.get_by_label("Also for my later visits").check()
    page.locator("#options button").click()
    expect(page.locator("#choices-saved")).to_have_text("Saved.")
    expect(page.locator("#state")).to_contain_text("Lending up to")
    expect(page.locator("#why")).to_contain_text("gets it back before you leave")
    assert site.call("GET", "/drivers/ann")["lend_kwh"] == 8
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]

    page.get_by_label("My car may lend energy").uncheck()
    page.get_by_label("Also for my later visits").uncheck()
    page.get_by_label("Solar only").check()
    page.locator("#options button").click()
    expect(page.locator("#why")).to_contain_text("waits for the sun")
    session, driver = site.call("GET", "/sessions/s"), site.call("GET", "/drivers/ann")
    assert (session["lend_kwh"], session["solar_only"]) == (0, True)
    assert (driver["lend_kwh"], driver["solar_only"]) == (8, False)
