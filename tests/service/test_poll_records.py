import asyncio
import random
from types import SimpleNamespace

import pytest
from pytest import approx

from app.model.charging.polls import PollBook
from app.model.codec import decode
from app.service import write_path
from app.service.clock import WallClock
from app.service.connections import handover
from app.service.live import publish
from app.service.running import ticker
from tests.conftest import stopped


def contested(api, shadows=()):
    """`a` has fetched all the power, and `b` is then promised it."""
    api.configure(limit_kw=12, policy="greedy", shadows=shadows)
    api.arrive("a", leaves=600)
    assert api.poll("a")["power_kw"] == 12
    api.arrive("b", leaves=60)
    assert api.powers() == {"a": 0, "b": 0}


def revisions(api):
    return api.sql("SELECT count(*) FROM decisions WHERE cause = 'poll'")[0][0]


def remembered(api):
    kept = decode(api.sql("SELECT polls FROM sites")[0][0], PollBook).records
    return {*kept, *api.service.live.polls("default").records}


def tick_at(wall, minutes):
    wall.minutes = minutes
    ticker.tick_due(wall.service)


@pytest.mark.parametrize("clock", ["api", "wall"])
def test_power_is_handed_on_once_the_cut_is_fetched(request, clock):
    api = request.getfixturevalue(clock)
    contested(api)
    assert api.points()["b"]["reason"] == "handover"
    assert api.poll("a")["power_kw"] == 0
    assert api.powers() == {"a": 0, "b": approx(12)}
    assert sum(p["fallback_kw"] for p in api.points().values()) == approx(12)
    for name in "abab":
        api.poll(name)
    assert revisions(api) == 1


def test_only_a_key_that_may_drive_the_charger_polls_for_it(api):
    api.post("/sites", {"id": "other"}, status=201)
    scopes = {
        "viewer": {"role": "viewer"},
        "elsewhere": {"role": "operator", "sites": ["other"]},
        "neighbour": {"role": "charger", "charger_id": "bay-b"},
        "revoked": {"role": "operator"},
        "own": {"role": "charger", "charger_id": "bay-a"},
    }
    made = {name: api.post("/keys", scope, status=201) for name, scope in scopes.items()}
    api.call("DELETE", f"/keys/{made['revoked']['id']}", status=204)
    contested(api)
    for name, status in (("viewer", 200), ("elsewhere", 403), ("neighbour", 403), ("revoked", 401)):
        api.get("/setpoints", charger_id="bay-a", key=made[name]["key"], status=status)
    api.read(load_kw=0)
    assert api.powers()["b"] == 0
    api.get("/setpoints", key=made["own"]["key"])
    assert api.powers()["b"] == approx(12)


def test_a_silent_charger_is_reported_and_is_back_with_its_next_poll(api):
    api.configure(limit_kw=12, policy="greedy", shadows=[])
    api.arrive("a")
    api.poll("a")
    api.advance()
    assert api.metric("silent_chargers") == [0]
    api.advance()
    assert api.get("/status")["silent_chargers"] == ["bay-a"]
    assert api.metric("silent_chargers") == [1]
    assert api.poll("a")["reason"] == "charger_silent"
    assert "silent_charger" not in api.get("/status")["degraded"]


def test_lost_records_make_no_charger_silent_and_no_cut_fetched(api, valkey):
    contested(api)
    api.advance()
    valkey.flushall()
    api.advance()
    assert api.get("/status")["silent_chargers"] == []
    assert api.powers()["b"] == 0
    api.advance()
    assert api.get("/status")["silent_chargers"] == ["bay-a"]


def test_polls_count_while_redis_is_down(api, stores):
    contested(api)
    with stopped(stores.valkey):
        api.read(load_kw=0)
        assert api.powers()["b"] == 0
        api.poll("a")
        assert api.poll("b")["power_kw"] == approx(12)
        for _ in range(3):
            api.advance()
            api.poll("a")
        assert api.get("/status")["silent_chargers"] == ["bay-b"]
    publish.reconcile(api.service)
    api.advance()
    assert api.get("/status")["silent_chargers"] == ["bay-b"]


def test_a_decision_first_publishes_the_one_that_redis_missed(api, monkeypatch):
    monkeypatch.setattr(handover, "revise", lambda *_: None)
    contested(api)
    api.poll("a")
    monkeypatch.setattr(write_path, "publish", lambda *_: None)
    api.read(load_kw=0)
    assert api.powers()["b"] == 0
    api.read(load_kw=0)
    assert api.powers()["b"] == approx(12)


