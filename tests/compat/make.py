"""Store this release's data as a fixture, for every later release to open. Never redo an old one.

python -m tests.compat.make tests/compat/NAME
"""

import json
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from app.api.server import running
from app.service.clock import ManualClock
from app.service.running.backup import back_up
from tests.conftest import START_S
from tests.faults.rig import until
from tests.faults.test_backup import settings
from tests.ocpp.conftest import Site

PATHS = (
    *("/setpoints", "/setpoints/history", "/sessions", "/sessions/gone", "/comparison", "/site"),
    *("/status", "/drivers", "/depot", "/stations", "/transactions", "/alarms/history"),
    *("/grid-limits", "/grid-limits/log", "/dimming", "/changes"),
    *("/meters", "/battery-drivers", "/mqtt", "/openadr", "/alarm-channels"),
)
MONTH_PATHS = ("/bills", "/statement")
UNSTABLE = {"reason_text", "promise_text", "fault_text", "evidence", "url"}
"""Sentences that a later release may reword, and addresses that hold the server's port."""
APRIL_MINUTES = -5 * 1440
BATTERY = {"id": "store", "capacity_kwh": 10, "max_charge_kw": 3, "max_discharge_kw": 3}
HOST, PORT = "127.0.0.1", 9
"""For the jobs, which never run: a process in the role `api` starts none."""


def configure(api):
    wiring = {"circuit": "main", "phases": ["L1", "L2", "L3"], "voltage_v": 230}
    chargers = ("bay-a", "bay-b", "s/1")
    api.configure(
        timezone="Europe/Oslo",
        currency="EUR",
        limit_kw=45,
        demand_charge_per_kw=2,
        demand_charges=[{"price_per_kw": 3, "top_days": 2, "ratchet_percent": 50}],
        meter_timeout_s=86_400,
        tariff={"fee_per_mwh": 10},
        circuits=[{"id": "main", "limit_a": 100, "voltage_v": 230}],
        chargers=[{"id": name, "max_current_a": 16} | wiring for name in chargers],
        batteries=[BATTERY],
        lending_wear_per_mwh=40,
        driver_prices=[
            {"id": "default", "per_kwh": 0.3, "per_month": 5, "tax_percent": 25},
            {"id": "owners", "cost_plus_per_kwh": 0.05},
        ],
    )
    ready_by = [{"weekdays": ["sat"], "time": "07:00", "energy_kwh": 8}]
    api.call("PUT", "/drivers/flat-1", {"name": "Flat 1", "cards": ["04AB"], "ready_by": ready_by})
    api.call("PUT", "/drivers/flat-2", {"price_group": "owners"})


def charge_in_april(api):
    """Run one transaction on a station, which then reports a fault and goes offline."""
    api.prices((APRIL_MINUTES, APRIL_MINUTES + 60, 50))
    station = api.online(label="Garage")
    station.start(tag="04ab")
    api.tick(station)
    station.stop(5400)
    station.status("Faulted")
    api.tick()
    station.socket.close()
    until(lambda: not station.shown["online"])


def close_april(api):
    api.sql(f"UPDATE installation SET manual_now_s = {START_S - 300} RETURNING id")
    api.advance()
    api.post("/closed-months", {"month": "2026-04"})


def charge_in_may(api):
    """Leave the site in mid-charge, with one car that has lent."""
    api.prices((0, 15, 900), (15, 30, 20), (30, 60, 90))
    api.post("/forecasts/prices", api.intervals((0, 240, 40)))
    booking = {"arrival": api.at(100), "departure": api.at(200), "energy_kwh": 5, "max_power_kw": 7}
    api.post("/forecasts/arrivals", {"arrivals": [booking | {"driver_id": "flat-1"}]})
    hour = {"start": api.at(60), "end": api.at(120), "load_kw": 4}
    api.post("/forecasts/building", {"intervals": [hour]})
    api.call("PUT", "/grid-limits/g", {"scope": "site", "limit_kw": 40, "end": api.at(600)})
    api.read(load_kw=20, solar_kw=1)
    api.read(solar_id="roof", solar_kw=1)
    api.read(battery_id="store", stored_kwh=5, power_kw=0)
    api.arrive("gone", energy_kwh=2, max_power_kw=3, charge_now=True)
    lending = {"max_discharge_kw": 11, "lend_kwh": 2}
    api.arrive("a", leaves=90, energy_kwh=4, driver_id="flat-2", **lending)
    api.advance(2)
    api.post("/departures", {"session_id": "gone"})
    api.read(load_kw=3, solar_kw=2)
    api.arrive("b", leaves=120, energy_kwh=5)
    api.advance(2)
    api.read(battery_id="store", stored_kwh=4, power_kw=0)
    api.read(session_id="a", energy_kwh=api.session("a")["delivered_kwh"] * 0.98)


def add_jobs(api):
    url, device = f"http://{HOST}:{PORT}/", {"host": HOST, "port": PORT}
    api.call("PUT", "/webhook", {"url": url + "hook-secret"})
    api.call("PUT", "/mqtt", device | {"username": "user", "password": "broker-secret"})
    api.call("PUT", "/openadr", {"url": url, "client_id": "ven", "client_secret": "vtn-secret"})
    api.call("PUT", "/dimming", {"kind": "pushed", "limit_kw": 35})
    api.call("PUT", "/battery-drivers/store", device | {"kind": "victron"})
    api.post("/meters", device | {"kind": "sdm630", "solar": True}, status=201)


def stable_part(answer):
    """Return the answer without its `UNSTABLE` fields, at any depth."""
    if isinstance(answer, dict):
        return {k: stable_part(v) for k, v in answer.items() if k not in UNSTABLE}
    return [stable_part(each) for each in answer] if isinstance(answer, list) else answer


def main(folder):
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        config, clock = settings(Path(scratch)), ManualClock(START_S + 60 * APRIL_MINUTES)
        api = Site(stack.enter_context(running(config, clock, role="api")), stack)
        api.minutes = APRIL_MINUTES
        for step in (configure, charge_in_april, close_april, charge_in_may, add_jobs):
            step(api)
        folder.mkdir()
        # Before the answers, since /comparison empties the shadows' journal.
        back_up(config, folder / "backup.dump")
        (folder / "checkpoint.bin").write_bytes(api.sql("SELECT checkpoint FROM sites")[0][0])
        answers = {path: api.get(path) for path in PATHS}
        answers |= {f"{path}?month=2026-04": api.get(path, month="2026-04") for path in MONTH_PATHS}
        (folder / "answers.json").write_text(json.dumps(stable_part(answers), indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
