"""OCPP 2.1, and cars that lend over it. `conftest.check_periods` holds profiles to the rules."""

import pytest

from tests.faults.rig import until

ABILITIES = {
    "Enabled": "true",
    "SupportedOperationModes": "ChargingOnly,CentralSetpoint",
    "SupportedEnergyTransferModes": "AC_three_phase,AC_BPT,AC_BPT_DER",
    "RateUnit": "A,W",
}
ALLOWED = ["AC_three_phase", "AC_BPT"]


def variables(payload):
    known = [e for e in payload["getVariableData"] if e["variable"]["name"] in ABILITIES]
    said = [e | {"attributeValue": ABILITIES[e["variable"]["name"]]} for e in known]
    return {"getVariableResult": said}


def station(site, version="2.1"):
    """Power is expensive for half an hour, and the building can use what a car gives."""
    site.configure(limit_kw=100, meter_timeout_s=3600)
    site.prices((0, 30, 900), (30, 900, 20))
    site.post("/readings", {"load_kw": 50})
    site.call("PUT", "/drivers/lender", {"lend_kwh": 10})
    charger = site.add(version=version)
    charger.answers["GetVariables"] = variables
    charger.answers["SetVariables"] = {"setVariableResult": [{"attributeStatus": "Accepted"}]}
    charger.connect().boot().settled()
    if version == "2.1":
        until(lambda: "transfer_modes_1" in str(site.sql("SELECT facts FROM stations")), 10)
        until(lambda: "allowedEnergyTransfer" in authorize(charger, "lender"))
    return charger


def authorize(charger, card):
    return charger.call("Authorize", {"idToken": {"idToken": card, "type": "ISO14443"}})


def needs(charger, **more):
    car = {"maxChargePower": 12000, "evTargetEnergyRequest": 10000} | more
    car |= {f"maxDischargePower{phase}": 2000 for phase in ("", "_L2", "_L3")}
    said = {"requestedEnergyTransfer": "AC_BPT", "departureTime": charger.site.stamp(480)}
    payload = {"evseId": 1, "chargingNeeds": said | {"v2xChargingParameters": car}}
    assert charger.call("NotifyEVChargingNeeds", payload) == {"status": "Accepted"}


def exported(wh, watts=None):
    values = [{"value": wh, "measurand": "Energy.Active.Export.Register"}]
    return values + [{"value": watts, "measurand": "Power.Active.Export"}] * (watts is not None)


def test_a_car_lends_by_its_export_register_and_the_discharge_ends_by_itself(site):
    charger = station(site)
    assert authorize(charger, "lender")["allowedEnergyTransfer"] == ALLOWED
    assert "allowedEnergyTransfer" not in authorize(charger, "other")
    asked = [call["setVariableData"][0] for call in charger.sent("SetVariables")]
    updated = {"name": "TxUpdatedMeasurands", "instance": "CentralSetpoint"}
    assert {
        "Power.Active.Export" in e["attributeValue"] for e in asked if e["variable"] == updated
    } == {True}

    composite = {"startPeriod": 0, "limit": 22000, "setpoint": -6000}
    schedule = {"chargingRateUnit": "W", "chargingSchedulePeriod": [composite]}
    charger.answers["GetCompositeSchedule"] = {"status": "Accepted", "schedule": schedule}
    charger.start(tag="lender")
    charger.sample(values=exported(70_000))
    needs(charger)
    charger.gets(-6)
    profile = charger.settled().sent()[-1]["chargingProfile"]
    ends = next(minute for minute in range(60) if charger.limit_kw(minutes=minute) >= 0)
    assert ends <= 16 and profile["maxOfflineDuration"] == 60 * ends
    assert 0 < charger.limit_kw(minutes=600) < 23
    shown = until(lambda: (c := charger.shown["connectors"][0])["in_force_kw"] is not None and c)
    assert (shown["in_force_kw"], shown["accepted_kw"], charger.shown["profile_trouble"]) == (
        0,
        0,
        None,
    )

    site.tick(charger)
    charger.sample(5000, 0, values=exported(70_400, 4800))
    car = until(lambda: (car := site.cars()[0])["state"] == "lending" and car)
    assert (car["lent_kwh"], car["measured_kw"], car["delivered_kwh"]) == pytest.approx(
        (0.4, -4.8, 0)
    )

    # A status that closes the session by mistake loses nothing.
    charger.status("Available")
    charger.sample(5000, 0, values=exported(70_400, 4800))
    car = until(site.cars)[0]
    assert (car["lent_kwh"], car["lend_kwh"], car["max_discharge_kw"]) == pytest.approx(
        (0.4, 10, 6)
    )

    site.tick(charger, slots=2)  # and its stop comes late
    charger.event("Ended", minutes=site.minutes - 5, values=[{"value": 5000}, *exported(70_700)])
    assert site.cars("closed")[0]["lent_kwh"] == pytest.approx(0.7)
    assert site.sql("SELECT sum(lent_kwh) FROM loans")[0][0] == pytest.approx(0.7)
    row = site.get("/transactions")["transactions"][0]
    assert (row["start_export_register_kwh"], row["stop_export_register_kwh"]) == pytest.approx(
        (70, 70.7)
    )
    assert not charger.sent("NotifyAllowedEnergyTransfer")


