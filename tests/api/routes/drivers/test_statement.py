"""Money by session and by month, against sums worked by hand."""

import csv
from datetime import UTC, datetime

import pytest

from app.service.clock import ManualClock
from tests.conftest import START_S

MIDNIGHT = (datetime(2026, 5, 31, 22, tzinfo=UTC).timestamp() - START_S) / 60
"""In Oslo, in the minutes of `Api.at`."""
CARD = "=<b>Ada</b>"


@pytest.fixture
def site(open_api):
    """A kWh costs 0.2 for May's last half hour, and 0.1 in June. Each car takes 12 kW."""
    api = open_api(ManualClock(START_S + 60 * (MIDNIGHT - 30)))
    api.configure(timezone="Europe/Oslo", currency="NOK", shadows=[])
    api.prices((MIDNIGHT - 30, MIDNIGHT, 200), (MIDNIGHT, MIDNIGHT + 60, 100))
    api.arrive("across", MIDNIGHT + 60, energy_kwh=9, charge_now=True, driver_id=CARD)
    api.arrive("waits", MIDNIGHT + 60, energy_kwh=6)
    api.advance(18)
    api.post("/departures", {"session_id": "across"})
    return api


def figures(lines):
    return {
        line["name"]: tuple(round(line[name], 3) for name in ("energy_kwh", "cost", "saving"))
        for line in lines
    }


def test_sessions_costs_add_up_to_the_sites(site):
    found = site.get("/sessions", state="all")["sessions"]
    assert [(round(s["cost"], 3), round(s["saving"], 3)) for s in found] == [(1.5, 0), (0.6, 0.6)]
    assert site.compare()["live"]["energy_cost"] == pytest.approx(2.1, abs=1e-3)
    assert site.session("across")["cost"] == found[0]["cost"]


def test_a_session_is_split_at_the_local_end_of_the_month(site):
    may, june = site.get("/statement", month="2026-05"), site.get("/statement")
    assert figures(may["drivers"]) == {CARD: (6, 1.2, 0)}
    assert figures(june["chargers"]) == {"bay-across": (3, 0.3, 0), "bay-waits": (6, 0.6, 0.6)}
    assert [
        (m["month"], round(m["energy_cost"], 3), m["unassigned_cost"]) for m in (may, june)
    ] == [
        ("2026-05", 1.2, 0),
        ("2026-06", 0.9, 0),
    ]


def test_energy_with_no_record_by_session_is_unassigned(site):
    site.sql("DELETE FROM draws RETURNING slot")
    assert site.get("/statement", month="2026-05")["unassigned_cost"] == pytest.approx(1.2)
    assert site.session("across")["cost"] is None


def test_a_drivers_name_stays_text(site):
    [row] = csv.DictReader(site.get("/statement", month="2026-05", format="csv").splitlines())
    assert (row["driver_id"], row["currency"]) == (f"'{CARD}", "NOK")
    page = site.get("/statement-page", month="2026-05")
    assert "<h1>Charging in 2026-05</h1>" in page
    assert "=&lt;b&gt;Ada" in page
    assert "6.0 kWh, which cost 1.20 NOK" in page


def test_energy_that_no_meter_counted_is_marked(site):
    site.arrive("metered", MIDNIGHT + 120, energy_kwh=1, charge_now=True, driver_id=CARD)
    site.advance()
    site.read(session_id="metered", energy_kwh=1)
    assert site.get("/statement")["assumed_kwh"] == pytest.approx(9)
    rows = csv.DictReader(site.get("/statement", format="csv").splitlines())
    energy = [(row["energy_kwh"], row["assumed_kwh"]) for row in rows]
    assert energy == [("6.000", "6.000"), ("4.000", "3.000")]
    page = site.get("/statement-page")
    assert "No meter counted 9.0 kWh" in page
    assert "<td>4.0*</td>" in page and "<td>1.0</td>" in page


def test_each_demand_charge_has_its_line(api):
    charges = [{"price_per_kw": 7, "months": [1]}, {"price_per_kw": 3, "min_kw": 20}]
    api.configure(demand_charge_per_kw=2, demand_charges=charges)
    api.arrive("a", charge_now=True)
    api.advance(6)
    found = api.get("/statement")
    lines = [tuple(line.values()) for line in found["demand_charges"]]
    assert lines == [pytest.approx((None, 12, 24)), (1, 20, 60)]
    assert found["demand_cost"] == pytest.approx(84)
    assert "Charge 2</th><td>20.00</td><td>60.00" in api.get("/statement-page")


def test_months_without_charging(site):
    assert site.get("/statement", month="2025-12")["energy_kwh"] == 0
    for month in ("2026-07", "2026-13", "May"):
        assert site.get("/statement", month=month, status=422)["errors"][0]["field"] == "month"
    assert "such as 2026-05" in site.get("/statement", month="May", status=422)["detail"]


def test_the_qr_sheet_escapes_a_chargers_name(site):
    site.post("/driver-links", {"charger_ids": ['<i a="b">']})
    sheet = site.get("/driver-sheet")
    assert "<h2>&lt;i a=&#34;b&#34;&gt;</h2>" in sheet
    assert "<i a" not in sheet