def test_only_chargers_that_matter_are_remembered_and_not_for_ever(wall):
    declared = {"id": "bay-d", "phases": ["L1"], "voltage_v": 230, "max_current_a": 16}
    wall.configure(chargers=[declared], shadows=[])
    wall.arrive("a", leaves=3000, energy_kwh=900)
    for name in "adx":
        wall.poll(name)
    tick_at(wall, 5)
    assert remembered(wall) == {"bay-a", "bay-d"}
    tick_at(wall, 75)
    assert remembered(wall) == {"bay-a"}
    tick_at(wall, 1460)
    assert remembered(wall) == set()
    assert wall.get("/status")["silent_chargers"] == []


@pytest.mark.parametrize(
    ("idle_poll", "minutes", "is_expected"),
    [(False, 30, True), (True, 30, False), (False, 90, False)],
)
def test_a_car_arrives_on_a_charger_that_polled_long_ago(wall, idle_poll, minutes, is_expected):
    wall.configure(limit_kw=12, shadows=[])
    wall.arrive("a")
    wall.poll("a")
    wall.post("/departures", {"session_id": "a"})
    if idle_poll:
        assert wall.poll("a") is None
    wall.minutes = minutes
    new = wall.arrive("b", charger_id="bay-a", charge_now=True)
    assert (new["promised_kwh"], new["power_kw"]) == approx((12, 12))
    tick_at(wall, minutes + 10)
    assert wall.get("/status")["silent_chargers"] == ["bay-a"] * is_expected


def test_many_polls_share_few_revisions(monkeypatch):
    made = []
    monkeypatch.setattr(handover, "revise", lambda _, site_id: made.append(site_id))
    monkeypatch.setattr(handover, "GAP_S", 0.2)

    async def polls():
        reviser = handover.Reviser(SimpleNamespace(clock=WallClock()))
        await reviser.finish("a")
        for _ in range(300):
            reviser.start("a")
            await asyncio.sleep(0)
        await reviser.finish("a")

    asyncio.run(polls())
    assert 2 <= len(made) <= 3


def test_what_chargers_hold_never_passes_the_limit_and_polls_settle(wall):
    rng, names, held = random.Random(5), "abcde", {}
    wall.configure(limit_kw=22, shadows=[])
    wall.prices(*((m, m + 5, rng.uniform(20, 200)) for m in range(0, 300, 5)))

    def poll_round():
        for name in rng.sample(names, len(names)):
            wall.minutes = getattr(wall, "minutes", 0) + 0.01
            if point := wall.poll(name):
                held[name] = point
            for field in ("power_kw", "fallback_kw"):
                assert sum(point[field] for point in held.values()) <= 22 + 1e-6

    for place, name in enumerate(names):
        wall.arrive(name, leaves=200 - 30 * place, energy_kwh=11)
        poll_round()
    for minutes in (5, 10):
        tick_at(wall, minutes)
        for _ in range(3):
            poll_round()
        settled = revisions(wall)
        poll_round()
        assert revisions(wall) == settled
    assert settled
    assert all(point["reason"] != "handover" for point in held.values())


@pytest.mark.parametrize(("minutes", "skipped"), [(1, 1), (5, 0)])
def test_shadows_skip_a_revision_for_a_poll_unless_it_is_the_tick(wall, minutes, skipped):
    contested(wall, shadows=["greedy", "mpc"])
    wall.compare()
    wall.minutes = minutes
    wall.poll("a")
    assert revisions(wall) == 1
    assert wall.sql("SELECT count(*) FROM journal WHERE inputs = ''") == [(skipped,)]
    shadow = wall.get("/baselines/greedy/setpoints")
    assert shadow["slot_start"] == wall.at(minutes - minutes % 5)
    assert sum(point["power_kw"] for point in shadow["setpoints"]) == approx(12)
    assert wall.metric("shadow_lag") == [0, 0]
    assert wall.sql("SELECT count(*) FROM journal") == [(0,)]


def test_two_chargers_that_go_silent_in_different_slots_stay_within_the_limit(api):
    api.configure(limit_kw=12, policy="greedy", shadows=[])
    api.arrive("a", leaves=120, energy_kwh=20)
    api.arrive("b", leaves=600)
    for _ in range(2):
        api.poll("a")
        waiting = api.poll("b")
        api.advance()
    charging = api.poll("a")
    assert charging["power_kw"] + waiting["fallback_kw"] > 12
    assert waiting["valid_until"] >= charging["valid_until"]
