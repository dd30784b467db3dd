"""Drivers who say nothing, their defaults and history, and the links on the chargers."""

import logging

import pytest

from app.service import logs
from app.service.connections import failures, link_check
from app.store.postgres.tables import metadata

WEEK = 7 * 24 * 60
CARD = "card/04A2 secret"


def plug(api, name="a", **said):
    return api.post("/arrivals", {"session_id": name, "charger_id": "bay-a"} | said, status=201)


def history(api, hours=9, **more):
    times = [(api.at(-n * WEEK), api.at(60 * hours - n * WEEK)) for n in range(1, 21)]
    rows = [{"charger_id": "x", "arrival": a, "departure": d, "energy_kwh": 10} for a, d in times]
    return {"sessions": [row | {"driver_id": CARD} | more for row in rows]}


def test_an_arrival_needs_only_a_charger(api):
    car = api.post("/arrivals", {"charger_id": "bay-a"}, status=201)
    assert car["estimated"] == ["departure", "energy_kwh", "max_power_kw"]
    assert (car["power_kw"], car["promised_kwh"], car["driver_id"]) == (22, 0, None)
    assert car["departure"] > api.at(0) and car["energy_kwh"] > 0


def test_a_retry_is_told_from_another_driver(api):
    assert plug(api, driver_id=CARD) == plug(api, driver_id=CARD)
    api.post("/arrivals", {"session_id": "a", "charger_id": "bay-a", "driver_id": "b"}, status=409)


def test_an_imported_history_makes_the_first_day_smart_and_enters_no_bill(api):
    api.prices((0, 240, 120), (240, 480, 40), (480, 2000, 120))
    assert api.post("/history", history(api)) == {"imported": 20, "known": 0}
    assert api.post("/history", history(api)) == {"imported": 0, "known": 20}
    car = plug(api, driver_id=CARD, max_power_kw=11)
    assert (car["reason"], car["energy_kwh"]) == ("waiting_for_price", pytest.approx(10, abs=0.5))
    assert api.compare()["live"]["cars"] == 0
    assert api.powers("/baselines/mpc/setpoints") == {"a": 0}


@pytest.mark.parametrize("fault", [{"departure": 5}, {"departure": -30 * WEEK}])
def test_a_history_with_one_bad_session_stores_nothing(api, fault):
    body = history(api)
    body["sessions"][0] |= {name: api.at(minutes) for name, minutes in fault.items()}
    assert api.post("/history", body, status=422)["errors"][0]["field"] == "sessions.0.departure"
    assert api.get("/drivers")["drivers"] == []


def test_a_site_learns_from_its_own_sessions(api):
    for visit in range(11):
        car = plug(api, f"s{visit}", driver_id=CARD, max_power_kw=12)
        api.advance(2)
        api.post("/departures", {"session_id": car["session_id"]})
    assert car["energy_kwh"] == pytest.approx(3, abs=0.3)
    assert api.get(f"/drivers/{CARD}")["visits"] == 11


def test_an_arrival_outranks_its_driver_who_outranks_the_site(api):
    api.configure(first_kwh=1, priority=1, default_departure="18:00", default_energy_kwh=10)
    api.call(
        "PUT", f"/drivers/{CARD}", {"first_kwh": 2, "priority": 2, "default_departure": "06:00"}
    )
    car = plug(api, driver_id=CARD, priority=0)
    assert (car["priority"], car["first_kwh"], car["promised_kwh"]) == (0, 2, 10)
    assert car["departure"] == api.at(22 * 60)
    assert api.call("PATCH", "/sessions/a", {"priority": 7, "first_kwh": 3})["priority"] == 7


def test_drivers_are_paged(api):
    for name in "abc":
        api.call("PUT", f"/drivers/{name}", {})
    first = api.get("/drivers", limit=2)
    rest = api.get("/drivers", cursor=first["next"])
    assert [d["driver_id"] for d in first["drivers"] + rest["drivers"]] == ["a", "b", "c"]


