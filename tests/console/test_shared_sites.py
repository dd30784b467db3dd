"""A housing co-op's month and a depot's night, in Chromium."""

import re

from playwright.sync_api import expect
from sqlalchemy import text

from tests.console.conftest import (
    MARKUP,
    check_access,
    closed,
    fill,
    go_to,
    press,
    row,
    shows,
    visit,
)


def upload(page, button, content):
    press(page, button)
    file = {"name": "list.csv", "mimeType": "text/csv", "buffer": content.encode()}
    page.locator("dialog[open] [name=file]").set_input_files(file)
    press(page, "Upload")
    closed(page)


def skip(server, site, hours):
    with server.service.db.begin() as conn:
        conn.execute(text(f"UPDATE installation SET manual_now_s = manual_now_s + {3600 * hours}"))
    site.call("POST", "/clock/advance")


def test_a_depots_night(page, server, site):
    site.call("PATCH", "/site", {"limit_kw": 11, "shadows": []})
    visit(page, server, site, "depot")
    vans = "".join(
        f"\nvan-{n},bay-{n},20:00,06:00,mon-sun,{kwh},11" for n, kwh in enumerate((30, 200, 20))
    )
    upload(
        page,
        "Upload a timetable",
        f"booking_id,charger_id,arrival,departure,weekdays,energy_kwh,max_power_kw{vans}",
    )
    expect(
        page.locator("#page-depot").get_by_role("row").filter(has_text="Expected")
    ).to_have_count(3)
    press(page, "Cancel booking: van-1")
    press(page, "Cancel the booking")
    expect(row(page, "van-1")).to_have_count(0)
    site.call("POST", "/arrivals", {"charger_id": "bay-0"})
    site.call(
        "POST",
        "/arrivals",
        {"charger_id": "guest", "departure": "2026-10-25T05:00:00Z", "energy_kwh": 200},
    )
    skip(server, site, 1)
    for name, state in (
        ("van-0", "Will be ready"),
        ("guest", "Will not be ready"),
        ("van-2", "Missing"),
    ):
        shows(row(page, name), state)
    page.set_viewport_size({"width": 390, "height": 800})
    check_access(page)


def test_a_co_ops_month(page, server, site, browser):
    site.call("PATCH", "/site", {"currency": "EUR", "shadows": []})
    visit(page, server, site, "bills")
    fill(page, "Add a price", "Save", amount=30, per_month=4, tax_percent=25)
    expect(page.get_by_text("divide by 100")).to_be_visible()
    press(page, "Cancel")
    page.locator("[name=amount]").fill("0.30")
    press(page, "Save")
    closed(page)
    go_to(page, "Drivers")
    upload(page, "Import", f"driver_id;name;unit;cards\nann;{MARKUP};2B;04AB")
    press(page, "Link: ann")
    press(page, "Make it")
    url = page.locator("dialog[open] .copy").input_value()
    press(page, "Done")
    page.set_viewport_size({"width": 720, "height": 800})
    check_access(page)

    car = {
        "session_id": "s",
        "charger_id": "c",
        "driver_id": "04ab",
        "energy_kwh": 1,
        "max_power_kw": 12,
    }
    site.call("POST", "/arrivals", car)
    site.call("POST", "/clock/advance")
    phone = browser.browser.new_page(locale="de-DE", viewport={"width": 360, "height": 740})
    phone.goto(url)
    expect(phone.locator("#cost")).to_have_text("bisher 0,38 EUR")
    phone.get_by_label("Werktags bis").fill("07:00")
    phone.get_by_role("button", name="Jede Woche so").click()
    expect(phone.locator("#promise")).to_contain_text(re.compile("Zugesagt: 1 kWh bis Mo.*07:00"))
    phone.locator("[name=mail_when_stopped]").check()
    expect(phone.locator("[name=email]:invalid")).to_be_visible()
    check_access(phone)
    phone.close()
    site.call("POST", "/departures", {"session_id": "s"})

    skip(server, site, 9 * 24)
    visit(page, server, site, "bills")
    page.locator("#page-bills").get_by_label("Month", exact=True).select_option("2026-10")
    press(page, "Close the month")
    press(page, "Close the month")
    expect(page.get_by_text("Closed by")).to_be_visible()
    expect(row(page, "2B").first).to_contain_text("5.38 EUR")
    check_access(page)
    press(page, f"Statement: {MARKUP}")
    expect(row(page, "Total")).to_contain_text("5.38")
    check_access(page)
