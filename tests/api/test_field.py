"""What has gone wrong at real sites, each as a rule that the live service keeps."""

from datetime import datetime
from itertools import groupby

import pytest
from pytest import approx

from app.service.clock import ManualClock
from app.service.running import ticker

ALL = ["L1", "L2", "L3"]
MAIN = {"id": "main", "limit_a": 20, "voltage_v": 230}


@pytest.fixture
def api(api):
    api.configure(shadows=[])
    return api


def charger(name, phases=ALL, **values):
    wiring = {"id": f"bay-{name}", "circuit": "main", "phases": phases, "voltage_v": 230}
    return wiring | {"max_current_a": 16} | values


def play(api, slots):
    """The powers in each of the next slots."""
    powers = []
    for _ in range(slots):
        powers.append(api.powers())
        ticker.advance(api.service)
    return powers


def amps(api):
    return {name: point["current_a"] for name, point in api.points().items()}


@pytest.mark.parametrize(
    ("start", "slots_to_three"), [("2026-03-29T00:50Z", 2), ("2026-10-25T00:50Z", 14)]
)
def test_a_tariff_keeps_its_local_hours_when_the_clocks_change(open_api, start, slots_to_three):
    api = open_api(ManualClock(datetime.fromisoformat(start).timestamp()))
    periods = [{"start": "03:00", "end": "04:00", "price_per_mwh": 10}, {"price_per_mwh": 200}]
    api.configure(timezone="Europe/Oslo", tariff={"periods": periods}, caution=0, shadows=[])
    api.arrive("a", departure=start[:11] + "05:00Z", energy_kwh=6)
    assert play(api, slots_to_three) == [{"a": 0}] * slots_to_three
    assert api.get("/status")["price_per_mwh"] == 10
    assert api.powers()["a"] > 0


def test_a_time_without_an_offset_is_refused(api):
    local = "2026-05-04T12:00:00"
    api.configure(timezone="Europe/Oslo")
    for path, body in [
        ("/arrivals", api.car("a", departure=local)),
        ("/readings", {"time": local, "load_kw": 1}),
        ("/curtailments", {"end": local, "limit_kw": 1}),
        ("/prices", {"intervals": [{"start": local, "end": api.at(600), "price_per_mwh": 1}]}),
    ]:
        assert "needs an offset" in api.post(path, body, status=422)["detail"]
    assert api.arrive("a", departure=local + "+02:00")["departure"] == api.at(120)


def test_overlapping_price_intervals_are_refused(api):
    problem = api.post("/prices", api.intervals((0, 15, 40), (15, 30, 50), (0, 60, 45)), status=422)
    assert "overlaps" in problem["detail"]
    assert api.get("/status")["price_per_mwh"] is None


@pytest.mark.parametrize("prices", [(-50, -300), (0, 0), (80, 80)])
def test_negative_zero_and_flat_prices_give_exactly_the_request(api, prices):
    api.prices((0, 10, prices[0]), (10, 600, prices[1]))
    api.arrive("a", leaves=30, energy_kwh=3)
    assert sum(slot["a"] for slot in play(api, 6)) / 12 == approx(3, abs=1e-3)


def test_missing_prices_cost_money_but_never_a_deadline(api):
    api.prices((-1440, -60, 50))
    api.arrive("a", leaves=30, energy_kwh=4)
    assert api.get("/status")["degraded"] == ["stale_prices"]
    play(api, 6)
    assert api.session("a")["closed_by"] == "charged"


def test_cars_that_want_the_same_cheap_slot_are_planned_together(api):
    api.configure(circuits=[{"id": "main", "limit_kw": 12}], caution=0)
    api.prices((0, 25, 300), (25, 40, 10), (40, 600, 300))
    for name in "ab":
        api.arrive(name, leaves=40, energy_kwh=3)
    assert max(sum(slot.values()) for slot in play(api, 8)) <= 12 + 1e-6
    assert [api.session(name)["delivered_kwh"] for name in "ab"] == approx([3, 3], abs=1e-3)


def test_flat_prices_charge_early(api):
    api.prices((0, 600, 80))
    api.arrive("a", energy_kwh=3)
    play(api, 6)
    assert api.session("a")["delivered_kwh"] == approx(3, abs=1e-3)


def test_the_meter_is_trusted_and_unused_power_goes_to_others(api):
    api.configure(limit_kw=12)
    api.arrive("a", leaves=30, energy_kwh=2, charge_now=True)
    api.arrive("b", leaves=600, energy_kwh=60)
    api.advance(2)
    assert api.session("a")["reason"] == "charged"
    api.read(session_id="a", energy_kwh=1.2)
    assert api.session("a")["short_kwh"] == approx(0.8)
    api.read(session_id="a", power_kw=2)
    powers = api.powers()
    assert 2 <= powers["a"] < 4
    assert powers["b"] == approx(12 - powers["a"], abs=1e-3)


