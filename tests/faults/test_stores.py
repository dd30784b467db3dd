"""Stores that freeze, die or come back with old data."""

import os
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import httpx
import pytest
import redis

from app.api.server import running
from app.service.clock import ManualClock
from app.service.config import Config
from app.store.embedded import Server
from app.store.embedded.folders import claim, socket_dir
from tests.conftest import ADMIN_KEY, START_S, Api, stopped
from tests.faults.rig import Cluster, paused, until


@pytest.fixture(scope="module", params=["valkey", "redis"])
def stores(stores, request, tmp_path_factory):
    """Also with the Redis on PATH in Valkey's place, since Compose uses Redis."""
    if request.param == "valkey":
        yield stores
        return
    if not (program := shutil.which("redis-server")):
        pytest.skip("needs redis-server on PATH")
    folder = tmp_path_factory.mktemp("redis")
    path = socket_dir(folder) / "valkey.sock"
    command = [program, "--port", "0", "--unixsocket", path, "--dir", path.parent, "--save", ""]
    server = Server(f"unix://{path}", folder, command, path.exists)
    with claim(folder):
        server.start()
        yield SimpleNamespace(**vars(stores) | {"valkey": server})
        server.stop()


@pytest.fixture(scope="module")
def cluster(stores):
    with Cluster(stores) as cluster:
        cluster.api = cluster.start("both")
        cluster.api.configure(shadows=[])
        cluster.api.arrive("a", leaves=600, energy_kwh=100, charge_now=True)
        yield cluster


def frozen_postgres(server):
    children = subprocess.run(["pgrep", "-P", str(server.pid)], capture_output=True).stdout
    return paused(server.pid, *map(int, children.split()))


def assert_polls_meet_no_timeout(api):
    """A timeout is a second at least, so this fails if even a fifth of them wait for one."""
    began = time.monotonic()
    assert [api.poll("a")["power_kw"] for _ in range(50)] == [12] * 50
    assert time.monotonic() - began < 10


def test_with_redis_frozen_all_goes_on_and_what_it_held_is_not_served_again(cluster, stores):
    api = cluster.api
    api.arrive("b")
    made = api.post("/keys", {"role": "viewer"}, status=201)
    with paused(stores.valkey.pid):
        assert_polls_meet_no_timeout(api)
        api.post("/departures", {"session_id": "b"})
        api.call("DELETE", f"/keys/{made['id']}", status=204)
        cluster.next_slot()
        until(lambda: api.get("/setpoints")["slot_start"] == api.at(cluster.minutes))
        api.get("/readyz", status=503)
    for _ in range(10):
        assert list(api.powers()) == ["a"]
        api.get("/setpoints", key=made["key"], status=401)
    until(lambda: api.client.get("/readyz").is_success)


def test_with_redis_full_no_process_takes_a_revoked_key_or_serves_old_setpoints(cluster, stores):
    api, other = cluster.api, cluster.start("api")
    made = api.post("/keys", {"role": "viewer"}, status=201)
    other.get("/setpoints", key=made["key"])
    with redis.Redis.from_url(stores.valkey.url) as cache:
        cache.config_set("maxmemory-policy", "noeviction", "maxmemory", 1)
        try:
            api.call("DELETE", f"/keys/{made['id']}", status=204)
            other.get("/setpoints", key=made["key"], status=401)
            api.arrive("full")
            assert "full" in other.powers()
            assert "redis" in other.get("/readyz", status=503)["detail"]
        finally:
            cache.config_set("maxmemory", 0)
    api.post("/departures", {"session_id": "full"})
    other.kill()


def test_redis_restarted_from_an_old_snapshot(cluster, stores, tmp_path, monkeypatch):
    api, saved = cluster.api, socket_dir(stores.valkey.folder) / "dump.rdb"
    api.arrive("c")
    with redis.Redis.from_url(stores.valkey.url) as valkey:
        valkey.set("witness", 1)
        valkey.save()
        old = shutil.copy(saved, tmp_path)
        api.post("/departures", {"session_id": "c"})
        monkeypatch.setattr(stores.valkey, "_prepare", lambda _: shutil.copy(old, saved))
        # Asleep, the service sees no failure that could warn it.
        with paused(api.pid):
            stores.valkey.start()
        assert valkey.getdel("witness")
    assert list(api.powers()) == ["a"]


@pytest.mark.parametrize("fault", [stopped, frozen_postgres])
def test_without_postgres_polls_are_answered_until_the_setpoints_expire(cluster, stores, fault):
    api, car = cluster.api, cluster.api.car(fault.__name__, leaves=600)
    until(lambda: api.client.get("/readyz").is_success)
    api.poll("a")
    with fault(stores.postgres), ThreadPoolExecutor(60) as pool:
        # More than the service has threads or connections.
        writes = [pool.submit(api.send, "/arrivals", car) for _ in range(60)]
        assert_polls_meet_no_timeout(api)
        answers = {(w.result().status_code, w.result().headers["Retry-After"]) for w in writes}
        assert answers == {(503, "5")}
        assert api.metric("store_up", store="postgres") == [0]
        cluster.next_slot()
        cluster.next_slot()
        assert api.poll("a")["valid_until"] == api.at(cluster.minutes + 1)
        cluster.next_slot()
        api.get("/setpoints", charger_id="bay-a", status=503)
    until(lambda: api.send("/arrivals", car).status_code == 201)
    assert api.poll("a")["valid_until"] == api.at(cluster.minutes + 11)
    api.post("/departures", {"session_id": car["session_id"]})


@pytest.mark.slow
def test_embedded_stores_that_are_killed_are_started_again(tmp_path):
    config = Config(data_dir=tmp_path, database_url=None, redis_url=None, admin_key=ADMIN_KEY)
    with (
        running(config, ManualClock(START_S)) as server,
        httpx.Client(base_url=server.url, timeout=30) as client,
    ):
        api, servers = Api(server.service, client), server.service.servers
        api.arrive("a", charge_now=True)
        pids = {store.pid for store in servers}
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        until(lambda: pids.isdisjoint(store.pid for store in servers))
        api.advance()
        assert (len(pids), api.powers()) == (2, {"a": 12})
