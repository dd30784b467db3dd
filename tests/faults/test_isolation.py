"""A slow site, a slow shadow, and what must not grow."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from app.service import site_queue, write_path
from app.service.live import publish
from app.service.running import ticker
from app.service.running.history import shadows
from app.service.running.watchdog import Watchdog
from app.store.postgres import eviction
from app.store.postgres.queries.history import shadows as stored_shadows
from tests.conftest import ADMIN_KEY
from tests.faults.rig import until

TICKED = "SELECT site_id FROM decisions WHERE cause = 'tick' ORDER BY 1"


@pytest.fixture
def solved(wall, monkeypatch):
    """Decisions for the sites `a1` and `a2` last until this is set."""
    done, step = threading.Event(), write_path.step
    for name in ("a1", "a2"):
        wall.post("/sites", {"id": name, "limit_kw": 13, "shadows": []}, status=201)

    def slow(site, *args):
        assert site.limit_kw != 13 or done.wait(30)
        return step(site, *args)

    monkeypatch.setattr(write_path, "step", slow)
    yield done
    done.set()


@pytest.fixture
def quick_eviction(stores, monkeypatch):
    monkeypatch.setattr(eviction, "FROZEN_AFTER_S", 1.0)
    yield
    # A connection keeps the timeouts that it was opened with, and later tests share the pool.
    stores.engine.pool.dispose()


@pytest.mark.usefixtures("quick_eviction")
@pytest.mark.parametrize(("longest_s", "is_evicted"), [(600, False), (0, True)])
def test_slow_solves_delay_no_other_tick_and_pass_for_frozen_only_if_endless(
    wall, solved, monkeypatch, longest_s, is_evicted
):
    monkeypatch.setattr(eviction, "MAX_COMPUTE_S", longest_s)
    wall.sql("UPDATE sites SET due_s = due_s - 1 WHERE id <> 'default' RETURNING id")
    wall.minutes = 5
    threads = ticker.Ticker(wall.service), Watchdog(wall.service)
    try:
        for loops in threads:
            loops.start()
        until(lambda: wall.sql(TICKED) == [("default",)])
        time.sleep(0.5)
        solved.set()
        until(lambda: len(wall.sql(TICKED)) == 3)
    finally:
        for loops in threads:
            loops.stop()
    assert (wall.metric("failures_total", task="tick") != [0]) == is_evicted


def test_requests_for_a_slow_site_leave_threads_and_connections_for_others(
    wall, solved, monkeypatch
):
    def arrive(number):
        key = {"Authorization": f"Bearer {ADMIN_KEY}"}
        return wall.client.post("/arrivals?site=a1", json=wall.car(str(number)), headers=key)

    monkeypatch.setattr(site_queue, "SLOW_S", 0.2)
    with ThreadPoolExecutor(50) as pool:
        answers = [pool.submit(arrive, number) for number in range(50)]
        until(lambda: len(wait(answers, 0).not_done) == 1 + site_queue.MAX_WAITING)
        wall.arrive("elsewhere")
        solved.set()
    statuses = sorted(answer.result().status_code for answer in answers)
    assert statuses == [201] * 5 + [503] * 45
    assert len(wall.powers(site="a1")) == 5


def test_a_retry_publishes_what_its_first_try_only_committed(api, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(write_path, "publish", lambda *_: None)
        api.arrive("a")
    api.arrive("a")
    assert list(api.powers()) == ["a"]


def test_a_slow_shadow_gives_way_and_loses_nothing(wall, monkeypatch):
    monkeypatch.setattr(shadows, "MAX_BATCH_S", 0)
    wall.arrive("a", charge_now=True)
    for wall.minutes in (5, 10, 15):
        ticker.tick_due(wall.service)
    ticker.follow_up(wall.service, wait=False)
    assert wall.metric("shadow_lag") == [3, 3]
    assert wall.compare()["greedy"]["energy_kwh"] == pytest.approx(3)


def test_the_journal_is_bounded_when_nothing_runs_the_shadows(wall, monkeypatch):
    monkeypatch.setattr(stored_shadows, "MAX_ENTRIES", 10)
    wall.arrive("a", charge_now=True)
    for wall.minutes in range(5, 80, 5):
        ticker.tick_due(wall.service)
    assert wall.sql("SELECT count(*) FROM journal") == [(10,)]
    assert not wall.compare()["greedy"]["complete"]
    wall.arrive("b")
    assert list(wall.powers("/baselines/greedy/setpoints")) == ["a", "b"]


def test_redis_does_not_grow_with_cars_chargers_or_time(wall, valkey):
    def size():
        token = wall.sql("SELECT token FROM installation")[0][0]
        return {name: valkey.hlen(name) for name in valkey.keys(f"driftcharge:{token}:*")}

    wall.configure(shadows=[])
    before = size()
    for number in range(8):
        wall.minutes = 5 * number
        wall.arrive(str(number))
        wall.poll(str(number))
        wall.poll(f"unknown-{number}")
        wall.get("/setpoints", site=f"unknown-{number}", status=404)
        wall.post("/departures", {"session_id": str(number)})
    assert size() != before
    wall.minutes = 180
    ticker.tick_due(wall.service)
    publish.reconcile(wall.service)
    assert size() == before