def test_a_later_opt_in_is_passed_on_and_withdrawn_from_a_car_that_lends_too_much(site):
    charger = station(site)
    charger.start(tag="other")
    site.call("PATCH", f"/sessions/{site.cars()[0]['session_id']}", {"lend_kwh": 10})
    notices = until(lambda: charger.sent("NotifyAllowedEnergyTransfer"))
    assert notices == [{"transactionId": charger.ids[1], "allowedEnergyTransfer": ALLOWED}]
    needs(charger, evMinV2XEnergyRequest=1000)
    assert site.cars()[0]["power_kw"] == 0
    needs(charger, evMinV2XEnergyRequest=-9000)
    charger.gets(-6)
    site.tick(charger)
    charger.sample(values=exported(900, 11_000))
    charger.gets(0)
    last = until(lambda: charger.sent("NotifyAllowedEnergyTransfer")[1:])[0]
    assert last["allowedEnergyTransfer"] == ["AC_three_phase"]
    charger.status("Available")  # the session closes, and is reopened
    charger.sample(values=exported(900, 11_000))
    until(site.cars)
    needs(charger)
    assert (site.cars()[0]["lending_stopped"], site.cars()[0]["power_kw"]) == ("exceeded", 0)


def test_a_station_that_refuses_a_discharge_gets_a_limit_and_its_car_is_owed_nothing(site):
    charger = station(site)
    charger.answers["SetChargingProfile"] = lambda payload: (
        {"status": "Rejected"} if "setpoint" in str(payload) else charger.obey(payload)
    )
    charger.start(tag="lender")
    needs(charger)
    until(lambda: "no discharge" in (charger.shown["profile_trouble"] or ""))
    tried = [p["chargingProfile"] for p in charger.sent() if "setpoint" in str(p)]
    assert ["maxOfflineDuration" in profile for profile in tried] == [True, False]
    site.tick(charger)
    assert (charger.limit_kw(), site.cars()[0]["lent_kwh"]) == (0, 0)


def test_an_older_station_gets_no_discharge_whatever_its_session_says(site):
    charger = station(site, "2.0.1")
    assert "allowedEnergyTransfer" not in authorize(charger, "lender")
    charger.start(tag="lender")
    said = {"departure": site.at(480), "energy_kwh": 10, "max_power_kw": 12, "max_discharge_kw": 6}
    assert site.call("PATCH", f"/sessions/{site.cars()[0]['session_id']}", said)["power_kw"] == 0
    charger.gets(0)


def test_the_messages_that_are_new_in_2_1(site):
    charger = site.online(version="2.1")
    charger.socket.send('[6, "s", "NotifyPeriodicEventStream", {}]')
    charger.socket.send('[5, "c0", "GenericError", "", {}]')
    assert charger.raw('[2, "x", "Heartbeat", {}]')[:2] == [3, "x"]
    for action in (
        "NotifyPriorityCharging",
        "OpenPeriodicEventStream",
        "PullDynamicScheduleUpdate",
    ):
        charger.call(action, {})
    state = {"variable": {"name": "AvailabilityState"}, "actualValue": "Faulted"}
    state["component"] = {"name": "Connector", "evse": {"id": 1, "connectorId": 1}}
    charger.call("NotifyEvent", {"eventData": [state | {"timestamp": site.stamp()}]})
    assert charger.shown["faulted"]
