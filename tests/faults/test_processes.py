"""Two API processes and two tickers on one pair of stores."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import redis
from pytest import approx

from tests.faults.rig import FROZEN_AFTER_S, Cluster, paused, until


@pytest.fixture(scope="module")
def cluster(stores):
    with Cluster(stores) as cluster, ThreadPoolExecutor(4) as pool:
        *cluster.apis, first, second = pool.map(cluster.start, ["api", "api", "ticker", "ticker"])
        cluster.tickers = first, second
        yield cluster


@pytest.fixture
def api(cluster):
    """With one car charging."""
    api = cluster.apis[0]
    api.configure(shadows=[])
    for name in api.powers():
        api.post("/departures", {"session_id": name})
    api.name = f"car-{time.monotonic_ns()}"
    api.arrive(api.name, leaves=cluster.minutes + 120, charger_id="bay-a", charge_now=True)
    return api


def ticks(cluster):
    slot = cluster.now.value // 300
    return cluster.sql(f"SELECT count(*) FROM decisions WHERE cause = 'tick' AND slot = {slot}")[0][
        0
    ]


def shows_this_slot(cluster, api):
    return api.get("/setpoints")["slot_start"] == api.at(cluster.minutes)


@pytest.mark.parametrize(
    ("table", "state"), [("decisions", "idle in transaction"), ("setpoints", "active")]
)
def test_a_frozen_tickers_site_is_taken_over(cluster, api, table, state):
    """At `setpoints` it freezes within COPY, where no timeout of Postgres's applies."""
    first, second = cluster.tickers
    failures = first.metric("failures_total", task="tick")
    with ExitStack() as freeze:
        with paused(second.pid), cluster.blocking(table) as caught:
            cluster.next_slot()
            backend = caught()
            freeze.enter_context(paused(first.pid))
        activity = f"SELECT state, wait_event FROM pg_stat_activity WHERE pid = {backend}"
        until(lambda: cluster.sql(activity) == [(state, "ClientRead")])
        until(lambda: shows_this_slot(cluster, api))
        api.post("/departures", {"session_id": api.name})
    until(lambda: first.metric("failures_total", task="tick") != failures)
    assert (api.powers(), ticks(cluster)) == ({}, 1)
    with paused(second.pid):
        cluster.next_slot()
        until(lambda: shows_this_slot(cluster, api))
    assert api.get("/status")["error"] is None


def test_a_killed_tickers_site_is_taken_over(cluster, api):
    first, second = cluster.tickers
    with paused(second.pid), cluster.blocking("setpoints") as caught:
        cluster.next_slot()
        caught()
        first.kill()
    until(lambda: shows_this_slot(cluster, api))
    assert (api.session(api.name)["delivered_kwh"], ticks(cluster)) == (approx(1), 1)
    first.start()


def test_what_a_dead_process_committed_is_published_by_a_ticker(cluster, api):
    with ThreadPoolExecutor(1) as pool, redis.Redis.from_url(cluster.config.redis_url) as valkey:
        try:
            with cluster.blocking("outcomes") as caught:
                pool.submit(api.send, "/departures", {"session_id": api.name})
                caught()
                valkey.client_pause(20_000, all=False)
            until(lambda: not cluster.sql("SELECT id FROM sessions WHERE NOT departed"))
            api.kill()
            valkey.client_kill_filter(_type="normal", skipme=True)
        finally:
            valkey.client_unpause()
    until(lambda: cluster.apis[1].powers() == {})
    api.start()


def test_a_lock_that_is_only_held_long_is_waited_for(cluster, api):
    with ThreadPoolExecutor(1) as pool, cluster.blocking("outcomes") as caught:
        answer = pool.submit(api.send, "/departures", {"session_id": api.name})
        backend = caught()
        time.sleep(1.3 * FROZEN_AFTER_S)
        assert caught() == backend
    assert answer.result().status_code == 200


def test_arrivals_racing_each_other_and_the_tick_never_overbook(cluster):
    one, other = cluster.apis
    one.post("/sites", {"id": "race", "limit_kw": 12, "shadows": []}, status=201)
    leaves = cluster.minutes + 60

    def arrive(number):
        if number in (4, 10):
            cluster.next_slot()
        # Each car is posted twice, once to each process.
        car = one.car(f"r{number // 2}", leaves, energy_kwh=2)
        while (answer := (one, other)[number % 2].send("/arrivals?site=race", car)).is_server_error:
            assert answer.status_code == 503
        assert answer.status_code == 201
        return car["session_id"], answer.json()["promised_kwh"]

    with ThreadPoolExecutor(6) as pool:
        promises = dict(pool.map(arrive, range(16)))
    assert 10 - 0.01 <= sum(promises.values()) <= 12 + 1e-6
    while cluster.minutes < leaves:
        cluster.await_ticks()
        cluster.next_slot()
    cluster.await_ticks()
    cars = one.get("/sessions", site="race", state="all")["sessions"]
    assert len(cars) == 8
    assert all(car["delivered_kwh"] >= promises[car["session_id"]] - 0.01 for car in cars)
    loads = "SELECT sum(power_kw) FROM setpoints WHERE site_id = 'race' GROUP BY serial"
    assert max(cluster.sql(loads))[0] <= 12 + 1e-6


def test_two_tickers_decide_each_slot_once_and_the_metrics_add_up(cluster, api):
    def counted():
        return sum(t.metric("tick_duration_seconds_count")[0] for t in cluster.tickers)

    for number in range(10):
        api.post("/sites", {"id": f"s{number}", "shadows": []}, status=201)
    sites, before = len(cluster.sql("SELECT id FROM sites")), counted()
    for _ in range(3):
        cluster.next_slot()
        cluster.await_ticks()
        assert ticks(cluster) == sites
    until(lambda: counted() == before + 3 * sites)

    truth = {
        "decisions_total": cluster.sql("SELECT count(*) FROM decisions WHERE site_id = 'default'"),
        "energy_kwh": cluster.sql("SELECT sum(cars_kwh) FROM usage WHERE site_id = 'default'"),
        "sessions": [(1,)],
    }
    for name, [(value,)] in truth.items():
        assert [a.metric(name, site="default") for a in cluster.apis] == [[approx(value)]] * 2
        assert cluster.tickers[0].metric(name) == []
