"""What a station will really do, against what we believe of it."""

import pytest

from app.ocpp import deferred_calls, steering
from app.ocpp.rpc import Rpc
from tests.conftest import stopped
from tests.faults.rig import until
from tests.ocpp.conftest import VERSIONS
from tests.ocpp.test_steering import shared

both = pytest.mark.parametrize("version", VERSIONS)
ACCEPTED, REJECTED = {"status": "Accepted"}, {"status": "Rejected"}


def old_profile(purpose):
    schedule = {
        "chargingRateUnit": "A",
        "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 32}],
    }
    body = {"id": 99, "stackLevel": 8, "chargingProfilePurpose": purpose}
    body |= {"chargingProfileKind": "Relative", "chargingSchedule": schedule}
    return {"evseId": 1, "chargingProfile": body}


def schedule_of(charger):
    def answer(_payload):
        period = {"startPeriod": 0, "limit": round(min(charger.limit_kw() / 0.69, 32), 1)}
        schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": [period]}
        return ACCEPTED | {"chargingSchedule" if charger.version == "1.6" else "schedule": schedule}

    return answer


def alarm_kinds(site):
    return {alarm["kind"] for alarm in site.get("/alarms")["alarms"]}


@both
def test_a_transaction_that_only_seems_over_is_cut_before_others_get_its_power(site, version):
    first, second = shared(site, version)
    first.status("Available")
    second.start()
    second.gets(13.8)
    assert first.limit_kw() == first.limit_kw(minutes=600) == 0


def test_a_default_profile_with_one_period_never_ends_and_fits_the_fallback(site):
    site.configure(limit_kw=13.8)
    site.online("other")
    charger = site.online(purpose="TxDefaultProfile", single_period=True)
    charger.start()
    charger.gets(6.9)
    assert charger.limit_kw(minutes=600) == pytest.approx(6.9)


def test_the_fallback_that_is_shown_is_the_one_in_the_charger(site):
    site.configure(limit_kw=13.8)
    charger = site.online(single_period=True)
    until(lambda: charger.shown["connectors"][0]["fallback_kw"] == 0, 10)


@both
def test_old_profiles_are_cleared_at_each_connection_until_that_is_confirmed(site, version):
    site.configure(limit_kw=13.8)
    charger = site.add(version=version, skip_setup=True)
    charger.profiles.set(old_profile("TxDefaultProfile"), {})
    charger.started_s[1] = site.seconds()
    charger.connect().boot().settled().socket.close()
    charger.answers["ClearChargingProfile"] = charger.clear
    charger.connect().boot().gets(0)
    until(lambda: site.sql("SELECT facts->'is_cleared' FROM stations") == [(True,)], 10)
    charger.socket.close()
    charger.calls.clear()
    until(charger.connect().boot().sent, 10)
    assert not charger.sent("ClearChargingProfile")


@both
@pytest.mark.parametrize("can_clear", [True, False])
def test_a_higher_limit_in_force_is_cleared_or_else_counted(site, version, can_clear, monkeypatch):
    monkeypatch.setattr(steering, "READ_BACK_AFTER_S", 0.1)
    monkeypatch.setattr(steering, "READ_BACK_EVERY_S", 0.3)
    site.configure(limit_kw=29)
    first, second = site.online("a", version), site.online("b", version)
    first.answers["GetCompositeSchedule"] = schedule_of(first)
    if can_clear:
        first.answers["ClearChargingProfile"] = first.clear
    first.start()
    first.gets(22.08)
    foreign = old_profile("TxProfile")
    foreign["chargingProfile"]["transactionId"] = first.ids[1]
    first.profiles.set(foreign, first.ids)
    second.start()
    if can_clear:
        until(lambda: first.shown["connectors"][0]["in_force_kw"] == pytest.approx(14.5, abs=0.1))
        assert "charger_refuses_limits" not in alarm_kinds(site)
    else:
        until(lambda: "charger_refuses_limits" in alarm_kinds(site), 10)
        second.gets(6.9)
        assert "22.1 kW in force" in first.shown["profile_trouble"]


