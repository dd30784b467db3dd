"""The same question gets the same answer on every page and command."""

import json
import sys

import pytest
from pytest import approx

from app.cli.main import main
from app.service.running import ticker
from tests.conftest import ADMIN_KEY

PRICES = (0, 20, 400), (20, 30, 300), (30, 600, 50)
SLOTS = 12
WIRING = {"circuit": "main", "phases": ["L1", "L2", "L3"], "voltage_v": 250, "max_current_a": 16}
SITE = {
    "currency": "EUR",
    "shadows": ["greedy"],
    "demand_charge_per_kw": 0.05,
    "circuits": [{"id": "main", "limit_a": 32, "voltage_v": 250}],
    "chargers": [{"id": f"bay-{name}", **WIRING} for name in "abc"],
}


def test_every_page_and_command_gives_one_saving(api, tmp_path, monkeypatch, capsys):
    """The fuse holds two of three cars, and the file has other names for the chargers."""
    api.configure(**SITE)
    api.prices(*PRICES)
    for name in "abc":
        api.arrive(name, 5 * SLOTS, energy_kwh=2)
    api.advance(SLOTS)
    live, statement = api.compare()["live"], api.get("/statement")
    assert live["energy_saving"] > 1 and live["peak_saving"] > 0.1

    rows = [f"{name},EVSE {name},{api.at(0)},{api.at(5 * SLOTS)},2,12" for name in "xyz"]
    files = {
        "sessions": "\n".join(
            ["session_id,charger_id,arrival,departure,energy_kwh,max_power_kw", *rows]
        ),
        "prices": "start,end,price_per_mwh\n"
        + "".join(f"{api.at(a)},{api.at(b)},{p}\n" for a, b, p in PRICES),
        "site": json.dumps(SITE),
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    flags = [f"--{name}={tmp_path / name}" for name in files]
    flags += "--day-ahead", "--policy=lyapunov", "--json"
    monkeypatch.setattr(sys, "argv", ["driftcharge", "simulate", *flags])
    capsys.readouterr()
    with pytest.raises(SystemExit):
        main()
    said = capsys.readouterr()
    simulated = json.loads(said.out)["policies"][0]
    headers = {"Authorization": f"Bearer {ADMIN_KEY}"}
    answer = api.client.post("/backtests?blind=false", content=files["sessions"], headers=headers)
    history = json.loads(answer.text.splitlines()[-1])["result"]

    for name in ("saving", "energy_saving", "peak_saving", "saving_percent", "bill_saving_percent"):
        assert (simulated[name], history[name]) == approx((live[name],) * 2, rel=0.02), name
        assert simulated[name] == approx(history[name])
    assert "EVSE x as bay-a" in said.err and "EVSE x as bay-a" in str(history["notes"])
    assert [statement["saving"], *api.metric("saving", run="live")] == approx([live["saving"]] * 2)
    sessions = api.get("/sessions", state="all")["sessions"]
    for lines in (sessions, statement["drivers"], statement["chargers"]):
        assert sum(line["saving"] for line in lines) == approx(live["energy_saving"])
    assert statement["other_saving"] == 0


def test_a_first_day_has_a_plain_price_and_no_saving_from_chargers_that_are_out_of_touch(wall):
    wall.configure(shadows=["greedy"], demand_charge_per_kw=100, limit_kw=12)
    wall.prices((0, 900, 100))
    wall.arrive("a", 600, energy_kwh=30)
    wall.arrive("b", 800, energy_kwh=10)
    for wall.minutes in range(0, 30, 5):
        ticker.tick_due(wall.service)
        if wall.minutes < 10:
            wall.poll("a"), wall.poll("b")
            assert wall.powers("/baselines/greedy/setpoints") == {"a": 12, "b": 0}
        assert not wall.compare()["live"]["saving"]
    assert wall.compare()["live"]["energy_per_mwh"] == approx(100)
    # Greedy's first car too gets no more than its fallback of 6 kW, until its charger is back.
    wall.poll("a"), wall.poll("b")
    for wall.minutes in (30, 35):
        ticker.tick_due(wall.service)
    slots = [wall.compare(start=wall.at(m), end=wall.at(m + 5))["greedy"] for m in (5, 20, 30)]
    assert [run["energy_kwh"] for run in slots] == approx([1, 0.5, 1])


def test_a_car_that_pauses_takes_nothing_back_from_greedy(api):
    api.configure(shadows=["greedy"])
    api.prices((0, 30, 400), (30, 600, 50))
    api.arrive("a", 100, energy_kwh=12)
    energy_kwh, greedy_kwh = 0, []
    for slot in range(16):
        power_kw = api.powers()["a"] * (energy_kwh < 2 or slot > 13)
        api.advance()
        energy_kwh += power_kw / 12
        api.read(session_id="a", energy_kwh=energy_kwh, power_kw=power_kw)
        greedy_kwh.append((api.session("a")["state"], api.compare()["greedy"]["energy_kwh"]))
    states, totals = zip(*greedy_kwh, strict=True)
    assert "paused" in states and list(totals) == sorted(totals)
