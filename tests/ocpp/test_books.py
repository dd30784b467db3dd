"""Each transaction is booked with the difference of its registers, at the time when it flowed."""

import pytest

from tests.faults.rig import until
from tests.ocpp.conftest import VERSIONS

both = pytest.mark.parametrize("version", VERSIONS)
BEGIN = {"context": "Transaction.Begin"}


def booked(site):
    energies_kwh = [car["delivered_kwh"] for car in site.cars("all")]
    assert site.compare()["live"]["energy_kwh"] == pytest.approx(sum(energies_kwh))
    return pytest.approx(energies_kwh)


def flags(site):
    return [own["flag"] for own in site.get("/transactions", flagged=True)["transactions"]]


@both
def test_a_transaction_that_goes_on_after_available_keeps_its_session_and_promise(site, version):
    charger = site.online(version=version)
    charger.start()
    path = f"/sessions/{site.cars()[0]['session_id']}"
    site.call("PATCH", path, {"departure": site.at(600), "energy_kwh": 20})
    site.tick(charger)
    charger.sample(6000, 12_000)
    site.counts(1)
    charger.connect().boot().status("Available")
    charger.sample(6000, 12_000)
    assert (site.get(path)["closed_at"], site.get(path)["promised_kwh"]) == (None, 20)
    site.tick(charger)
    charger.stop(7500)
    assert booked(site) == [2.5] and flags(site) == []
    assert site.compare()["live"]["cars"] == 1


@both
def test_a_late_stop_is_booked_at_its_own_time_and_price(site, version):
    site.prices((0, 30, 100), (30, 600, 1000))
    charger = site.online(version=version)
    charger.start()
    charger.gets(22.08)
    charger.socket.close()
    site.tick(slots=12)
    charger.connect().status("Available")
    charger.stop(8600, minutes=20)
    [car] = site.cars("all")
    assert (car["closed_at"], car["cost"], booked(site)) == (
        site.at(20),
        pytest.approx(0.36),
        [3.6],
    )


@pytest.mark.parametrize("place", ["Updated", "Ended", None])
def test_the_first_register_may_come_in_any_event(site, place):
    charger = site.online(version="2.0.1")
    site.tick(slots=13)
    charger.ids[1], first = "t", [{"value": 500_000} | (BEGIN if place else {})]
    charger.event("Started", minutes=5)
    info = {"chargingState": "Charging"}
    charger.event("Updated", 1, 6, first * (place != "Ended"), info, evse={"id": 1}, offline=True)
    charger.event("Ended", 1, 55, first * (place == "Ended") + [{"value": 509_000}])
    assert booked(site) == [9]


@pytest.mark.parametrize("ocpp_id", ["-1", "0", "4711"])
def test_a_stop_with_an_id_that_we_never_gave_finds_its_start(site, ocpp_id):
    charger = site.online()
    site.tick(slots=13)
    charger.start(wh=100_000, minutes=5)
    charger.ids[1] = ocpp_id
    charger.stop(109_000, minutes=55)
    charger.start(wh=109_000)
    charger.ids[1] = ocpp_id
    charger.stop(109_000, minutes=55)
    assert booked(site) == [9, 0] and len(site.cars()) == 1


@both
@pytest.mark.parametrize(("start", "end"), [(-56 * 365 * 1440,) * 2, (5, 15)])
def test_what_looks_impossible_is_booked_and_flagged_until_it_is_reviewed(
    site, version, start, end
):
    charger = site.online(version=version)
    site.tick(slots=13)
    charger.start(wh=1000, minutes=start)
    charger.stop(41_000, minutes=end)
    assert booked(site) == [40] and flags(site) == ["too_fast"]
    [alarm] = site.get("/alarms")["alarms"]
    site.post(f"/transactions/{alarm['subject']}/review", {"energy_kwh": 4})
    assert booked(site) == [4] and site.get("/alarms")["alarms"] == []