def test_an_edited_target_is_the_total_for_the_stay(api):
    api.arrive("a", energy_kwh=10, charge_now=True)
    api.advance(2)
    for _ in range(2):
        assert api.call("PATCH", "/sessions/a", {"energy_kwh": 4})["short_kwh"] == approx(2)
    play(api, 3)
    assert api.session("a")["delivered_kwh"] == approx(4)


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
def test_a_stay_longer_than_the_horizon_is_planned_and_its_shortfall_shown(api, policy):
    api.configure(limit_kw=2, policy=policy)
    api.prices((0, 600, 80))
    car = api.arrive("a", leaves=5 * 1440, energy_kwh=300)
    assert (car["promised_kwh"], car["promise_limited_by"]) == (approx(240, abs=0.1), "limit")
    assert car["power_kw"] == approx(2, abs=0.01)
    assert api.get("/status")["degraded"] == []


def test_a_solve_out_of_time_still_leaves_a_schedule(api):
    api.configure(limit_kw=15, policy="mpc", solve_time_limit_s=0)
    api.prices((0, 10, 200), (10, 600, 50))
    for name in "ab":
        api.arrive(name, leaves=20, energy_kwh=2)
    assert "solve_timeout" in api.get("/status")["degraded"]
    assert max(sum(slot.values()) for slot in play(api, 4)) <= 15 + 1e-6
    assert [api.session(name)["closed_by"] for name in "ab"] == ["charged"] * 2


def test_pauses_are_few_and_not_brief(api):
    cars = {
        "free": ({}, {}),
        "budget": ({"max_pauses": 1}, {}),
        "times": ({"min_on_minutes": 10, "min_off_minutes": 10}, {}),
        "never": ({}, {"never_pause": True}),
    }
    prices = api.intervals(*((m, m + 5, 500 if m % 10 else 10) for m in range(0, 120, 5)))
    for site, (settings, flags) in cars.items():
        plain = {"id": site, "shadows": [], "caution": 0, "policy": "mpc"}
        api.post("/sites", plain | settings, status=201)
        api.post("/prices", prices, site=site)
        api.post("/arrivals", api.car("a", 120, energy_kwh=11, **flags), site=site, status=201)
    is_on = {site: [] for site in cars}
    for _ in range(8):
        for site in cars:
            is_on[site].append(api.powers(site=site)["a"] > 0)
        ticker.advance(api.service)
    spells = {site: [len(list(run)) for _, run in groupby(is_on[site])] for site in cars}
    assert spells["free"] == [1] * 8
    assert spells["budget"] == [1, 1, 6]
    assert len(spells["times"]) > 1
    assert min(spells["times"][:-1]) >= 2
    assert spells["never"] == [8]


def test_a_setpoint_is_zero_or_at_least_the_larger_minimum(api):
    chargers = [charger("a", ["L1"]), charger("b", ["L2"])]
    api.configure(circuits=[MAIN], chargers=chargers)
    api.arrive("a", min_power_kw=8 * 0.23, charge_now=True)
    api.arrive("b", min_power_kw=0.5, charge_now=True)
    for limit_a, expected in [
        (8.5, {"a": 8, "b": 8}),
        (7, {"a": 0, "b": 7}),
        (5, {"a": 0, "b": 0}),
    ]:
        api.configure(circuits=[MAIN | {"limit_a": limit_a}])
        assert amps(api) == expected


def test_a_cars_own_draw_is_headroom_and_throttling_comes_first(api):
    api.configure(circuits=[MAIN | {"limit_a": 32}], chargers=[charger("a"), charger("b")])
    for name in "ab":
        api.arrive(name, leaves=600, energy_kwh=30)
    for building_a, total_a in [(0, 32), (0, 32), (18, 14), (18, 14), (18, 14)]:
        api.advance()
        load_a = [building_a + sum(amps(api).values())] * 3
        api.read(circuit="main", load_a=load_a, includes_chargers=True)
        assert sum(amps(api).values()) == total_a
        assert min(amps(api).values()) >= 6


def test_an_overload_on_one_phase_spares_the_others(api):
    api.configure(circuits=[MAIN], chargers=[charger("a", ["L1"]), charger("b", ["L2"])])
    for name in "ab":
        api.arrive(name, charge_now=True)
    api.read(circuit="main", load_a=[25, 2, 0])
    assert amps(api) == {"a": 0, "b": 16}
    assert api.metric("load_amperes", phase="L1", source="building") == [25]
    assert api.metric("load_amperes", phase="L2", source="cars") == [approx(16)]
    assert api.metric("limit_amperes", circuit="main") == [20] * 3


