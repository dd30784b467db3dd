from urllib.parse import quote

import pytest
from pytest import approx

pytestmark = pytest.mark.smoke


def test_a_car_waits_for_cheap_power_and_gets_its_promise(api):
    api.prices((0, 10, 300), (10, 600, 20))
    answer = api.arrive("a", leaves=40, energy_kwh=3)
    assert (answer["promised_kwh"], answer["power_kw"]) == (3, 0)
    assert answer["reason"] == "waiting_for_price"
    assert "cheaper" in answer["reason_text"]

    assert api.advance(7) == api.at(35)
    left = api.post("/departures", {"session_id": "a"})
    assert (left["delivered_kwh"], left["closed_by"]) == (approx(3), "departure")
    assert api.get("/sessions/a") == left
    assert api.powers() == {}


def test_a_request_that_cannot_fit_is_accepted_and_says_why(api):
    answer = api.arrive("a", leaves=30, energy_kwh=50)
    assert (answer["promised_kwh"], answer["promise_limited_by"]) == (approx(6), "stay")
    assert "too short" in answer["promise_text"]


def test_states_of_charge_are_converted_with_the_sites_efficiency(api):
    api.configure(efficiency=0.8)
    battery = {"energy_kwh": None, "battery_kwh": 60, "soc_percent": 40}
    assert api.arrive("a", **battery, target_soc_percent=80)["energy_kwh"] == approx(30)
    assert api.arrive("b", **battery)["energy_kwh"] == approx(45)
    assert api.arrive("c", **battery, target_soc_percent=0)["energy_kwh"] == 0


def test_a_retried_arrival_changes_nothing_even_after_the_session_closed(api):
    first = api.arrive("a", leaves=5)
    decisions = api.sql("SELECT count(*) FROM decisions")
    assert api.arrive("a", departure="2026-05-04T10:05:00+02:00", min_power_kw=0) == first
    assert api.sql("SELECT count(*) FROM decisions") == decisions

    api.advance(2)
    api.post("/departures", {"session_id": "a"})
    assert api.arrive("a", leaves=5)["closed_by"] == "departure"
    assert api.powers() == {}
    clash = api.post("/arrivals", api.car("a", energy_kwh=1), status=409)
    assert clash["errors"][0]["field"] == "session_id"


def test_an_arrival_without_an_id_gets_one(api):
    name = api.arrive(None)["session_id"]
    assert list(api.powers()) == [name]


def test_a_new_arrival_ends_the_session_on_its_charger(api):
    api.arrive("old", charger_id="one")
    api.arrive("new", charger_id="one")
    assert api.get("/sessions/old")["closed_by"] == "new_arrival"
    assert list(api.powers(charger_id="one")) == ["new"]
    api.post("/departures", {"session_id": "old"})
    assert list(api.powers()) == ["new"]


def test_departures_may_repeat_or_come_after_the_session_closed_by_itself(api):
    api.arrive("a", leaves=10, energy_kwh=1)
    api.advance(3)
    closed = api.get("/sessions/a")
    assert closed["closed_by"] == "charged"
    assert [api.post("/departures", {"session_id": "a"}) for _ in range(2)] == [closed] * 2
    api.post("/departures", {"session_id": "never"}, status=404)


def test_energy_counts_the_part_of_the_slot_for_which_a_setpoint_held(wall):
    wall.minutes = 1
    wall.arrive("a", charge_now=True)
    wall.minutes = 3.5
    assert wall.post("/departures", {"session_id": "a"})["delivered_kwh"] == approx(0.5)


def test_an_edit_sets_the_total_for_the_stay(api):
    api.arrive("a", charge_now=True)
    api.advance(2)
    changed = api.call("PATCH", "/sessions/a", {"energy_kwh": 5, "departure": api.at(60)})
    assert (changed["promised_kwh"], changed["short_kwh"]) == (approx(5), approx(3))
    assert changed["departure"] == api.at(60)
    api.call("PATCH", "/sessions/a", {"departure": api.at(5)}, status=422)
    api.post("/departures", {"session_id": "a"})
    api.call("PATCH", "/sessions/a", {"energy_kwh": 6}, status=409)


def test_ids_are_any_printable_text(api):
    for name in ["a/b/", "/x", "50% ü?&#+", "<b>\"'\\", "=1;--", "🚗"]:
        api.arrive(name)
        assert api.get(f"/sessions/{quote(name, safe='')}")["session_id"] == name
        assert list(api.powers(charger_id=f"bay-{name}")) == [name]
        assert name in api.powers("/setpoints/history", session_id=name)


def test_sessions_are_filtered_and_paged(api):
    for name in "abc":
        api.arrive(name)
    api.post("/departures", {"session_id": "b"})

    def names(**query):
        page = api.get("/sessions", **query)
        return "".join(s["session_id"] for s in page["sessions"]), page["next"]

    assert names() == ("ac", None)
    assert names(state="closed") == ("b", None)
    assert names(charger_id="bay-c") == ("c", None)
    first, cursor = names(state="all", limit=2)
    assert (first, names(state="all", limit=2, cursor=cursor)) == ("ab", ("c", None))


@pytest.mark.parametrize("stay", [0, -5, 15 * 24 * 60])
def test_a_departure_must_be_ahead_and_within_two_weeks(api, stay):
    refusal = api.post("/arrivals", api.car("a", leaves=stay), status=422)
    assert refusal["errors"][0]["field"] == "departure"
    assert api.get("/sessions", state="all")["sessions"] == []


@pytest.mark.parametrize("charger_id", ["bay-a", "bay-b"])
@pytest.mark.parametrize(("slots_away", "keeps_promise"), [(0, True), (3, False)])
def test_a_replug_keeps_the_promise_and_never_pause_stays_with_the_driver(
    api, charger_id, slots_away, keeps_promise
):
    api.arrive("a", driver_id="anna", never_pause=True, charge_now=True)
    api.advance(2)
    api.post("/departures", {"session_id": "a"})
    if slots_away:
        api.advance(slots_away)
    back = {"charger_id": charger_id, "driver_id": "anna"}
    car = api.post("/arrivals", back, status=201)
    assert (car["promised_kwh"], car["never_pause"]) == (pytest.approx(10 * keeps_promise), True)
    assert (car["departure"] == api.at(240)) == keeps_promise
    assert not api.post("/arrivals", back | {"never_pause": False}, status=201)["never_pause"]
