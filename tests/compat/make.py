"""Store this release's data as a fixture, for every later release to open. Never redo an old one.

python -m tests.compat.make tests/compat/NAME
"""

import json
import sys
import tempfile
from pathlib import Path

from app.service.running.backup import back_up
from tests.faults.test_backup import serving, settings

PATHS = ("/setpoints", "/setpoints/history", "/sessions", "/sessions/gone", "/comparison", "/site")


def fill(api):
    """A generated site in mid-charge, with something in each part of the stored state."""
    wiring = {"circuit": "main", "phases": ["L1", "L2", "L3"], "voltage_v": 230}
    api.configure(
        timezone="Europe/Oslo",
        limit_kw=20,
        demand_charge_per_kw=2,
        demand_charges=[{"price_per_kw": 3, "top_days": 2, "ratchet_percent": 50}],
        meter_timeout_s=86_400,
        tariff={"fee_per_mwh": 10},
        circuits=[{"id": "main", "limit_a": 25, "voltage_v": 230}],
        chargers=[{"id": f"bay-{name}", "max_current_a": 16} | wiring for name in ("a", "b")],
    )
    api.prices((0, 30, 20), (30, 60, 90))
    api.post("/forecasts/prices", api.intervals((0, 240, 40)))
    booking = {"arrival": api.at(100), "departure": api.at(200), "energy_kwh": 5, "max_power_kw": 7}
    api.post("/forecasts/arrivals", {"arrivals": [booking]})
    hour = {"start": api.at(60), "end": api.at(120), "load_kw": 4}
    api.post("/forecasts/building", {"intervals": [hour]})
    api.read(load_kw=3)
    api.arrive("gone", energy_kwh=2, max_power_kw=3, charge_now=True)
    api.arrive("a", leaves=90, energy_kwh=9)
    api.advance(2)
    api.post("/departures", {"session_id": "gone"})
    api.arrive("b", leaves=120, energy_kwh=10)
    api.advance(2)
    api.read(session_id="a", energy_kwh=api.session("a")["delivered_kwh"] * 0.98)


def main(folder):
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch, serving(settings(Path(scratch))) as api:
        fill(api)
        answers = {path: api.get(path) for path in PATHS}
        (folder / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")
        (folder / "checkpoint.bin").write_bytes(api.sql("SELECT checkpoint FROM sites")[0][0])
        back_up(settings(Path(scratch)), folder / "backup.dump")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
