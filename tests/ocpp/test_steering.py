"""Profiles: when they go out, how power is handed on, and what holds with the service gone."""

import itertools
import time

import pytest

from tests.control.rig import charger as wired
from tests.control.rig import fuse
from tests.faults.rig import until
from tests.ocpp.conftest import VERSIONS

both = pytest.mark.parametrize("version", VERSIONS)


def shared(site, version="1.6"):
    """One car has the whole fuse, and another station is empty."""
    site.configure(limit_kw=13.8)
    first, second = site.online("a", version), site.online("b", version)
    first.start()
    first.gets(13.8)
    return first.settled(), second.settled()


@both
def test_a_plug_in_gets_nothing_before_its_first_profile_and_its_fallback_when_offline(
    site, version
):
    _, second = shared(site, version)
    second.started_s[1] = site.seconds()
    assert [second.limit_kw(minutes=m) for m in (0, 15, 16, 600)] == pytest.approx([0, 0, 6.9, 6.9])


@both
@pytest.mark.parametrize("answer", [{"status": "Rejected"}, "error", "hang"])
def test_power_is_handed_on_only_after_the_cut_was_accepted(site, version, answer, monkeypatch):
    monkeypatch.setattr("app.ocpp.steering.RETRY_S", 0.2)
    monkeypatch.setattr("app.ocpp.steering.ANSWER_S", 1)
    first, second = shared(site, version)
    first.answers["SetChargingProfile"] = answer
    second.start()
    until(lambda: first.shown["profile_trouble"])
    assert (second.limit_kw(), site.cars()[1]["reason"]) == (0, "handover")
    del first.answers["SetChargingProfile"]
    second.gets(6.9)
    assert first.limit_kw() == pytest.approx(6.9)


def test_no_set_of_lost_connections_overloads_the_site_and_every_car_charges(site):
    """Each station keeps the profiles of any moment, and an empty one gets a car just then."""
    site.configure(limit_kw=20.7, caution=0)
    site.prices((0, 30, 300), (30, 600, 50))
    chargers = [site.online(name) for name in "abc"]
    for charger in chargers[:2]:
        charger.start()
    waiting = site.cars()[1]["session_id"]
    said = {"departure": site.at(500), "energy_kwh": 5, "max_power_kw": 22}
    site.call("PATCH", f"/sessions/{waiting}", said)
    for cut in itertools.permutations(chargers):
        for charger in chargers:
            charger.settled()
        plugged_in = site.minutes
        for place, charger in enumerate(cut):
            charger.socket.close()
            plugged_in = site.minutes if charger is chargers[2] else plugged_in
            chargers[2].started_s[1] = site.seconds(plugged_in)
            for minute in range(site.minutes, site.minutes + (5 if place < 2 else 60)):
                present = chargers if chargers[2] in cut[: place + 1] else chargers[:2]
                assert sum(c.limit_kw(minutes=minute) for c in present) <= 20.71
            site.tick(*cut[place + 1 :])
        assert chargers[0].limit_kw(minutes=site.minutes + 60) == pytest.approx(6.9)
        for charger in chargers:
            charger.connect().boot()


def test_headroom_is_kept_for_the_empty_connector_of_a_station_that_is_offline(site):
    first, second = shared(site)
    second.socket.close()
    site.tick(first, slots=2)
    first.gets(6.9)
    second.connect()
    first.gets(13.8)


def test_a_car_on_an_offline_station_is_not_said_to_wait_for_another(site):
    first, second = shared(site)
    second.start()
    second.gets(6.9)
    for charger in first.settled(), second.settled():
        charger.socket.close()
    until(lambda: {car["state"] for car in site.cars()} == {"offline"}, 10)
    for car in site.cars():
        site.call("PATCH", f"/sessions/{car['session_id']}", {"charge_now": True})
        assert {car["reason"] for car in site.cars()} == {"charger_silent"}


