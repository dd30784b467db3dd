"""kill -9 within ticks and requests, against a run that nothing interrupts."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import redis
from pytest import approx

from tests.faults.rig import Cluster, until

TICK = None
RECORD = (
    "SELECT serial, slot, revision, at_s, cause FROM decisions ORDER BY 1",
    "SELECT * FROM setpoints ORDER BY serial, position",
    "SELECT id, arrival_s, closed_s, record FROM sessions ORDER BY 1",
    "SELECT slot, cars_kwh FROM usage WHERE run = 'live' ORDER BY 1",
)


def script(api):
    """Each step, and where it is killed: at a table's lock, once committed, or at random."""

    def arrival(name):
        return "/arrivals", api.car(name, leaves=90, energy_kwh=6)

    return [
        (("/prices", api.intervals((0, 10, 80), (10, 25, 20), (25, 300, 60))), "prices"),
        (arrival("a"), "decisions"),
        (arrival("b"), "committed"),
        (TICK, "setpoints"),
        (arrival("c"), "random"),
        (TICK, "committed"),
        (TICK, "journal"),
        (("/readings", {"session_id": "a", "energy_kwh": 0.4}), "random"),
        (TICK, "shadows"),
        (("/departures", {"session_id": "b"}), "outcomes"),
        (TICK, "random"),
        (TICK, None),
    ]


def kill_during(cluster, api, begin, point, delay_s):
    if point == "random":
        begin()
        time.sleep(delay_s)
        api.kill()
    elif point == "committed":
        before = cluster.sql("SELECT serial FROM sites")
        with redis.Redis.from_url(cluster.config.redis_url) as valkey:
            try:
                with cluster.blocking("journal") as caught:
                    begin()
                    caught()
                    valkey.client_pause(20_000, all=False)
                until(lambda: cluster.sql("SELECT serial FROM sites") != before)
                api.kill()
                valkey.client_kill_filter(_type="normal", skipme=True)
            finally:
                valkey.client_unpause()
            token = cluster.sql("SELECT token FROM installation")[0][0]
            assert int(valkey.hget(f"driftcharge:{token}:serials", "default")) == before[0][0]
    else:
        with cluster.blocking(point) as caught:
            begin()
            caught()
            api.kill()


def run(stores, *, kills):
    chance, seen = random.Random(7), []
    with Cluster(stores) as cluster, ThreadPoolExecutor(1) as pool:
        api = cluster.start("both")
        api.configure(limit_kw=15, shadows=["greedy"])
        for request, point in script(api):
            until(lambda: not cluster.sql("SELECT serial FROM journal"))
            begin = partial(pool.submit, api.send, *request) if request else cluster.next_slot
            if kills and point:
                kill_during(cluster, api, begin, point, chance.uniform(0, 0.04 if request else 0.1))
                api.start()
            elif request is TICK:
                begin()
            if request:
                assert api.send(*request).is_success
            until(lambda: api.get("/setpoints")["slot_start"] == api.at(cluster.minutes))
            seen.append(api.get("/setpoints"))
        return seen, api.compare(), {query: cluster.sql(query) for query in RECORD}


def test_a_run_that_is_killed_at_every_step_equals_one_that_is_not(stores):
    calm_seen, calm_totals, calm_record = run(stores, kills=False)
    seen, totals, record = run(stores, kills=True)
    assert calm_totals["live"]["energy_kwh"] > 1
    assert seen == calm_seen
    assert totals == {name: approx(figures) for name, figures in calm_totals.items()}
    assert record == calm_record