@pytest.mark.parametrize("stop_wh", [0, 5000])
def test_a_stop_that_lost_its_register_does_not_zero_the_session(site, stop_wh):
    charger = site.online()
    charger.start()
    site.tick(charger)
    charger.sample(6500)
    site.counts(1.5)
    charger.stop(stop_wh)
    assert booked(site) == [1.5] and flags(site) == ["register_fell"]


@both
def test_the_next_start_stands_in_for_a_stop_that_never_came(site, version):
    charger = site.online(version=version)
    charger.start()
    site.tick(charger, slots=2)
    charger.status("Available")
    assert flags(site) == ["no_stop"]
    charger.start(wh=5700)
    assert booked(site) == [0.7, 0] and flags(site) == []


@pytest.mark.parametrize(
    ("own_wh", "main"),
    [(5900, {"value": 6500}), (None, {"value": 9e6}), (None, {"value": 6500, "location": "Inlet"})],
)
def test_the_main_meter_is_not_taken_for_the_cars(site, own_wh, main):
    charger = site.online()
    charger.start()
    site.tick(charger)
    if own_wh:
        charger.sample(own_wh)
    values = [main, main | {"value": 40_000, "measurand": "Power.Active.Import"}]
    charger.call("MeterValues", {"connectorId": 0, "meterValue": [{"sampledValue": values}]})
    charger.status("Charging")
    assert site.cars()[0]["measured_kw"] != 40


def test_a_gap_in_the_sequence_asks_whether_the_transaction_still_runs(site):
    charger = site.online(version="2.0.1")
    charger.answers["GetTransactionStatus"] = {"ongoingIndicator": False, "messagesInQueue": False}
    charger.start()
    charger.event("Updated", seqNo=1)
    assert charger.settled().sent("GetTransactionStatus") == []
    charger.event("Updated", seqNo=3)
    until(lambda: not site.cars(), 10)


def test_registers_signed_values_and_the_state_of_charge_are_kept(site):
    charger = site.online()
    charger.start()
    for percent in (20, 80):
        charger.sample(values=[{"value": percent, "measurand": "SoC"}])
    signed = {"value": "OCMF|{\0}|sig", "format": "SignedData"}
    data = [{"timestamp": site.at(0), "sampledValue": [signed]}]
    stop = {"transactionId": int(charger.ids[1]), "meterStop": 5100, "transactionData": data}
    charger.call("StopTransaction", stop)
    [own] = site.get("/transactions", session_id=site.cars("all")[0]["session_id"])["transactions"]
    assert (own["start_register_kwh"], own["stop_register_kwh"]) == (5, 5.1)
    assert (own["start_soc_percent"], own["end_soc_percent"]) == (20, 80)
    assert own["signed_values"] == [{"timestamp": site.at(0), "sampledValue": signed}]


def test_an_offline_session_with_no_first_register_waits_for_it_or_for_a_person(site):
    charger = site.online(version="2.0.1")
    site.tick(slots=13)
    charger.ids[1] = "t"
    charger.event("Started", minutes=5, evse={"id": 1})
    charger.stop(509_000, minutes=55)
    assert booked(site) == [0] and flags(site) == ["no_start"]
    charger.event("Updated", 1, 6, [{"value": 500_000} | BEGIN], offline=True)
    assert booked(site) == [9] and flags(site) == []


@pytest.mark.parametrize("is_replugged", [False, True])
def test_a_target_in_percent_survives_a_break_in_the_session(site, is_replugged):
    site.configure(efficiency=1)
    van = {"charger_id": "s/1", "arrival": site.at(0), "departure": site.at(600), "energy_kwh": 20}
    van |= {"max_power_kw": 11, "battery_kwh": 60, "target_soc_percent": 80}
    site.post("/forecasts/arrivals", {"arrivals": [van]})
    charger = site.online()
    charger.start()
    if is_replugged:
        charger.stop(5000)
        charger.start(wh=5001)
    else:
        charger.status("Available")
        until(lambda: not site.cars(), 10)
    charger.sample(watts=11_000, values=[{"value": 30, "measurand": "SoC"}])
    until(lambda: [car["soc_percent"] for car in site.cars()] == [30], 10)
    assert site.cars()[0]["promised_kwh"] == pytest.approx(30)
