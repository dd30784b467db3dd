import pytest
from pytest import approx

MAIN = {"id": "main", "limit_a": 125, "voltage_v": 230}


@pytest.fixture
def api(api):
    api.configure(shadows=[], policy="greedy")
    return api


def test_late_repeated_and_reset_readings_give_the_metered_total(api):
    api.arrive("a")
    api.advance(3)
    batch = [
        {"session_id": "a", "time": api.at(15), "energy_kwh": 0.9},
        {"charger_id": "bay-a", "time": api.at(5), "energy_kwh": 0.95},
        {"session_id": "a", "time": api.at(10), "energy_kwh": 1.9},
    ]
    for _ in range(2):
        assert api.read(readings=batch) == {"accepted": 3, "ignored": 0}
        assert api.session("a")["delivered_kwh"] == approx(2.8)
    assert api.compare()["live"]["energy_kwh"] == approx(2.8)


def test_a_building_load_cuts_before_the_request_returns(api):
    api.configure(limit_kw=20)
    api.arrive("a")
    api.read(load_kw=17, solar_kw=2)
    assert api.powers() == {"a": approx(5)}
    api.read(load_kw=-3, includes_chargers=True)
    assert api.powers() == {"a": 12}
    assert api.get("/status")["meters"][0]["load_kw"] == approx(-8)


def test_a_bad_reading_names_its_field_and_undoes_the_batch(api):
    api.configure(circuits=[MAIN, {"id": "shed"}])
    api.arrive("gone")
    api.arrive("a")
    api.advance()
    api.post("/departures", {"session_id": "gone"})
    good = [{"session_id": name, "time": api.at(5), "energy_kwh": 0.5} for name in ("a", "gone")]
    for reading, field, status in [
        ({}, "load_kw", 422),
        ({"power_kw": 3}, "session_id", 422),
        ({"session_id": "a"}, "energy_kwh", 422),
        ({"session_id": "a", "energy_kwh": -1}, "energy_kwh", 422),
        ({"session_id": "a", "power_kw": 1, "load_kw": 0}, "load_kw", 422),
        ({"session_id": "a", "charger_id": "bay-x", "power_kw": 1}, "charger_id", 422),
        ({"session_id": "x", "power_kw": 1}, "session_id", 404),
        ({"load_kw": -1}, "load_kw", 422),
        ({"load_kw": 1, "time": api.at(7)}, "time", 422),
        ({"load_kw": 1, "circuit": "x"}, "circuit", 422),
        ({"load_kw": 1, "every_s": 0}, "every_s", 422),
        ({"load_a": [1, 2, 3], "circuit": "shed"}, "load_a", 422),
        ({"load_a": [1, 2], "circuit": "main"}, "load_a.2", 422),
    ]:
        for body, prefix in ((reading, ""), ({"readings": [*good, reading]}, "readings.2.")):
            problem = api.post("/readings", body, status=status)
            assert problem["errors"][0]["field"] == prefix + field
    assert [api.session(name)["delivered_kwh"] for name in ("a", "gone")] == approx([1, 1])


def test_a_charger_key_posts_only_its_own_cars_readings(api):
    key = api.post("/keys", {"role": "charger", "charger_id": "bay-a"}, status=201)["key"]
    api.arrive("a")
    api.arrive("b")
    for reading, status in [
        ({"session_id": "a", "power_kw": 12}, 200),
        ({"charger_id": "bay-a", "power_kw": 12}, 200),
        ({"session_id": "b", "power_kw": 0}, 404),
        ({"charger_id": "bay-b", "power_kw": 0}, 403),
        ({"load_kw": 5}, 403),
    ]:
        api.post("/readings", reading, key=key, status=status)


