import pytest
from msgspec.structs import replace

from app.service import write_path
from app.service.live import publish
from tests.conftest import stopped


def test_flushed_state_is_rebuilt(api, valkey):
    api.prices((0, 600, 50))
    api.arrive("a")
    before = api.get("/setpoints"), api.get("/queues")
    valkey.flushall()
    assert (api.get("/setpoints"), api.get("/queues")) == before
    assert api.service.live.serials() == dict(api.sql("SELECT id, serial FROM sites"))


def test_old_data_is_not_served_after_redis_restarts(api, stores, valkey):
    made = api.post("/keys", {"role": "viewer"}, status=201)
    api.arrive("a")
    old = {name: valkey.dump(name) for name in valkey.keys()}  # noqa: SIM118
    with stopped(stores.valkey):
        api.post("/departures", {"session_id": "a"})
        api.arrive("b")
        api.call("DELETE", f"/keys/{made['id']}", status=204)
        assert list(api.powers()) == ["b"]
        assert "redis" in api.get("/readyz", status=503)["detail"]
    for name, data in old.items():
        valkey.restore(name, 0, data)
    api.get("/setpoints", key=made["key"], status=401)
    assert list(api.powers()) == ["b"]


@pytest.mark.parametrize("flushed", [False, True])
def test_a_late_publisher_cannot_put_back_old_setpoints(api, valkey, flushed):
    api.arrive("a")
    stale = publish.rebuild(api.service, "default")
    api.post("/departures", {"session_id": "a"})
    if flushed:
        valkey.flushall()
    publish.publish(api.service, stale)
    assert api.powers() == {}


def test_a_crash_between_commit_and_publication_is_repaired(api, monkeypatch):
    monkeypatch.setattr(write_path, "publish", lambda *_: None)
    api.arrive("a")
    assert api.powers() == {}
    publish.reconcile(api.service)
    assert list(api.powers()) == ["a"]


def test_redis_follows_a_database_restored_from_backup(api):
    api.service.live.publish(replace(publish.rebuild(api.service, "default"), serial=99))
    api.arrive("a")
    publish.reconcile(api.service)
    assert list(api.powers()) == ["a"]


def test_without_postgres_polls_are_answered_and_writes_wait(api, stores, config):
    api.arrive("a", charge_now=True)
    with stopped(stores.postgres):
        assert api.powers(charger_id="bay-a") == {"a": 12}
        key = {"Authorization": f"Bearer {config.admin_key}"}
        refused = api.client.post("/arrivals", json=api.car("b"), headers=key)
        assert (refused.status_code, refused.headers["Retry-After"]) == (503, "5")
        assert 'driftcharge_store_up{store="postgres"} 0' in api.get("/metrics")
        api.get("/healthz")
    api.arrive("b")
    assert list(api.powers()) == ["a", "b"]


def test_queues_and_their_plans_are_served_by_redis_alone(api, stores, valkey):
    api.configure(policy="lyapunov-paper", window_slots=2)
    api.prices((0, 600, -5))
    api.arrive("a")
    api.advance()
    with stopped(stores.postgres):
        (queue,) = api.get("/queues")["queues"]
    assert queue["plans_kw"] == [[12, 12], [12, None]]
    assert not any(valkey.hexists(name, "checkpoint") for name in valkey.keys("*:site:*"))
