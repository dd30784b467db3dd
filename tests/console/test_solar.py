import pytest
from playwright.sync_api import expect

from app.api.server import running
from app.service.clock import ManualClock
from tests.console.conftest import (
    KEY,
    MARKUP,
    START,
    check_access,
    closed,
    fill,
    press,
    shows,
    visit,
)


@pytest.fixture
def server(config, far):
    """With every solar publisher on loopback."""
    urls = ("open_meteo_url", "open_meteo_customer_url", "forecast_solar_url")
    own = config.model_copy(update={"admin_key": KEY} | dict.fromkeys(urls, far.url))
    with running(own, ManualClock(START.timestamp())) as server:
        yield server


def test_a_forecast_and_a_solar_meter_are_set_up_with_their_lights(page, server, site, far):
    far.reply = 400, {}, {"error": True, "reason": MARKUP}
    visit(page, server, site, "meters")
    card = page.locator(".card", has=page.get_by_role("heading", name="Solar", exact=True))
    press(page, "Set the forecast")
    expect(page.get_by_role("dialog")).to_contain_text("free for non-commercial use only")
    press(page, "Cancel")
    roof = {"peak_kw": 10, "tilt_deg": 30, "compass_deg": 90}
    fill(
        page, "Set the forecast", "Save", latitude=59.9, longitude=10.7, token="secret-key", **roof
    )
    shows(card, f"400 Bad Request: {MARKUP}")

    values = {"time": [START.timestamp(), START.timestamp() + 3600]}
    values["global_tilted_irradiance_instant"] = [1000, 1000]
    far.reply = {"minutely_15": values, "total_act_power": -4600}
    fill(page, "Add a roof plane", "Save", **roof | {"compass_deg": 270})
    shows(card, "17 kWh in the 24 h")
    assert (far.asked[-1].query["azimuth"], far.asked[-1].query["apikey"]) == ("90", "secret-key")

    press(page, "Add a solar meter")
    page.get_by_label("It shows output as negative").check()
    page.locator("dialog[open] [name=kind]").select_option("shelly-pro-3em")
    page.get_by_label("Network address").fill("127.0.0.1")
    page.get_by_label("Port (optional)").fill(str(far.port))
    press(page, "Add")
    closed(page)
    shows(card, "4.6 kW")
    assert "secret-key" not in page.content()
    check_access(page)
