"""What is known of a car, and why it waits."""

import pytest


def known(api):
    car = api.session("a")
    return car["power_kw"], car["accepted_kw"], car["measured_kw"], car["metered"]


def test_a_setpoint_is_assumed_then_accepted_then_measured_and_each_grows_old(api):
    api.arrive("a", energy_kwh=40)
    assert known(api) == (12, None, None, False)
    api.poll("a")
    assert known(api) == (12, 12, None, False)
    api.read(session_id="a", power_kw=11.8)
    assert known(api)[1:] == (12, 11.8, True)
    api.advance(4)
    assert known(api)[1:] == (None, None, True)


@pytest.mark.parametrize(
    ("trouble", "text"),
    [
        (lambda api: api.arrive("b", leaves=60), "more urgent cars go first."),
        (lambda api: api.read(load_kw=10), "10 kW on the site: the building draws 10.0 kW."),
        (lambda api: api.configure(limit_kw=1), "less than this charger's lowest current."),
        (
            lambda api: api.post("/curtailments", {"end": api.at(90), "limit_kw": 0}, status=201),
            "Held by the curtailment of the site to 0 kW, until 11:30.",
        ),
    ],
)
def test_a_waiting_car_gets_its_real_cause(api, trouble, text):
    api.configure(limit_kw=10, timezone="Europe/Oslo")
    trouble(api)
    car = api.arrive("a", leaves=600, min_power_kw=2)
    assert car["reason"] == "waiting_for_room" and car["reason_text"].endswith(text)
    assert api.session("a")["reason_text"] == car["reason_text"]
    until = api.get("/status")["loads"][0]["curtailed_until"]
    assert until == (api.at(90) if "curtailment" in text else None)


def test_sessions_can_be_paged_from_the_newest(api):
    for name in "abc":
        api.arrive(name)
    first = api.get("/sessions", first="newest", limit=2)
    rest = api.get("/sessions", first="newest", cursor=first["next"])
    assert [car["session_id"] for car in first["sessions"] + rest["sessions"]] == ["c", "b", "a"]
