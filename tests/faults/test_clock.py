"""Outages, and a wall clock that jumps."""

import time

import pytest
from pytest import approx

from app.service.clock import WallClock, host_uptime
from app.service.running import ticker
from tests.conftest import START_S

DAY = 1440


@pytest.fixture
def host(open_api):
    """`minutes` have really passed, the clock is `wrong_by` ahead, and `boot` names the host."""
    api = None

    def passed_s():
        return 60 * getattr(api, "minutes", 0)

    api = open_api(
        WallClock(
            lambda: START_S + passed_s() + 60 * getattr(api, "wrong_by", 0),
            uptime=lambda: (getattr(api, "boot", "first"), passed_s()),
        )
    )
    api.prices((-2 * DAY, 3 * DAY, 100))
    api.arrive("a", leaves=3 * DAY, energy_kwh=600, charge_now=True)
    return api


def tick_at(api, minutes, wrong_by=0):
    api.minutes, api.wrong_by = minutes, wrong_by
    assert ticker.tick_next(api.service)
    assert not ticker.tick_next(api.service)
    now = (minutes + wrong_by) // 5 * 5
    assert api.get("/setpoints")["slot_start"] == api.at(now)
    assert api.points()["a"]["valid_until"] == api.at(now + 11)


def assert_energy(api, kwh):
    runs = api.compare()
    counted = [
        api.session("a")["delivered_kwh"],
        *(runs[r]["energy_kwh"] for r in ("live", "greedy")),
    ]
    assert counted == approx([kwh] * 3)
    assert runs["greedy"]["complete"]


@pytest.mark.parametrize("wrong_by", [DAY, 60, -5, -60, -DAY])
def test_a_jump_and_its_correction_count_only_the_time_that_passed(host, wrong_by):
    tick_at(host, 5)
    for minutes in (10, 15):
        if minutes + wrong_by == 5:
            continue  # the same slot again needs no tick
        tick_at(host, minutes, wrong_by)
    for minutes in (20, 25):
        tick_at(host, minutes)
    assert_energy(host, 5)
    assert host.get("/status")["degraded"] == []


def test_a_jump_back_across_a_reboot_counts_nothing_twice(host):
    tick_at(host, 5)
    tick_at(host, 10)
    host.boot = "second"
    for minutes in (10, 15, 20):
        tick_at(host, minutes, -10)
    assert_energy(host, 4)
    assert host.sql("SELECT max(revision) FROM decisions WHERE cause = 'tick'") == [(3,)]


def test_history_and_terms_follow_a_clock_that_came_back(host):
    tick_at(host, 5, DAY)
    host.configure(demand_charge_per_kw=10)
    tick_at(host, 10)
    tick_at(host, 15)

    def slots(**query):
        found, cursor = [], "0-0"
        while cursor:
            page = host.get("/setpoints/history", limit=1, cursor=cursor, **query)
            found, cursor = found + [row["slot_start"] for row in page["setpoints"]], page["next"]
        return found

    assert slots(end=host.at(60)) == [host.at(m) for m in (0, 10, 15)]
    assert slots(start=host.at(15)) == [host.at(m) for m in (15, DAY + 5, DAY + 5)]
    assert host.compare(end=host.at(60))["live"]["demand_cost"] > 0


def test_a_jump_neither_silences_a_charger_nor_hides_its_silence(host):
    host.poll("a")
    tick_at(host, 5, DAY)
    assert host.get("/status")["silent_chargers"] == []
    host.poll("a")
    for minutes in (10, 15):
        tick_at(host, minutes)
    assert host.get("/status")["silent_chargers"] == ["bay-a"]


def test_skew_between_hosts_is_no_jump(host):
    tick_at(host, 5)
    host.boot, host.wrong_by = "other host", -0.5
    host.arrive("b")
    assert not ticker.tick_next(host.service)
    assert host.get("/setpoints")["slot_start"] == host.at(5)


def test_in_an_hours_outage_cars_are_counted_at_their_setpoints_then_their_fallbacks(host):
    host.configure(limit_kw=12)
    host.arrive("b", leaves=3 * DAY, energy_kwh=10)
    before = host.points()
    assert before["a"]["power_kw"] != before["a"]["fallback_kw"]
    host.minutes = 60
    assert "fallback_kw" in host.get("/setpoints", charger_id="bay-a", status=503)["detail"]
    tick_at(host, 60)
    for name, point in before.items():
        kwh = (11 * point["power_kw"] + 49 * point["fallback_kw"]) / 60
        assert host.session(name)["delivered_kwh"] == approx(kwh)
    assert host.sql("SELECT count(*) FROM decisions WHERE cause = 'tick'") == [(1,)]


@pytest.mark.skipif(not hasattr(time, "CLOCK_BOOTTIME"), reason="needs Linux")
def test_the_hosts_uptime_runs_on_within_one_boot():
    first, second = host_uptime(), host_uptime()
    assert first[0] == second[0]
    assert first[1] < second[1]
