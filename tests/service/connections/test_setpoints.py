"""Setpoints from a real server, while a second service instance makes the decisions."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import httpx
import pytest
from pytest import approx

from app.api.routes.charging import polls
from app.api.server import running
from app.service.connections import waiting
from app.service.connections.setpoints import SetpointFeed
from tests.conftest import ADMIN_KEY, stopped

KEY = {"Authorization": f"Bearer {ADMIN_KEY}"}


def fetch(client, tag=None, headers=KEY, **query):
    headers = headers | ({"If-None-Match": tag} if tag else {})
    return client.get("/setpoints", params={"charger_id": "bay-a"} | query, headers=headers)


def until(condition):
    deadline = time.monotonic() + 15
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def far(api, config, monkeypatch):
    """A running server.

    `hold` returns once its long polls wait; one that is not woken times out.
    """
    api.configure(limit_kw=12, policy="greedy", shadows=[])
    api.arrive("a", leaves=600)
    held, real = [], SetpointFeed.wait_for_change
    monkeypatch.setattr(
        SetpointFeed, "wait_for_change", lambda *args: held.append(1) or real(*args)
    )
    with ExitStack() as stack, ThreadPoolExecutor(40) as pool, ExitStack() as serving:
        server = serving.enter_context(running(config, api.service.clock, role="api"))
        client = stack.enter_context(httpx.Client(base_url=server.url, timeout=8, trust_env=False))

        def hold(count=1, **options):
            tag, futures = fetch(client, **options).headers["etag"], []
            for _ in range(count):
                before = len(held)
                futures.append(pool.submit(fetch, client, tag, wait=50, **options))
                until(lambda before=before: len(held) > before)
            return futures

        yield SimpleNamespace(client=client, hold=hold, stop=serving.close)


def test_a_304_counts_as_a_poll_and_never_extends_valid_until(api):
    api.configure(shadows=[])
    api.arrive("a", charge_now=True)
    first = fetch(api.client)
    tag = first.headers["etag"]
    api.arrive("b")
    for sent in (tag, f"W/{tag}", f'"x", {tag}'):
        same = fetch(api.client, sent)
        assert (same.status_code, same.content, same.headers["etag"]) == (304, b"", tag)
    api.advance()
    renewed = fetch(api.client, tag, wait=50).json()["setpoints"][0]
    assert renewed == first.json()["setpoints"][0] | {"valid_until": api.at(16)}

    api.advance()
    viewer = {"Authorization": "Bearer " + api.post("/keys", {"role": "viewer"}, status=201)["key"]}
    assert fetch(api.client, fetch(api.client, headers=viewer).headers["etag"]).status_code == 304
    api.advance()
    assert api.get("/status")["silent_chargers"] == []


def test_a_wait_is_bounded_and_ends_in_a_304(api, monkeypatch):
    monkeypatch.setattr(polls, "MAX_WAIT_S", 0.1)
    tag = fetch(api.client).headers["etag"]
    for options in ({"wait": 9999}, {"headers": KEY | {"Prefer": "respond-async, wait=30"}}):
        began = time.monotonic()
        assert fetch(api.client, tag, **options).status_code == 304
        assert time.monotonic() - began >= 0.1
    for wait in ("-1", "nan", ""):
        assert fetch(api.client, tag, wait=wait).json()["errors"][0]["field"] == "wait"


def test_a_cut_wakes_its_charger_and_counts_once_that_asks_again(api, far):
    (future,) = far.hold()
    api.arrive("b", leaves=60)
    cut = future.result()
    assert cut.json()["setpoints"][0]["power_kw"] == 0
    api.read(load_kw=0)
    assert api.powers()["b"] == 0

    (next_in_line,) = far.hold(charger_id="bay-b")
    fetch(far.client, cut.headers["etag"])
    assert next_in_line.result().json()["setpoints"][0]["power_kw"] == approx(12)


def test_waiters_share_connections_and_do_not_hold_up_a_shutdown(api, far, valkey):
    before = len(valkey.client_list())
    futures = far.hold(30, charger_id="idle")
    api.arrive("b")
    assert len(valkey.client_list()) <= before + waiting.MAX_READERS + 2
    assert not any(future.done() for future in futures)
    far.stop()
    assert {future.result().status_code for future in futures} == {304}


def test_long_polls_survive_a_restart_of_redis(api, far, stores, monkeypatch):
    monkeypatch.setattr(waiting, "RETRY_S", 0.05)
    (future,) = far.hold()
    with stopped(stores.valkey):
        assert future.result().status_code == 304
    fetch(far.client)
    (future,) = far.hold()
    api.configure(limit_kw=5)
    assert future.result().json()["setpoints"][0]["power_kw"] == approx(5)
