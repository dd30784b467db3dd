"""The grid operator's limits, through the API."""

import csv

from pytest import approx

from app.model.grid.grid_limits import GridLimit
from app.service.actions.grid import grid_limits
from app.service.clock import ManualClock
from app.service.running.history import daily_totals
from app.service.write_path import lock_site
from tests.conftest import START_S


def limit(api, name, status=200, **values):
    return api.call("PUT", f"/grid-limits/{name}", {"scope": "site"} | values, status=status)


def logged(api, *names, **query):
    rows = api.get("/grid-limits/log", **query)["limits"]
    return [tuple(row[name] for name in names) for row in rows]


def test_a_limit_holds_through_new_settings_and_a_restart_until_it_is_lifted(api, open_api, valkey):
    api.arrive("a", charge_now=True, energy_kwh=40)
    assert limit(api, "a/b", limit_kw=5)["in_force"]
    api.post("/curtailments", {"start": api.at(60), "end": api.at(90), "limit_kw": 4}, status=201)
    assert len(api.call("PUT", "/site", {"limit_kw": 30})["curtailments"]) == 1
    valkey.flushall()
    api = open_api(ManualClock(START_S))
    api.advance()
    point = api.points()["a"]
    assert (point["power_kw"], point["fallback_kw"]) == approx((5, 4))
    assert api.powers("/baselines/greedy/setpoints") == {"a": approx(5)}
    assert [e["source"] for e in api.get("/grid-limits")["limits"]] == ["api", "curtailment"]

    for values, field in [
        ({"limit_kw": 1, "end": api.at(5)}, "end"),
        ({"limit_kw": 1, "start": api.at(20), "end": api.at(10)}, "body"),
        ({"limit_kw": 1, "scope": "cars"}, "scope"),
        ({}, "limit_kw"),
    ]:
        assert limit(api, "a/b", 422, **values)["errors"][0]["field"] == field
    api.call("DELETE", "/grid-limits/a/b", status=204)
    api.call("DELETE", "/grid-limits/a/b", status=404)
    assert api.powers() == {"a": 12}

    api.configure(circuits=[{"id": "garage"}])
    api.post("/curtailments", {"end": api.at(90), "limit_kw": 4, "circuit": "garage"}, status=201)
    assert "lift that first" in api.call("PUT", "/site", {}, status=422)["detail"]


def test_a_source_replaces_only_its_own_and_the_same_again_is_no_decision(api):
    api.arrive("a", charge_now=True)
    limit(api, "own", limit_kw=9)

    def send(*limits_kw):
        new = [GridLimit(source="vtn", id=str(kw), limit_kw=kw) for kw in limits_kw]
        with lock_site(api.service, "default") as locked:
            is_changed = grid_limits.replace_in(locked, "vtn", new)
        return is_changed, api.powers()["a"]

    assert [send(7, 3), send(3, 7), send()] == [(True, 3), (False, 3), (True, 9)]


def test_cars_charge_ahead_of_a_limit_though_power_is_cheaper_under_it(api):
    api.configure(shadows=[])
    api.prices((0, 60, 300), (60, 300, 10))
    api.arrive("a", leaves=180, energy_kwh=10)
    assert api.powers() == {"a": 0}
    limit(api, "later", scope="controllable", limit_kw=0, start=api.at(60))
    api.advance(12)
    assert (api.session("a")["delivered_kwh"], api.powers()) == (approx(10), {"a": 0})


def test_controllable_leaves_the_building_out_and_puts_fresh_surplus_on_top(api):
    api.configure(shadows=["greedy"], meter_timeout_s=200)
    api.arrive("a", charge_now=True, energy_kwh=40)
    limit(api, "dim", scope="controllable", limit_kw=4.2, end=api.at(60))
    sunny = {"start": api.at(0), "end": api.at(60), "load_kw": 1, "solar_kw": 9}
    api.post("/forecasts/building", {"intervals": [sunny]})
    assert api.powers() == {"a": approx(4.2)}
    api.read(load_kw=20)
    assert api.powers() == {"a": approx(4.2)}
    api.advance()
    api.read(load_kw=1, solar_kw=6)
    assert api.powers("/baselines/greedy/setpoints") == {"a": approx(9.2)}
    point = api.points()["a"]
    assert (point["power_kw"], point["fallback_kw"]) == approx((9.2, 4.2))
    assert "overload" not in [alarm["kind"] for alarm in api.get("/alarms")["alarms"]]
    api.advance()
    assert api.powers() == {"a": approx(4.2)}

    api.arrive("b", charge_now=True, min_power_kw=4.2)
    text = "Held by the grid operator's limit of 4.2 kW on the controllable devices, until 09:00"
    assert any(api.session(name)["reason_text"].startswith(text) for name in "ab")
    (load,) = api.get("/status")["loads"]
    assert (load["scope"], load["limited_by"]) == ("controllable", "api")


def test_the_log_has_what_was_drawn_and_survives_retention(api):
    api.configure(shadows=[], retention_days=35, meter_timeout_s=3600)
    api.read(load_kw=2)
    api.arrive("a", charge_now=True, energy_kwh=40)
    api.advance()
    limit(api, "never", limit_kw=1, start=api.at(600))
    api.call("DELETE", "/grid-limits/never", status=204)
    limit(api, "=whole", limit_kw=10)
    api.advance()
    limit(api, "dim", scope="controllable", limit_kw=4, end=api.at(15))
    api.advance()
    limit(api, "=whole", limit_kw=9)
    api.advance()
    api.call("DELETE", "/grid-limits/=whole", status=204)
    api.advance()
    assert logged(api, "id", "limit_kw", "start", "end", "mean_kw", "highest_kw") == [
        ("=whole", 9, api.at(15), api.at(20), 9, 9),
        ("dim", 4, api.at(10), api.at(15), 4, 4),
        ("=whole", 10, api.at(5), api.at(15), 8, 10),
    ]
    after = api.get("/grid-limits/log", limit=2)["next"]
    assert (
        logged(api, "limit_kw", cursor=after) == logged(api, "limit_kw", end=api.at(7)) == [(10,)]
    )
    rows = list(csv.DictReader(api.get("/grid-limits/log", format="csv").splitlines()))
    assert [(row["id"], row["mean_kw"]) for row in rows][1:] == [("dim", "4.0"), ("'=whole", "8.0")]

    ago = "start_s = start_s - {0} * 86400, end_s = end_s - {0} * 86400"
    for days, name in ((730, "dim"), (733, "whole")):
        api.sql(f"UPDATE grid_limits SET {ago.format(days)} WHERE record ~ '{name}' RETURNING 1")
    api.sql("INSERT INTO unsettled (site_id, day) VALUES ('default', 1) RETURNING 1")
    daily_totals.settle(api.service, "default")
    assert logged(api, "id") == [("dim",)]


def test_a_curtailment_stored_before_there_was_a_log_holds_and_is_logged_in_amps(api):
    wiring = {"phases": ["L1"], "voltage_v": 230, "max_current_a": 32}
    api.configure(
        circuits=[{"id": "main", "limit_a": 32, "voltage_v": 230}],
        chargers=[{"id": "bay-a", "circuit": "main"} | wiring],
        curtailments=[{"start": api.at(0), "end": api.at(60), "circuit": "main", "limit_a": 10}],
    )
    api.sql("DELETE FROM grid_limits RETURNING 1")
    api.arrive("a", charge_now=True)
    api.advance(2)
    assert logged(api, "source", "limit_a", "mean_a", "mean_kw") == [("curtailment", 10, 10, None)]
