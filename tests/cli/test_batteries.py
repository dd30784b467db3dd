import json
from pathlib import Path


def test_simulate_tries_batteries_and_reports_the_sites_own(run):
    battery = {"id": "own", "capacity_kwh": 2, "max_charge_kw": 1, "max_discharge_kw": 1}
    Path("site.json").write_text(json.dumps({"batteries": [battery]}))
    line = "simulate --site site.json --demand-charge 10 --try-batteries 10 --battery-price 300"
    [own] = json.loads(run(f"{line} --json").out)["batteries"]["sizes"]
    assert own["demand_saving"] > 100 and own["payback_years"] == 3000 / own["saving"]
    assert "10 kWh, 5 kW would save about" in run(f"{line} --report r.html").out
    page = Path("r.html").read_text(encoding="utf-8")
    assert "Yearly saving" in page and "Battery level" in page


def test_a_batterys_flags_are_checked(run):
    assert "--try-batteries: is needed" in run("simulate --battery-price 300", 2).err
    assert "--battery-wear: must be" in run("simulate --try-batteries 9 --battery-wear nan", 2).err
