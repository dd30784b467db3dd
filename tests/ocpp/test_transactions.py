"""Transactions become sessions, whatever their order; meter values become readings."""

import pytest

from app.ocpp import inbound
from app.ocpp.applied_profiles import AppliedProfiles
from tests.faults.rig import until
from tests.ocpp.conftest import VERSIONS

both = pytest.mark.parametrize("version", VERSIONS)


@both
def test_a_transaction_is_a_session_and_every_message_may_be_repeated(site, version):
    charger = site.online(version=version)
    assert charger.start() == charger.start()
    [car] = site.cars()
    assert (car["charger_id"], car["driver_id"], len(car["estimated"])) == ("s/1", "card", 3)
    site.tick(charger)
    charger.sample(6200, 14_400)
    site.counts(1.2)
    site.tick(charger)
    for _ in range(2):
        charger.stop(7000)
    charger.start(minutes=0)
    [car] = site.cars("all")
    assert (car["closed_by"], car["delivered_kwh"]) == ("departure", pytest.approx(2))
    assert site.compare()["live"]["energy_kwh"] == pytest.approx(2)


@both
def test_a_stop_closes_only_its_own_stations_transaction(site, version):
    owner, other = site.online("a", version), site.online("b", version)
    owner.start()
    for ocpp_id in (owner.ids[1], "-1", "999"):
        other.ids[1] = ocpp_id
        other.stop(9000)
    assert [car["charger_id"] for car in site.cars("all")] == ["a/1"] and site.cars()


@both
def test_a_free_connector_ends_the_session_and_a_late_stop_corrects_it(site, version):
    charger = site.online(version=version)
    charger.start()
    site.tick(charger, slots=2)
    charger.status("Available", connector=0)
    charger.status("Available", minutes=-3)
    assert site.cars()
    charger.status("Available")
    assert not site.cars()
    charger.stop(6500)
    assert site.cars("all")[0]["delivered_kwh"] == pytest.approx(1.5)


@both
def test_what_happened_offline_is_history_until_a_car_is_said_to_be_there(site, version):
    charger = site.online(version=version)
    site.tick(slots=24)
    charger.start(wh=1000, minutes=10)
    assert not site.cars("all")
    charger.stop(8000, minutes=70)
    charger.start(wh=8000, minutes=80)
    assert not site.cars()
    charger.status("Charging" if version == "1.6" else "Occupied")
    charger.sample(12_000)
    site.counts(4)
    assert [car["arrival"] for car in site.cars("all")] == [site.at(10), site.at(80)]
    assert site.compare()["live"]["energy_kwh"] == pytest.approx(11)


def test_an_end_that_comes_before_its_start_is_booked_once(site):
    charger = site.online(version="2.0.1")
    site.tick(slots=12)
    charger.ids[1] = "t-1-1000"
    charger.stop(5000, minutes=50)
    for _ in range(2):
        charger.start(wh=1000, minutes=10)
    assert [(car["delivered_kwh"], car["closed_at"]) for car in site.cars("all")] == [
        (4, site.at(50))
    ]


def test_an_id_first_seen_in_a_meter_value_is_adopted(site):
    charger = site.online()
    charger.ids[1], charger.started_s[1] = "77", site.seconds(-60)
    charger.sample(900_000)
    until(lambda: any(p["csChargingProfiles"].get("transactionId") == 77 for p in charger.sent()))
    charger.stop(900_000)
    assert not site.cars()


def test_a_car_known_only_from_a_status_is_steered_by_the_default_profile(site, monkeypatch):
    monkeypatch.setattr(inbound, "ADOPT_S", 0.1)
    site.configure(limit_kw=6.9)
    charger = site.online()
    charger.started_s[1] = site.seconds()
    charger.status("SuspendedEVSE")
    charger.gets(6.9)
    charger.status("Finishing")
    assert not site.cars()


@pytest.mark.parametrize(
    "stamp", ["1970-01-01T00:00:09Z", "yesterday", None, "2026-05-04T10:00:00Z"]
)
def test_an_absurd_time_is_the_time_of_receipt(site, stamp):
    charger = site.online()
    charger.call("StartTransaction", {"connectorId": 1, "idTag": "x", "timestamp": stamp})
    assert site.cars()[0]["arrival"] == site.at(0)


def test_a_clock_that_is_steadily_wrong_is_shown_and_gets_relative_profiles(site):
    site.configure(limit_kw=30)
    charger = site.online()
    for _ in range(4):
        charger.status("Available", minutes=site.minutes - 120)
        site.tick(charger)
    until(lambda: charger.shown["skew_s"] == -7200)
    charger.start(minutes=site.minutes - 120)
    assert site.cars()[0]["arrival"] == site.stamp()
    assert charger.settled().sent()[-1]["csChargingProfiles"]["chargingProfileKind"] == "Relative"


def test_a_register_may_count_from_the_start_whatever_the_start_said(site):
    charger = site.online()
    charger.start(wh=800_000)
    site.tick(charger)
    charger.sample(1100)
    site.counts(1.1)


