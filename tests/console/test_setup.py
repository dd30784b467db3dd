"""From an empty data folder to a charging car, with nothing but the browser and the charger."""

import os
import subprocess
import sys

import pytest
from playwright.sync_api import expect

from app.model.charging.past_sessions import Stay
from app.model.events import ConnectorRating
from app.simulation.by_slot.car import Car, Quirks
from app.simulation.ocpp.messages import Version16
from app.simulation.ocpp.station import Station
from tests.console.conftest import START, check_access, closed, fill, press, shows

PRICES = "start,end,EUR/MWh\n2026-10-24T00:00Z,2026-10-26T00:00Z,123\n"


@pytest.fixture
def link(tmp_path):
    """The address that a first `serve` prints."""
    env = {name: v for name, v in os.environ.items() if not name.startswith("DRIFTCHARGE_")}
    command = [sys.executable, "-m", "app", "serve", "--port", "0", "--data-dir", tmp_path]
    command += ["--clock", "manual", "--start", START.isoformat()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as server:
        try:
            yield [server.stdout.readline() for _ in range(3)][-1].split()[-1]
        finally:
            server.terminate()


def test_the_guide_leads_to_a_car_that_charges_on_fetched_prices(link, page, far):
    far.reply, now_s = PRICES, START.timestamp()
    page.goto(link)
    fill(page, "Set the time zone", "Save", timezone="Europe/Oslo", currency="eur")
    expect(page.locator("#step-place")).to_contain_text("Europe/Oslo, EUR")
    fill(page, "Set the supply", "Save", limit_a=6300)
    expect(page.get_by_role("dialog").last).to_contain_text("Is the fuse really 6,300 A?")
    press(page, "Cancel")
    expect(page.get_by_role("dialog")).to_have_count(1)
    page.get_by_label("Fuse").fill("10")
    press(page, "Save")
    expect(page.locator("#step-supply")).to_have_class("done")

    fill(page, "Add a charger", "Add", id="garage-1")
    typed = {"id": "Name and user name", "url": "Address", "password": "Password"}
    typed = {
        name: page.get_by_label(label, exact=True).input_value() for name, label in typed.items()
    }
    light = page.get_by_role("dialog").get_by_role("status")
    expect(light).to_have_text("Waiting for it to connect")
    check_access(page)
    Station(typed | {"password": "mistyped"}, Version16(), 1, ConnectorRating(0.69, 3, 16)).connect(
        now_s
    )
    expect(light).to_contain_text("the password is wrong")
    station = Station(typed, Version16(), 1, ConnectorRating(0.69, 3, 16))
    station.connect(now_s)
    expect(light).to_have_attribute("data-tone", "good")
    press(page, "Done")
    closed(page)

    fill(page, "From a feed", "Add", kind="url", url=far.url)
    expect(page.locator("#step-prices")).to_contain_text("Now 0.123 EUR per kWh")
    page.get_by_role("link", name="Plug in a car").click()
    station.plug_in(1, Car(Stay("card", "", now_s, now_s + 9000, 20, 11), None, Quirks()), now_s)
    shows(page.locator(".car"), "Allowed 6.9 kW accepted")
    assert station.power_kw(station.charges[1], now_s + 1) == pytest.approx(6.9)
    station.report(now_s + 1)
    shows(page.locator(".car"), "Charging at 6.9 kW measured")
    expect(page.locator("#safe")).to_contain_text("main L1: 10 of 10 A")
    station.disconnect()
