"""The regulator in the service: what it does with no decision, no lock and no Postgres."""

import threading

import numpy as np
import pytest

from app.service import write_path
from app.service.actions.drivers import drivers
from app.service.running import ticker
from app.service.running.energy.meters import regulate_stale
from tests.conftest import stopped
from tests.control.rig import charger, fuse


@pytest.fixture
def site(wall):
    """A car has drawn 32 A for a minute, beside a building's 5 A, behind a 40 A fuse."""

    def grid(amps, seconds=3):
        wall.minutes = getattr(wall, "minutes", 0) + seconds / 60
        wall.read(load_a=[amps] * 3, includes_chargers=True, every_s=3)
        return wall.points().get("a", {}).get("current_a")

    wall.configure(circuits=[fuse(40)], chargers=[charger("bay-a")], shadows=[])
    wall.grid = grid
    grid(5)
    wall.arrive("a", charge_now=True, max_power_kw=22.08, energy_kwh=30)
    assert [grid(37) for _ in range(20)][-1] == 32
    return wall


def decisions(api):
    return api.sql("SELECT count(*) FROM decisions")[0][0]


def test_it_cuts_and_raises_with_no_decision_and_every_view_agrees(site):
    before = decisions(site)
    assert site.grid(57) == 15
    assert site.session("a")["power_kw"] == site.get("/status")["power_kw"] == 10.35
    assert site.get("/status")["loads"][0]["building"] == 25
    assert [site.grid(20) for _ in range(8)] == [15] * 6 + [32] * 2
    assert decisions(site) == before


def test_it_cuts_while_postgres_is_down(site, stores):
    with stopped(stores.postgres):
        assert site.grid(57) == 15
    stores.engine.dispose()


def test_it_cuts_while_redis_is_down(site, stores):
    with stopped(stores.valkey):
        assert site.grid(57) == 15


def test_a_slow_decision_neither_holds_up_a_cut_nor_undoes_it(site, monkeypatch):
    step, is_solving, may_end = write_path.step, threading.Event(), threading.Event()

    def slow(*given):
        is_solving.set()
        may_end.wait(20)
        return step(*given)

    monkeypatch.setattr(write_path, "step", slow)
    change = threading.Thread(target=site.configure, kwargs={"caution": 2})
    change.start()
    is_solving.wait(20)
    during = site.grid(57)
    may_end.set()
    change.join()
    assert (during, site.points()["a"]["current_a"]) == (15, 15)


def test_an_import_of_history_does_not_lock_the_site(site, monkeypatch):
    add, arrived = drivers.drivers.add_visits, []

    def beside_an_arrival(*given):
        other = threading.Thread(target=lambda: arrived.append(site.arrive("b")))
        other.start()
        other.join(5)
        assert arrived
        return add(*given)

    monkeypatch.setattr(drivers.drivers, "add_visits", beside_an_arrival)
    stay = {"arrival": site.at(-600), "departure": site.at(-300), "charger_id": "bay-a"}
    site.post("/history", {"sessions": [stay | {"energy_kwh": 5, "max_power_kw": 11}]})


def test_a_meter_that_misses_three_readings_is_stale(site):
    site.minutes += 9 / 60
    regulate_stale(site.service)
    assert site.points()["a"]["current_a"] == 32
    site.minutes += 2 / 60
    regulate_stale(site.service)
    assert site.points()["a"]["current_a"] == 17
    site.service.replans["default"].join()
    assert "stale_meter" in site.get("/status")["degraded"]


def test_noise_causes_no_decision_and_a_lasting_change_causes_one(site):
    before, rng = decisions(site), np.random.default_rng(0)
    for _ in range(20):
        site.grid(37 + rng.uniform(-2, 2))
    assert decisions(site) == before
    site.minutes = 5
    site.configure(caution=2)
    amps, before = site.grid(57), decisions(site)
    for _ in range(80):
        amps = site.grid(25 + amps + rng.uniform(-0.5, 0))
    assert decisions(site) == before + 1


def test_a_raise_waits_until_the_other_charger_has_fetched_its_cut_and_the_meter_shows_it(site):
    site.configure(chargers=[charger("bay-a"), charger("bay-b")])
    site.poll("a")
    site.arrive("b", charge_now=True, max_power_kw=22.08, energy_kwh=30, priority=1)

    def amps(grid_a):
        site.grid(grid_a)
        return [site.points()[name]["current_a"] for name in "ab"]

    cut_a, waits_a = amps(37)
    assert cut_a < 29 and waits_a == 0
    site.poll("a")
    assert amps(37)[1] == 0
    assert 32 <= sum(amps(5 + cut_a)) <= 35


def test_a_refused_batch_reaches_neither_the_regulator_nor_postgres(site):
    batch = [{"load_a": [57] * 3, "includes_chargers": True}, {"session_id": "x", "power_kw": 1}]
    site.post("/readings", {"readings": batch}, status=404)
    assert site.points()["a"]["current_a"] == 32


def test_a_shadow_does_not_take_a_meter_for_stale_while_the_live_cars_keep_changing(wall):
    wall.configure(circuits=[fuse(40)], chargers=[charger("bay-a")], shadows=["greedy"])
    wall.read(load_a=[5] * 3, includes_chargers=True)
    wall.arrive("a", max_power_kw=22.08, energy_kwh=60)
    for wall.minutes in range(2, 20, 2):
        wall.call("PATCH", "/sessions/a", {"max_power_kw": 22.08 - wall.minutes / 2})
        wall.minutes += 0.1
        wall.read(load_a=[5 + wall.points()["a"]["current_a"]] * 3, includes_chargers=True)
        ticker.tick_due(wall.service)
    wall.call("PATCH", "/sessions/a", {"max_power_kw": 22.08})
    [point] = wall.get("/baselines/greedy/setpoints")["setpoints"]
    assert point["current_a"] == 32


def test_the_last_battery_can_be_removed_while_it_reports(wall):
    battery = {"id": "b", "capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}
    wall.configure(batteries=[battery])
    wall.read(load_kw=18, includes_chargers=True)
    wall.read(battery_id="b", stored_kwh=5, power_kw=-1)
    wall.configure(batteries=[])
    assert wall.get("/setpoints")["batteries"] == []