def test_a_lone_meter_on_connector_zero_and_a_missing_id_still_count(site):
    charger = site.online()
    charger.start()
    site.tick(charger)
    charger.sample(5900, connector=0)
    site.counts(0.9)


@pytest.mark.parametrize(("soc_percent", "state"), [(None, "full"), (40, "paused"), (99, "full")])
def test_a_suspended_car_is_judged_by_its_state_of_charge(site, soc_percent, state):
    charger = site.online()
    charger.start()
    site.tick(charger)
    charger.sample(6800, 22_000, values=[{"value": soc_percent or 0, "measurand": "SoC"}])
    charger.status("SuspendedEV")
    assert site.cars()[0]["state"] == state


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@pytest.mark.parametrize("state", ["faulted", "offline"])
def test_a_car_on_a_charger_that_is_out_of_order_is_at_risk_until_that_is_back(
    site, version, state
):
    charger = site.online(version=version)
    charger.start()
    path = f"/sessions/{site.cars()[0]['session_id']}"
    site.call("PATCH", path, {"departure": site.at(600), "energy_kwh": 20})
    charger.status("Faulted") if state == "faulted" else charger.socket.close()
    until(lambda: site.get(path)["state"] == state, 10)
    car = site.call("PATCH", path, {"energy_kwh": 45})
    assert (car["promised_kwh"], car["at_risk_kwh"], car["promise_limited_by"]) == (
        20,
        20,
        "charger",
    )
    kinds = {alarm["kind"] for alarm in site.get("/alarms")["alarms"]}
    assert kinds == {"car_at_risk", f"charger_{state}"}
    (charger if state == "faulted" else charger.connect()).status("Occupied")
    until(lambda: site.get(path)["promised_kwh"] == 45 and not site.get("/alarms")["alarms"], 10)


@pytest.mark.parametrize("has_offer", [True, False])
def test_a_zero_from_before_the_first_profile_says_nothing_of_the_car(site, has_offer):
    charger = site.online()
    with pytest.MonkeyPatch.context() as patch:
        if not has_offer:  # the decision for the new car has yet to reach its station's process
            patch.setattr(AppliedProfiles, "offer", lambda *_: None)
        charger.start()
        if has_offer:
            until(lambda: charger.limit_kw() > 0 and charger.settled(), 10)
        charger.status("SuspendedEVSE")
        charger.sample(watts=0)
    site.tick(charger)
    assert site.cars()[0]["reason"] == "not_known"


def test_many_meter_values_cause_few_decisions(site):
    charger = site.online()
    charger.start()
    site.tick(charger)
    [before] = site.metric("decisions_total")
    for wh in range(5001, 5041):
        charger.sample(wh)
    site.counts(0.04)
    assert site.metric("decisions_total")[0] - before < 10


@both
def test_a_site_may_keep_a_list_of_cards_and_a_refused_one_gets_nothing(site, version):
    site.configure(only_listed_drivers=True)
    site.call("PUT", "/drivers/known", {})
    site.call("PUT", "/drivers/lost", {"blocked": True})
    charger = site.online(version=version)
    for wh, (tag, status, power_kw) in enumerate(
        [("new", "Invalid", 0), ("known", "Accepted", 22.08), ("lost", "Invalid", 0)]
    ):
        assert f"'{status}'" in str(charger.start(wh=wh, tag=tag))
        charger.gets(power_kw)


@pytest.mark.parametrize(
    ("version", "status", "action"),
    [
        ("1.6", "Preparing", "RemoteStartTransaction"),
        ("2.0.1", "Occupied", "RequestStartTransaction"),
    ],
)
def test_a_station_may_start_on_plug_in(site, version, status, action):
    asks, starts = site.online("a", version), site.online("b", version, start_on_plug_in=True)
    for charger in (asks, starts):
        charger.status(status)
    until(lambda: starts.sent(action))
    starts.start(tag="DRIFTCHARGE")
    assert not asks.sent(action) and site.cars()[0]["driver_id"] is None


def test_a_cable_alone_is_no_session_and_the_evse_is_remembered(site):
    charger = site.online(version="2.0.1")
    charger.ids[2] = "t"
    charger.event("Started", 2, info={"chargingState": "EVConnected"}, evse={"id": 2})
    assert not site.cars()
    charger.event("Updated", 2, idToken={"idToken": "late", "type": "ISO14443"})
    assert [(car["charger_id"], car["driver_id"]) for car in site.cars()] == [("s/2", "late")]


@pytest.mark.parametrize("is_early", [False, True])
def test_charging_needs_earn_a_promise(site, is_early):
    charger = site.online(version="2.0.1")
    needs = {"departureTime": site.at(300), "acChargingParameters": {"energyAmount": 20_000}}
    steps = [
        charger.start,
        lambda: charger.call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs}),
    ]
    for step in reversed(steps) if is_early else steps:
        step()
    until(
        lambda: (site.cars()[0]["promised_kwh"], site.cars()[0]["departure"]) == (20, site.at(300))
    )


def test_forgetting_a_driver_reaches_their_transactions(site):
    site.online().start(tag="secret")
    site.call("DELETE", "/drivers/secret", status=204)
    assert "secret" not in str(site.sql("SELECT * FROM transactions"))