@pytest.mark.parametrize("slow_minutes", [60, 56 * 365 * 1440])
def test_a_wrong_clock_delays_neither_a_cut_nor_the_fallback(site, slow_minutes):
    site.configure(limit_kw=13.8)
    charger, _ = site.online(), site.online("other")
    charger.start(minutes=-slow_minutes)
    charger.status("Charging", minutes=-slow_minutes)
    until(lambda: charger.limit_kw(minutes=-slow_minutes) == pytest.approx(13.8), 10)
    assert charger.limit_kw(minutes=12 - slow_minutes) == pytest.approx(6.9)


@pytest.mark.parametrize("settings", [{}, {"dc": True}])
def test_a_dc_station_gets_watts_and_no_phases(site, settings):
    charger = site.add(version="2.0.1", **settings)
    charger.answers["SetChargingProfile"] = lambda payload: (
        REJECTED if "numberPhases" in str(payload) else charger.obey(payload)
    )
    charger.connect().boot().settled().start()
    charger.gets(22.08)
    until(lambda: "'W'" in str(charger.sent()[-1]), 10)


@pytest.mark.parametrize("refusals", [1, 4, 5])
def test_passing_refusals_do_not_change_the_form(site, refusals, monkeypatch):
    monkeypatch.setattr(steering, "RETRY_S", 0.1)
    site.configure(limit_kw=13.8)
    charger, answers = site.online(), [REJECTED] * refusals
    charger.answers["SetChargingProfile"] = lambda p: answers.pop() if answers else charger.obey(p)
    charger.start()
    charger.gets(13.8)
    last = charger.settled().sent()[-1]["csChargingProfiles"]
    assert (last["chargingProfileKind"], last["chargingSchedule"]["chargingRateUnit"]) == (
        "Absolute",
        "A",
    )
    assert charger.limit_kw(minutes=600) == pytest.approx(13.8)


def test_a_car_that_states_its_needs_gets_a_schedule(site):
    charger = site.online(version="2.0.1")
    charger.start()
    charger.gets(22.08)
    charger.settled().calls.clear()
    charger.call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": {}})
    until(charger.sent, 10)


def test_a_closed_connection_makes_no_more_calls():
    rpc = Rpc(None)
    rpc.close()
    with pytest.raises(steering.LostError):
        rpc.call(("Reset", {}), 1).send(None)


def test_a_measurand_that_a_station_lacks_does_not_cost_the_others(site):
    charger = site.add()
    said = [{"key": "MeterValuesSampledData", "value": "Voltage.L1-N"}]
    charger.answers["GetConfiguration"] = {"configurationKey": said}
    charger.answers["ChangeConfiguration"] = lambda p: (
        REJECTED if "Current" in p["value"] else ACCEPTED
    )
    charger.connect().boot()
    until(lambda: charger.shown["refused_measurands"] == "Current.Import", 10)
    taken = "Energy.Active.Import.Register,Power.Active.Import,Voltage.L1-N"
    assert taken in [payload["value"] for payload in charger.sent("ChangeConfiguration")]


def test_a_car_that_waits_after_a_power_cut_is_started_a_bounded_number_of_times(site, monkeypatch):
    monkeypatch.setattr(deferred_calls, "START_AGAIN_S", 0.05)
    charger = site.online(start_on_plug_in=True)
    charger.start()
    charger.connect().boot().status("Preparing")
    assert not site.cars()
    until(lambda: len(charger.sent("RemoteStartTransaction")) == deferred_calls.START_TRIES, 10)
    site.tick(charger)
    assert len(charger.sent("RemoteStartTransaction")) == deferred_calls.START_TRIES


def test_a_station_is_sent_offline_if_its_card_cannot_be_checked(site, stores):
    charger = site.online()
    with stopped(stores.postgres):
        charger.socket.send('[2, "x", "Authorize", {"idTag": "card"}]')
        assert charger.closed.wait(30) and charger.replies.empty()
    site.may_fail = True