def test_the_fallbacks_go_to_the_cars_that_are_there_if_not_all_can_have_one(site):
    site.configure(limit_kw=5)
    chargers = [site.online(name) for name in "abc"]
    chargers[2].start()
    until(lambda: chargers[2].limit_kw(minutes=600) == pytest.approx(4.83))
    assert [c.settled().shown["connectors"][0]["fallback_kw"] for c in chargers[:2]] == [0, 0]


def test_a_profile_goes_out_only_on_a_change_or_near_expiry(site):
    site.configure(limit_kw=50)
    site.prices((0, 300, 300), (300, 600, 50))
    running, waiting = site.online("a"), site.online("b")
    for charger in (running, waiting):
        charger.start()
    said = {"departure": site.at(500), "energy_kwh": 5, "max_power_kw": 22}
    site.call("PATCH", f"/sessions/{site.cars()[1]['session_id']}", said)
    site.tick(running, waiting)
    before = [len(charger.sent()) for charger in (running, waiting)]
    for _ in range(6):
        site.prices((0, 300, 301 + site.minutes))
        site.tick(running, waiting)
        assert waiting.limit_kw(minutes=site.minutes + 15) == 0
    assert [len(running.sent()), len(waiting.sent())] == [before[0], before[1] + 3]


def test_accepted_is_not_applied(site):
    first, second = shared(site)
    second.start()
    second.gets(6.9)
    site.tick(first, second)
    first.sample(watts=13_800)
    second.gets(0)
    assert first.shown["connectors"][0]["disobedient"]


def test_a_station_that_takes_no_profile_is_counted_at_its_rating(site):
    site.configure(limit_kw=29)
    first, second = site.online("a"), site.add("b")
    first.start()
    second.answers["SetChargingProfile"] = {"status": "NotSupported"}
    second.connect().boot().start()
    first.gets(6.9)
    assert second.shown["profile_trouble"] == "NotSupported"


def test_a_session_that_the_operator_ends_gives_up_its_power_before_others_get_it(site):
    first, second = shared(site)
    second.start()
    second.gets(6.9)
    first.answers["SetChargingProfile"] = lambda payload: time.sleep(0.5) or first.obey(payload)
    site.post("/departures", {"session_id": site.cars()[0]["session_id"]})
    second.gets(13.8)
    assert first.limit_kw() == 0


def test_declared_wiring_sets_the_amps_and_the_phases(site):
    site.configure(circuits=[fuse(20)], chargers=[wired("s/1", ["L2"]), wired("s/2", ["L2"])])
    charger = site.online()
    charger.start()
    until(lambda: len(charger.sent()) == 3)
    periods = charger.sent()[-1]["csChargingProfiles"]["chargingSchedule"]["chargingSchedulePeriod"]
    assert [(p["limit"], p["numberPhases"]) for p in periods] == [(20, 1), (10, 1)]


@both
@pytest.mark.parametrize(
    ("vendor", "settings", "shows"),
    [
        ("Wall Box Chargers", {}, "'Relative'"),
        ("Huawei", {}, "'W'"),
        ("Huawei", {"unit": "A"}, "'A'"),
        ("Maker", {"purpose": "TxDefaultProfile"}, "'TxDefaultProfile'"),
        ("Maker", {"stack_level": 3}, "'stackLevel': 3"),
        ("Maker", {"single_period": True}, "'duration'"),
    ],
)
def test_quirks_are_settings_with_presets(site, version, vendor, settings, shows):
    site.configure(limit_kw=13.8)
    site.online("other")
    charger = site.add(version=version, **settings).connect().boot(vendor).settled()
    site.tick(charger)
    charger.start()
    charger.gets(13.8)
    assert shows in str(charger.settled().sent()[-1])
    assert charger.limit_kw(minutes=15) == pytest.approx(13.8, abs=0.02)
    assert charger.limit_kw(minutes=16) <= 6.9


def test_a_form_that_is_refused_is_followed_by_another(site):
    charger = site.add()
    charger.answers["SetChargingProfile"] = lambda payload: (
        charger.obey(payload) if "'W'" in str(payload) else {"status": "Rejected"}
    )
    charger.connect().boot().settled().start()
    charger.gets(22.08)