def test_a_late_reading_corrects_a_closed_session_and_the_totals(api):
    api.prices((0, 600, 100))
    api.arrive("a")
    api.advance()
    api.read(session_id="a", energy_kwh=5001)  # a lifetime counter
    api.advance(2)
    api.arrive("b", charger_id="bay-a")
    assert api.session("a")["delivered_kwh"] == approx(3)

    # With five minutes still to go, it can have had at most 1 kWh more.
    api.read(charger_id="bay-a", time=api.at(10), energy_kwh=5001.8)
    assert api.session("a")["delivered_kwh"] == approx(2.8)
    final = {"session_id": "a", "energy_kwh": 5002.5}
    assert api.read(**final) == {"accepted": 1, "ignored": 0}
    older = {"session_id": "a", "time": api.at(12), "energy_kwh": 5002}
    assert api.read(readings=[final, older]) == {"accepted": 0, "ignored": 2}
    closed, live = api.session("a"), api.compare()["live"]
    assert (closed["delivered_kwh"], closed["short_kwh"]) == approx((2.5, 9.5))
    assert (live["energy_kwh"], live["cost"], live["shortfall_kwh"]) == approx((2.5, 0.25, 9.5))
    assert api.session("b")["delivered_kwh"] == 0


def test_a_late_reading_reprices_a_day_that_is_over(wall):
    wall.prices((0, 600, 100))
    wall.arrive("a", charge_now=True)
    wall.minutes = 5
    wall.post("/departures", {"session_id": "a"})
    wall.minutes = 3000
    wall.configure(shadows=[])
    assert wall.compare()["live"]["cost"] == approx(0.1)
    assert wall.read(charger_id="bay-a", energy_kwh=0) == {"accepted": 0, "ignored": 1}
    wall.read(session_id="a", energy_kwh=0.6)
    assert wall.compare()["live"]["cost"] == approx(0.06)


def test_readings_that_change_no_setpoint_add_no_history(api):
    api.configure(limit_kw=100)
    api.arrive("a")
    for load_kw in (10, 11, 12, 95):
        api.read(load_kw=load_kw)
    history = api.get("/setpoints/history")["setpoints"]
    assert [(p["cause"], p["power_kw"]) for p in history] == [("arrival", 12), ("reading", 5)]


def test_shadows_stay_comparable_when_a_car_is_full_early(api):
    api.configure(shadows=["mpc"])
    api.arrive("a")
    for _ in range(4):
        api.advance()
        api.read(session_id="a", energy_kwh=1)
    api.post("/departures", {"session_id": "a"})
    runs = api.compare().values()
    assert [(run["energy_kwh"], run["cars_short"]) for run in runs] == [(approx(1), 0)] * 2


def test_status_names_what_was_set_aside_and_who_disobeys_or_is_undeclared(api):
    declared = {"id": "bay-a", "circuit": "main", "phases": ["L1"], "voltage_v": 230}
    api.configure(circuits=[MAIN], chargers=[declared | {"max_current_a": 32}])
    api.arrive("a", max_power_kw=2.3)
    api.arrive("b")
    api.advance()
    api.read(session_id="b", energy_kwh=1)
    api.advance()
    lies = [{"session_id": "b", "energy_kwh": 0}, {"load_kw": 6553.5}]
    api.read(readings=[{"session_id": "a", "current_a": [32]}, *lies])
    status = api.get("/status")
    assert {"disobedient_charger", "doubtful_reading"} <= set(status["degraded"])
    assert (status["disobedient_chargers"], status["undeclared_chargers"]) == (["bay-a"], ["bay-b"])
    assert [(r["charger_id"], r["field"], r["value"]) for r in status["set_aside"]] == [
        ("bay-b", "energy_kwh", 0),
        (None, "load_kw", 6553.5),
    ]
    assert api.metric("load_amperes", phase="L1", source="cars") == [approx(32)]
    assert api.metric("disobedient_chargers") + api.metric("readings_set_aside_total") == [1, 2]


@pytest.mark.parametrize("lie_kwh", [0, 9917])
def test_a_false_reading_after_the_session_closed_changes_nothing(api, lie_kwh):
    api.arrive("a")
    api.advance(3)
    api.read(session_id="a", energy_kwh=3)
    api.post("/departures", {"session_id": "a"})
    assert api.read(session_id="a", energy_kwh=lie_kwh) == {"accepted": 0, "ignored": 1}
    api.read(session_id="a", energy_kwh=3.1)
    assert api.session("a")["delivered_kwh"] == approx(3.1)
