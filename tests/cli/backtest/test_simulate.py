import csv
import json
from pathlib import Path

import pytest

from app.backtest import compare, parallel


def policies(run, flags=""):
    return {p["policy"]: p for p in json.loads(run(f"simulate --json {flags}").out)["policies"]}


def test_all_six_are_compared(run):
    found = policies(run)
    assert len(found) == 6
    assert (found["greedy"]["cost"], found["offline"]["cost"]) == pytest.approx((2, 0.5))
    assert (found["greedy"]["saving_captured"], found["offline"]["saving_captured"]) == (0, 1)
    assert not any(policy["cars_short"] for policy in found.values())


def test_the_table_the_headline_and_the_report(run):
    out = run("simulate --policy offline --report r.html").out
    headline = "offline would have saved 1.50, which is 75.0% of the 2.00 bill"
    assert "greedy 2.00 0.00 200.00 0.0% 10 100.0% 0 0 0 24.0 0.00" in " ".join(out.split())
    assert out.startswith(headline) and "prices run from 2026-05-04 08:00" in out
    assert headline in Path("r.html").read_text(encoding="utf-8")


def test_a_schedule_runs_its_policy_alone(run):
    assert "offline" not in run("simulate --policy greedy --limit-kw 15 --schedule s.csv").out
    rows = list(csv.DictReader(Path("s.csv").read_text().splitlines()))
    assert sum(float(row["power_kw"]) for row in rows) / 12 == pytest.approx(10)
    assert [float(row["power_kw"]) for row in rows[:2]] == [12, 3]


def test_without_safety_a_shortfall_shows_and_is_no_saving(run):
    found = policies(run, "--policy lyapunov-paper --no-safety")["lyapunov-paper"]
    assert (found["cars_short"], found["comparable"], found["saving"]) == (2, False, 0)


def test_degraded_slots_are_shown(run):
    Path("site.toml").write_text("limit_kw = 10\nsolve_time_limit_s = 0")
    assert "mpc was degraded: solve_timeout" in run("simulate --policy mpc --site site.toml").out


@pytest.mark.parametrize(
    ("site", "flags", "demand_cost"),
    [
        ("", "--demand-charge 2", 2 * 24),
        ("", "--demand-charge 2 --demand-window-minutes 60", 2 * 10),
        ("demand_window_minutes = 30", "--demand-charge 2", 2 * 20),
        ('{"limit_kw": 12, "demand_charge_per_kw": 3}', "", 3 * 12),
        ("limit_kw = 12\ndemand_charge_per_kw = 3", "--limit-kw 6 --demand-charge 1", 6),
    ],
)
def test_flags_outrank_the_site_file(run, site, flags, demand_cost):
    Path("site").write_text(site or 'timezone = "UTC"', encoding="utf-8-sig")
    found = policies(run, f"--policy greedy --site site {flags}")
    assert found["greedy"]["demand_cost"] == pytest.approx(demand_cost)


def test_the_site_files_zone_reads_local_times(run):
    Path("site.toml").write_text('timezone = "Europe/Oslo"', encoding="utf-16")
    local = Path("sessions.csv").read_text().replace("Z", "").replace("T10", "T12")
    Path("sessions.csv").write_text(local.replace("T08", "T10"))
    assert policies(run, "--policy greedy --site site.toml")["greedy"]["cost"] == pytest.approx(2)


def test_sessions_of_another_period_need_align(run):
    sessions = Path("sessions.csv")
    sessions.write_text(sessions.read_text().replace("2026-05-04", "2025-05-05"))
    assert "--align" in run("simulate", status=2).err
    assert policies(run, "--policy greedy --align")["greedy"]["cost"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("flags", "site", "message"),
    [
        ("--policy best", "", "--policy: 'best' is not one of"),
        ("--schedule s.csv", "", "--schedule: holds one policy's"),
        ("--policy mpc --no-safety", "", "--no-safety: applies only"),
        ("--limit-kw -1", "", "--limit-kw: must be at least 0"),
        ("--demand-charge nan", "", "--demand-charge: Input should be a finite"),
        ("--timezone Mars", "", "--timezone: not an IANA"),
        ("--day-ahead", "", "--day-ahead: sets --known-slots"),
        ("--days 0", "", "--days: must be above 0"),
        ("--report none/r.html", "", "--report: cannot write"),
        ("--report prices.csv", "", "--report: would overwrite"),
        ("", "limit = 5", "site: limit: is not a known field"),
        ("", "[tariff]\ntax_percent = -1", "site: tariff.tax_percent: "),
        ("", "limit_kw: 5", "site: is not TOML"),
        ("", '{"limit_kw": }', "site: is not JSON"),
    ],
)
def test_bad_input_is_named(run, flags, site, message):
    Path("site").write_text(site or 'timezone = "UTC"')
    assert f"Error: {message}" in run(f"simulate --site site {flags}", status=2).err
    assert {path.name for path in Path().iterdir()} == {"site", "sessions.csv", "prices.csv"}


def test_a_blind_run_at_a_new_site_charges_immediately(run):
    runs = json.loads(run("simulate --blind --policy lyapunov --json").out)["policies"]
    assert (runs[0]["saving"], runs[0]["delivered_share"]) == (0, 1)


def test_energy_withheld_in_an_expensive_hour_is_no_saving(run, tmp_path):
    """The first car leaves before the cheap hour that it was waiting for."""
    (tmp_path / "sessions.csv").write_text(
        "charger_id,arrival,departure,energy_kwh,max_power_kw,stated_departure\n"
        "1,2026-05-04T08:00Z,2026-05-04T08:30Z,0.1,12,2026-05-04T10:00Z\n"
        "2,2026-05-04T08:00Z,2026-05-04T10:00Z,12,12,2026-05-04T10:00Z\n"
    )
    own = json.loads(run("simulate --policy lyapunov --json").out)["policies"][0]
    assert (own["cars_short"], own["saving"]) == (1, pytest.approx(12 * 0.15))
    assert own["saving_captured"] == pytest.approx(1)
    assert [car["cause"] for car in own["short_cars"]] == ["left_early"]


def test_short_cars_are_named_with_the_cause(run):
    out = run("simulate --policy greedy --limit-kw 2").out
    assert "2 short, since the site's limits left too little power: " in out
    slow = {"id": "Bay 02", "phases": ["L1"], "voltage_v": 200, "max_current_a": 10}
    Path("site").write_text(json.dumps({"chargers": [slow]}))
    said = run("simulate --policy greedy --site site")
    assert "1 as Bay 02" in said.err
    assert "since the charger's currents are too low for the stay: a (2.00 kWh)." in said.out


@pytest.mark.slow
def test_policies_in_processes_give_what_they_give_in_turn(run, monkeypatch):
    in_turn = policies(run, "")
    monkeypatch.setattr(parallel, "MIN_PARALLEL_SLOTS", 0)
    monkeypatch.setattr(parallel, "_cores", lambda: 2)
    monkeypatch.setattr(compare, "simulate", None)  # only a fresh process still has it
    assert policies(run, "") == in_turn


def test_a_file_of_building_load_and_solar_counts_in_the_cost_and_the_peak(run):
    Path("b.csv").write_text(
        "start,load_kw,solar_kw\n2026-05-04T08:00Z,3,9\n2026-05-04T09:00Z,30,0\n"
    )
    best = policies(run, "--building b.csv --policy greedy")["offline"]
    assert best["cost"] == pytest.approx(4 * 0.05) and best["peak_kw"] > 30
    assert "cannot go with --building" in run("simulate --building b.csv --building-kw 5", 2).err
