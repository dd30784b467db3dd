import json
import multiprocessing

from pytest import approx

from tests.conftest import ADMIN_KEY

FILE = "from,to,energy_kwh\n2025-05-05 08:00,2025-05-05 10:00,6\n"
COLUMNS = {"map": ["arrival=from", "departure=to"]}


def run(api, file=FILE, **query):
    headers = {"Authorization": f"Bearer {ADMIN_KEY}"}
    return api.client.post("/backtests", content=file, params=COLUMNS | query, headers=headers)


def test_last_years_sessions_are_moved_onto_the_sites_prices(api):
    api.prices((0, 60, 200), (60, 180, 50))
    *progress, last = map(json.loads, run(api, blind=False).text.splitlines())
    shares = [line["done"] for line in progress]
    assert shares == sorted(shares) and shares[-1] > 0.7
    result = last["result"]
    assert (result["cost"], result["cost_at_once"]) == approx((0.3, 1.2))
    assert "sessions moved 52 weeks later, by the clock in UTC" in result["notes"]
    assert api.get("/sessions", state="all")["sessions"] == multiprocessing.active_children() == []


def test_what_is_lacking_is_named(api):
    assert "the site has none; add a feed" in run(api).json()["detail"]
    assert "?map=energy_kwh=COLUMN" in run(api, FILE.replace("energy_kwh", "x")).json()["detail"]


def test_the_files_chargers_use_every_phase_and_the_notes_say_what_is_assumed(api):
    api.prices((0, 180, 50))
    api.configure(circuits=[{"id": "main", "limit_a": 16, "voltage_v": 230}])
    result = json.loads(run(api).text.splitlines()[-1])["result"]
    assert result["peak_kw"] == approx(7.4)
    assert "every phase of main" in str(result["notes"]) and "say nothing" in str(result["notes"])


def test_a_buildings_file_moves_with_the_sessions_and_must_cover_them(api):
    def try_batteries(day):
        building = f"start,end,load_kw\n{day} 08:00,{day} 10:00,20\n"
        return api.client.post(
            "/backtests/batteries",
            files={"file": ("s.csv", FILE), "building": ("b.csv", building)},
            params=COLUMNS | {"sizes": "10", "blind": False},
            headers={"Authorization": f"Bearer {ADMIN_KEY}"},
        )

    api.prices((0, 60, 50), (60, 180, 400))
    refusal = try_batteries("2025-05-06").json()["detail"]
    assert "b.csv must cover the sessions, from 2025-05-05 08:00 to 2025-05-05 10:00" in refusal
    result = json.loads(try_batteries("2025-05-05").text.splitlines()[-1])["result"]
    assert result["peak_kw"] > 20 and result["sizes"][0]["plan_saving"] > 100
    assert multiprocessing.active_children() == []
