import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from pytest import approx

from app.model.errors import InputError
from app.service import write_path
from app.service.clock import ManualClock
from app.service.running import ticker
from app.service.running.bursts import Bursts
from app.service.running.ticker import follow_up

TICKS = "SELECT site_id, count(*) FROM decisions WHERE cause = 'tick' GROUP BY 1 ORDER BY 1"


def test_the_ticker_fires_on_the_boundary_and_runs_the_shadows(wall, monkeypatch):
    monkeypatch.setattr(ticker, "IDLE_S", 0.02)
    wall.arrive("a")
    wall.minutes = 4.99
    assert not ticker.tick_next(wall.service)
    running = ticker.Ticker(wall.service)
    running.start()
    wall.minutes = 5
    deadline = time.monotonic() + 20
    while not wall.sql(TICKS) or wall.sql("SELECT serial FROM journal"):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    running.stop()
    assert wall.get("/setpoints")["slot_start"] == wall.at(5)
    assert wall.sql(TICKS) == [("default", 1)]


def test_an_event_in_a_new_slot_is_its_tick(wall):
    wall.minutes = 6
    assert "tick_late" in wall.get("/status")["degraded"]
    wall.arrive("a")
    assert not ticker.tick_next(wall.service)
    assert wall.get("/setpoints/history")["setpoints"][0]["revision"] == 0
    assert "tick_late" not in wall.get("/status")["degraded"]


def test_tickers_share_the_sites_and_pass_over_a_locked_one(wall):
    for name in "abcde":
        wall.post("/sites", {"id": name, "shadows": []}, status=201)
    wall.minutes = 5
    with write_path.lock_site(wall.service, "default"), ThreadPoolExecutor(3) as pool:
        list(pool.map(ticker.tick_due, [wall.service] * 3))
    assert wall.sql(TICKS) == [(name, 1) for name in "abcde"]


def test_one_sites_failure_is_reported_and_retried(wall, monkeypatch):
    wall.post("/sites", {"id": "bad", "limit_kw": 13}, status=201)
    step = write_path.step
    wall.minutes = 5
    with monkeypatch.context() as patch:
        patch.setattr(
            write_path, "step", lambda site, *a: 1 / 0 if site.limit_kw else step(site, *a)
        )
        ticker.tick_due(wall.service)
    assert wall.sql(TICKS) == [("default", 1)]
    assert "ZeroDivisionError" in wall.get("/status", site="bad")["error"]
    wall.minutes = 5.5
    ticker.tick_due(wall.service)
    assert wall.get("/status", site="bad")["error"] is None


def test_racing_arrivals_never_overbook(api, open_api, monkeypatch):
    """In two processes, each of which would like to read the site before the other has written."""
    api.configure(limit_kw=12, shadows=[])
    other, step, both = open_api(api.service.clock), write_path.step, threading.Barrier(2)

    def meeting(*args):
        with suppress(threading.BrokenBarrierError):
            both.wait(0.5)
        return step(*args)

    monkeypatch.setattr(write_path, "step", meeting)
    with ThreadPoolExecutor(2) as pool:
        answers = list(
            pool.map(lambda to, name: to.arrive(name, 60, energy_kwh=9), (api, other), "ab")
        )
    assert sorted(answer["promised_kwh"] for answer in answers) == approx([3, 9], abs=0.01)
    assert len(api.powers()) == 2


def test_racing_advances_skip_no_slot(api):
    with ThreadPoolExecutor(4) as pool:
        times = sorted(pool.map(lambda _: api.advance(), range(8)))
    assert times == [api.at(5 * n) for n in range(1, 9)]
    assert api.sql(TICKS) == [("default", 8)]


def test_the_manual_clock_and_the_charge_survive_a_restart(api, open_api):
    api.arrive("a", charge_now=True)
    api.advance(2)
    restarted = open_api(api.service.clock)
    assert restarted.advance() == api.at(15)
    assert restarted.get("/sessions/a")["delivered_kwh"] == approx(3)


def test_the_two_clocks_do_not_mix(wall, open_api):
    wall.post("/clock/advance", status=409)
    with pytest.raises(InputError, match="another --data-dir"):
        open_api(ManualClock(1e9))


def test_shadows_wait_for_a_burst_of_arrivals_to_end_but_not_for_ever(wall, monkeypatch):
    monkeypatch.setattr("app.service.running.bursts.MAX_ROUNDS", 2)
    arriving = iter("abcd")
    bursts = Bursts(wall.service, lambda _: (name := next(arriving, None)) and wall.arrive(name))

    def lag_after_upkeep():
        follow_up(wall.service, wait=False, busy=bursts.busy_sites())
        return max(shadow["lag"] for shadow in wall.get("/status")["shadows"])

    follow_up(wall.service, wait=True)
    assert [lag_after_upkeep() for _ in range(5)] == [1, 2, 0, 0, 0]
    arriving = iter("e")
    assert [lag_after_upkeep() for _ in range(2)] == [1, 0]