def test_a_stale_meter_means_a_safe_limit(wall):
    wall.configure(limit_kw=20, meter_timeout_s=60, shadows=[])
    wall.read(load_kw=8)
    wall.arrive("a", leaves=60, energy_kwh=11, charge_now=True)
    assert (wall.powers(), wall.metric("meter_stale")) == ({"a": 12}, [0])
    wall.minutes = 1
    ticker.tick_due(wall.service)
    assert wall.powers() == {"a": approx(6)}
    assert {"stale_meter", "promise_at_risk"} <= set(wall.get("/status")["degraded"])
    assert wall.metric("meter_stale") == wall.metric("sessions_at_risk") == [1]
    assert wall.metric("at_risk_kwh") == [approx(wall.session("a")["at_risk_kwh"])]
    wall.read(load_kw=8)
    assert wall.powers() == {"a": 12}


def test_a_silent_charger_counts_at_its_last_setpoint_until_that_expires(api):
    api.configure(limit_kw=20)
    api.arrive("b", leaves=600, energy_kwh=1)
    api.arrive("a", leaves=600, energy_kwh=40, charge_now=True)
    last = api.poll("a")
    assert (last["power_kw"], last["fallback_kw"], last["valid_until"]) == (12, 10, api.at(11))
    api.call("PATCH", "/sessions/a", {"charge_now": False})
    api.call("PATCH", "/sessions/b", {"energy_kwh": 40, "charge_now": True})
    powers = [slot["b"] for slot in play(api, 5)]
    assert (powers[:3], powers[4]) == (approx([8] * 3), approx(10))


def test_setpoints_expire_into_fallbacks_that_together_fit_the_fuse(wall):
    chargers = [charger("a"), charger("b"), charger("c", ["L1"])]
    wall.configure(circuits=[MAIN], chargers=chargers, shadows=[])
    wall.prices((0, 120, 900), (120, 600, 10))
    for name in "abc":
        wall.arrive(name, leaves=600)
    points = wall.points()
    assert {(p["power_kw"], p["valid_until"]) for p in points.values()} == {(0, wall.at(11))}
    on_l1 = [
        points[name]["fallback_kw"] / kw for name, kw in zip("abc", (0.69, 0.69, 0.23), strict=True)
    ]
    assert min(on_l1) >= 6 - 1e-6
    assert sum(on_l1) <= 20 + 1e-6
    wall.minutes = 71
    ticker.tick_due(wall.service)
    assert wall.session("a")["delivered_kwh"] == approx(points["a"]["fallback_kw"])


def test_a_restart_in_mid_charge_keeps_the_plan_and_the_energy(api, open_api, valkey):
    api.prices((0, 10, 10), (10, 20, 400), (20, 600, 20))
    api.arrive("a", leaves=40, energy_kwh=4)
    api.advance(2)
    api.read(session_id="a", energy_kwh=api.session("a")["delivered_kwh"] - 0.05)
    before = [api.get(path) for path in ("/setpoints", "/queues", "/sessions/a", "/status")]
    valkey.flushall()
    api = open_api(api.service.clock)
    assert [api.get(path) for path in ("/setpoints", "/queues", "/sessions/a", "/status")] == before
    assert 0 < before[2]["delivered_kwh"] < 4
    play(api, 6)
    assert api.compare()["live"]["energy_kwh"] == approx(4, abs=1e-3)


def test_amps_follow_the_real_voltage_and_phases_and_round_down(api):
    chargers = [charger("a", ["L1"]), charger("b", voltage_v=220), charger("c", ["L2"])]
    api.configure(circuits=[MAIN | {"limit_a": 63}], chargers=chargers)
    for name, max_power_kw in (("a", 11), ("b", 11), ("c", 3.2)):
        api.arrive(name, max_power_kw=max_power_kw, charge_now=True)
    assert amps(api) == {"a": 16, "b": 16, "c": 13}
    assert api.powers() == approx({"a": 3.68, "b": 10.56, "c": 2.99})


def test_the_peak_is_of_the_billing_window_and_is_paid_for_once(api):
    api.configure(demand_charge_per_kw=10, demand_window_minutes=15)
    api.prices((0, 600, 80))
    api.arrive("a", energy_kwh=2, charge_now=True)
    play(api, 3)
    assert api.get("/status")["peak_kw"] == approx(8)
    api.arrive("b", leaves=135, energy_kwh=8)
    assert play(api, 6)[0]["b"] > 4.5  # the paid peak is used, not just the 4 kW that would do
    live = api.compare()["live"]
    assert (live["peak_kw"], live["demand_cost"]) == approx((8, 80), abs=0.01)
