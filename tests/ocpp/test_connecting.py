"""Who gets in, and the ways in which real chargers connect and boot."""

import json

import pytest
from websockets import InvalidStatus

from app.ocpp import caller, central_system, connection, steering
from app.ocpp.wire import frames
from tests.faults.rig import until
from tests.ocpp.conftest import VERSIONS, Charger


def refusal(charger, **how):
    with pytest.raises(InvalidStatus) as refused:
        charger.connect(**how)
    return refused.value.response.status_code


def test_a_password_is_shown_once_and_stored_hashed(site):
    password = site.add().credentials["password"]
    assert 16 <= len(password) <= 20 and password.isalnum()
    assert password not in str(site.sql("SELECT * FROM stations")) + str(site.get("/stations"))
    site.post("/stations", {"id": "s"}, status=409)
    site.post("/stations", {"id": "s/1"}, status=422)


def test_a_wrong_identity_is_refused_and_listed_within_a_bound(site):
    charger, other = site.add(), site.add("other")
    url = charger.credentials["url"]
    assert refusal(charger, password=other.credentials["password"]) == 401
    assert refusal(other, url=url) == 401
    assert refusal(charger, url=url.replace("/default/", "/nowhere/")) == 401
    assert [(r["identity"], r["cause"]) for r in site.get("/stations")["refused"]] == [
        ("s", "wrong_user")
    ]
    for number in range(55):
        refusal(charger, url=f"{url}%00{number}")
    assert len(site.get("/stations")["refused"]) == 50


@pytest.mark.parametrize("suffix", ["/", "/a%20b%7Cc", "/more/a%20b%7Cc/"])
def test_the_identity_is_the_last_part_of_the_path_decoded_once(site, suffix):
    charger = site.add("a b|c")
    assert charger.connect(charger.credentials["url"] + suffix).boot().shown["online"]


@pytest.mark.parametrize(
    ("offered", "pinned", "spoken"),
    [
        (None, None, "1.6"),
        (["ocpp2.0.1", "ocpp1.6"], None, "1.6"),
        (["ocpp1.6", "ocpp2.0.1"], "ocpp2.0.1", "2.0.1"),
        (["ocpp2.0.1"], "ocpp1.6", "1.6"),
    ],
)
def test_the_version_is_chosen_in_a_fixed_order_or_pinned(site, offered, pinned, spoken):
    charger = site.add(version=spoken, protocol=pinned).connect(protocols=offered).boot().settled()
    assert (charger.shown["protocol"], charger.shown["vendor"]) == (f"ocpp{spoken}", "Maker")


def test_a_new_password_or_a_removal_ends_the_connection(site, monkeypatch):
    monkeypatch.setattr(central_system, "UPKEEP_S", 0.1)
    charger = site.online()
    new = site.post("/stations/s/password")
    assert charger.closed.wait(10) and refusal(charger) == 401
    charger.connect(password=new["password"]).start()
    site.call("DELETE", "/stations/s", status=204)
    assert charger.closed.wait(10) and site.cars() == []


def test_the_newest_connection_wins(site):
    old = site.online()
    new = Charger(site, "s", "1.6")
    new.credentials = old.credentials
    new.connect().start()
    assert old.closed.wait(10)
    new.gets(22.08)
    assert new.shown["online"]


def test_a_station_that_answers_no_call_is_dropped_so_that_it_reconnects(site, monkeypatch):
    monkeypatch.setattr(steering, "ANSWER_S", 0.1)
    charger = site.add()
    charger.answers["SetChargingProfile"] = "hang"
    assert charger.connect().boot().closed.wait(10)
    until(lambda: site.metric("stations", state="offline") == [1])


def test_a_quiet_station_is_asked_and_any_answer_keeps_it(site, monkeypatch):
    monkeypatch.setattr(caller, "QUIET_S", 0.1)
    charger = site.online()
    until(lambda: len(charger.sent("TriggerMessage")) > 4)
    assert not charger.closed.is_set()
    charger.answers["TriggerMessage"] = "hang"
    assert charger.closed.wait(10)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("answer", ["error", "hang", {}])
def test_a_station_that_fails_all_setup_and_never_boots_gets_its_profiles(site, version, answer):
    charger = site.add(version=version)
    setup = "GetConfiguration GetVariables ChangeConfiguration SetVariables TriggerMessage"
    charger.answers = dict.fromkeys([*setup.split(), "ClearChargingProfile"], answer)
    charger.connect().start()
    charger.gets(22.08)
    until(lambda: {"requestedMessage": "StatusNotification"} in charger.sent("TriggerMessage"))


