"""The row of a car that lends, in Chromium."""

from playwright.sync_api import expect

from app.model.slots import iso
from tests.console.conftest import START, arrive, visit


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
