"""Failed sign-ins. Every test client here has the same address, as behind a proxy."""

import pytest
import redis.asyncio
from fastapi.testclient import TestClient

from app.service.actions import sign_ins
from app.service.clock import ManualClock
from app.service.connections import failures
from tests.conftest import ADMIN_KEY, START_S, stopped


@pytest.fixture
def now(monkeypatch):
    """Twenty seconds into a minute."""
    now = [START_S + 20]
    monkeypatch.setattr(failures, "now_s", lambda: now[0])
    monkeypatch.setattr(failures, "MAX_FAILURES", 4)
    return now


def guess(client, path="/status", **headers):
    return client.get(path, headers={"Authorization": "Bearer wrong"} | headers)


def test_failures_add_up_across_processes_and_end_with_the_minute(api, open_api, now, valkey):
    other = open_api(ManualClock(START_S))
    assert [guess(each.client).status_code for each in (api, other) * 2] == [401] * 4
    for answer in guess(api.client, "/setpoints"), guess(other.client, **{"X-Forwarded-For": "a"}):
        assert (answer.status_code, answer.headers["retry-after"]) == (429, "40")
        assert "failed sign-ins" in answer.json()["detail"]
    with TestClient(api.client.app, client=("192.0.2.1", 1)) as elsewhere:
        assert guess(elsewhere).status_code == 401
    assert {0 < valkey.ttl(name) <= 120 for name in valkey.keys("*:failures:*")} == {True}
    now[0] += 40
    assert guess(api.client).status_code == 401


def test_others_failures_lock_out_no_valid_key(api, now, stores, valkey, monkeypatch):
    key = api.post("/keys", {"role": "charger", "charger_id": "bay-a"}, status=201)["key"]
    api.arrive("a")
    assert [guess(api.client).status_code for _ in range(5)][-1] == 429
    api.poll("a", key=key)

    sent, send = [], redis.asyncio.Redis.execute_command
    with monkeypatch.context() as patch:
        patch.setattr(redis.asyncio.Redis, "execute_command", lambda *a: sent.append(a) or send(*a))
        assert api.poll("a", key=key)
    assert len(sent) == 1

    valkey.flushall()
    assert api.poll("a", key=key)
    assert api.client.get("/status", headers={"Cookie": "a=b"}).status_code == 401
    api.post("/console/sign-in")
    assert api.client.get("/status").status_code == 200
    with stopped(stores.valkey):
        assert api.poll("a", key=key)
        now[0] += 60
        assert [guess(api.client).status_code for _ in range(5)] == [401] * 4 + [429]


def test_a_key_keeps_only_its_latest_sign_ins(api, monkeypatch):
    monkeypatch.setattr(sign_ins, "MAX_PER_KEY", 2)
    cookies = []
    for _ in range(3):
        answer = api.client.post(
            "/console/sign-in", headers={"Authorization": f"Bearer {ADMIN_KEY}"}
        )
        cookies.append({"Cookie": answer.headers["set-cookie"].partition(";")[0]})
        api.client.cookies.clear()
    assert [api.client.get("/status", headers=c).status_code for c in cookies] == [401, 200, 200]