def test_setup_reads_what_it_can_and_adds_to_the_measurands(site):
    charger = site.add()
    keys = {
        "numberofconnectors": " 2",
        "chargingscheduleallowedchargingrateunit": '"W"',
        "MeterValuesSampledData": "SoC, Voltage",
    }
    said = [{"key": key, "value": value} for key, value in keys.items()]
    charger.answers["GetConfiguration"] = {"configurationKey": said}
    charger.connect().boot()
    until(lambda: len(charger.sent("ChangeConfiguration")) == 3 and len(charger.sent()) == 2)
    assert charger.sent("ChangeConfiguration")[0]["value"].endswith("Current.Import,SoC,Voltage")
    profiles = [payload["csChargingProfiles"] for payload in charger.sent()]
    assert {profile["chargingSchedule"]["chargingRateUnit"] for profile in profiles} == {"W"}
    assert len({profile["chargingProfileId"] for profile in profiles}) == 2


@pytest.mark.parametrize("version", VERSIONS)
def test_profiles_are_sent_again_after_a_boot(site, version):
    charger = site.online(version=version)
    charger.start()
    charger.gets(22.08)
    charger.profiles.clear()
    charger.boot().gets(22.08)


def test_a_preset_skips_the_setup_that_would_crash_a_station(site):
    charger = site.add().connect().boot("ABB", "Terra AC").settled()
    assert {action for action, _ in charger.calls} == {"ClearChargingProfile", "SetChargingProfile"}


@pytest.mark.parametrize(
    ("version", "code"), [("1.6", "FormationViolation"), ("2.0.1", "FormatViolation")]
)
def test_every_frame_gets_an_answer(site, version, code):
    charger = site.online(version=version)
    for broken in ("nonsense", "7", "[]", '[2, "x"]', '[2, "x", ["A"], {}]', '[2, "x", "A", {]'):
        assert charger.raw(broken)[::2][:2] == [4, code]
    assert charger.raw('[2, "x", "Unheard", {}]')[:3] == [4, "x", "NotImplemented"]
    assert charger.raw('[2, "x", "Heartbeat", null]') == [3, "x", {"currentTime": site.at(0)}]
    for action in ("DataTransfer", "SecurityEventNotification", "FirmwareStatusNotification"):
        charger.call(action, {})
    charger.boot("", "x" * 300 + "\0")


@pytest.mark.parametrize("version", VERSIONS)
def test_no_payload_breaks_the_connection(site, version):
    charger = site.online(version=version)
    keys = "connectorId evseId transactionId timestamp meterStart meterStop idTag idToken status"
    keys += (
        " meterValue evse transactionInfo chargingNeeds chargingStation connectorStatus eventType"
    )
    actions = "BootNotification StatusNotification StartTransaction MeterValues StopTransaction"
    actions += " Authorize TransactionEvent NotifyEVChargingNeeds"
    for value in (None, -1, 1, 1e300, "1", "\0", [], [None], {}, {"transactionId": 1}, True):
        for action in actions.split():
            frame = [2, "x", action, dict.fromkeys(keys.split(), value)]
            assert charger.raw(json.dumps(frame))[2] != "InternalError"


def test_frames_are_bounded_in_size_and_rate(site, monkeypatch):
    slept = []
    monkeypatch.setattr(connection, "FRAME_BURST", 5)
    monkeypatch.setattr(connection, "FRAMES_PER_S", 1e-3)
    monkeypatch.setattr(connection, "_slow_down", lambda seconds: _note(slept, seconds))
    charger = site.online()
    for _ in range(6):
        charger.call("Heartbeat", {})
    assert slept
    charger.socket.send("x" * (frames.MAX_BYTES + 1))
    assert charger.closed.wait(10)


async def _note(slept, seconds):
    slept.append(seconds)


def test_the_log_of_frames_is_bounded_and_holds_no_card(site):
    charger = site.online()
    for _ in range(70):
        charger.call("Authorize", {"idTag": "secret"})
    logged = site.get("/stations/s/frames")["frames"]
    assert len(logged) == 60 and "Authorize" in str(logged) and "secret" not in str(logged)


def test_a_fault_shows(site):
    site.online().status("Faulted")
    assert site.get("/stations/s")["faulted"]
    assert site.metric("faulted_stations") == site.metric("stations", state="online") == [1]