def test_one_call_forgets_a_driver_who_was_never_in_a_log_or_metric(api, valkey, capfd):
    logs.configure("debug")
    try:
        api.post("/history", history(api))
        api.call("PUT", f"/drivers/{CARD}", {"priority": 1})
        for name in "ab":
            plug(api, name, driver_id=CARD)
            api.advance()
        assert CARD in api.get("/sessions", format="csv")
        assert "secret" not in api.get("/metrics")
        api.call("DELETE", f"/drivers/{CARD}", status=204)
    finally:
        logs.configure("warning")
        logging.getLogger().handlers.clear()
    logged = capfd.readouterr().err
    assert "arrival" in logged and "secret" not in logged
    assert "secret" not in str([api.sql(f"SELECT * FROM {t}") for t in metadata.sorted_tables])
    assert b"secret" not in b"".join(valkey.dump(name) for name in valkey.keys("*:site:*"))
    api.get(f"/drivers/{CARD}", status=404)
    assert (api.session("b")["driver_id"], api.session("b")["closed_at"]) == (None, None)


def test_the_greedy_shadow_is_held_to_the_energy_that_the_car_got(api):
    api.prices((0, 30, 900), (30, 2000, 40))
    api.post("/history", history(api))
    plug(api, driver_id=CARD, max_power_kw=12)
    api.advance(9)
    api.post("/departures", {"session_id": "a"})
    runs = api.compare()
    assert runs["greedy"]["energy_kwh"] == pytest.approx(runs["live"]["energy_kwh"])
    assert runs["live"]["saving"] == pytest.approx(3 * 0.86)


class Phone:
    def __init__(self, api, **options):
        self.api = api
        [link] = api.post("/driver-links", {"charger_ids": ["bay-a"]} | options)["links"]
        self.headers = {"X-Driver-Link": link["url"].partition("/drive#")[2]}

    def ask(self, body=None, status=200):
        method = "PATCH" if body else "GET"
        answer = self.api.client.request(method, "/drive/car", json=body, headers=self.headers)
        assert answer.status_code == status, answer.text
        return answer.json()


def test_a_link_gets_a_promise_and_shows_the_saving(api):
    api.prices((0, 30, 300), (30, 2000, 100))
    plug(api, driver_id=CARD, max_power_kw=12)
    phone = Phone(api)
    mark = phone.ask()["car"]["session"]
    car = phone.ask({"session": mark, "departure": api.at(120), "energy_kwh": 6})["car"]
    assert (car["promised_kwh"], car["planned_end"], car["estimated"]) == (6, api.at(60), [])
    api.advance(12)
    shown = phone.ask()
    assert (shown["car"]["cost"], shown["car"]["saving"]) == pytest.approx((0.6, 1.2))
    assert "secret" not in str(shown)


def test_a_link_reaches_only_the_present_session_of_its_charger(api):
    phone = Phone(api)
    api.arrive("elsewhere")
    assert phone.ask()["car"] is None
    plug(api)
    old = phone.ask()["car"]["session"]
    plug(api, "next")
    phone.ask({"session": old, "energy_kwh": 1}, 409)
    phone.ask({"session": phone.ask()["car"]["session"], "priority": 9}, 422)
    assert "energy_kwh" in api.session("next")["estimated"]
    assert api.client.get("/status", headers=phone.headers).status_code == 401


def test_charging_now_is_the_sites_choice(api):
    plug(api)
    phone = Phone(api)
    change = {"session": phone.ask()["car"]["session"], "charge_now": True}
    assert phone.ask(change)["car"]["charge_now"]
    api.configure(drivers_may_charge_now=False)
    phone.ask(change, 403)


def test_a_link_is_kept_until_it_is_replaced_or_removed(api):
    first, again, new = Phone(api), Phone(api), Phone(api, replace=True)
    assert first.headers == again.headers
    first.ask(status=404)
    new.ask()
    api.call("DELETE", "/driver-links/bay-a", status=204)
    new.ask(status=404)


def test_a_link_and_guesses_at_one_are_rate_limited(api, monkeypatch):
    monkeypatch.setattr(failures, "now_s", lambda: 0)
    monkeypatch.setattr(failures, "MAX_FAILURES", 1)
    plug(api)
    old, phone = Phone(api), Phone(api, replace=True)
    change = {"session": phone.ask()["car"]["session"], "charge_now": True}
    for _ in range(link_check.MAX_CHANGES):
        phone.ask(change)
    phone.ask(change, 429)
    old.ask(status=404)
    old.ask(status=429)
    phone.ask()
