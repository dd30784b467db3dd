"""Commands, cards, passwords and labels."""

import pytest
from websockets.sync.client import connect

from app.ocpp import caller, central_system
from app.service.running import alarms
from tests.faults.rig import until
from tests.ocpp.conftest import VERSIONS
from tests.ocpp.test_connecting import refusal

both = pytest.mark.parametrize("version", VERSIONS)
ACCEPTED = {"status": "Accepted"}
URL = "ftp://user:hunter2@files.example/x?token=hunter2"
COMMANDS = [
    ({"command": "restart", "hard": True}, "Reset", "Reset"),
    ({"command": "stop"}, "RemoteStopTransaction", "RequestStopTransaction"),
    (
        {"command": "start", "driver_id": "04AABBCC"},
        "RemoteStartTransaction",
        "RequestStartTransaction",
    ),
    ({"command": "unlock", "connector": 1}, "UnlockConnector", "UnlockConnector"),
    ({"command": "take_out_of_service"}, "ChangeAvailability", "ChangeAvailability"),
    ({"command": "put_in_service", "connector": 1}, "ChangeAvailability", "ChangeAvailability"),
    ({"command": "get_configuration"}, "GetConfiguration", "GetVariables"),
    (
        {"command": "set_configuration", "key": "Light.On", "value": "1"},
        "ChangeConfiguration",
        "SetVariables",
    ),
    ({"command": "update_firmware", "url": URL}, "UpdateFirmware", "UpdateFirmware"),
    ({"command": "get_diagnostics", "url": URL}, "GetDiagnostics", "GetLog"),
]


def send(site, status=200, **body):
    return site.post("/stations/s/commands", body, status=status)


@pytest.mark.parametrize("version", [*VERSIONS, "2.1"])
def test_each_command_is_sent_answered_and_recorded_without_its_secrets(site, version):
    charger = site.online(version=version)
    charger.start()
    for number, (body, *actions) in enumerate(COMMANDS):
        charger.answers[actions[version != "1.6"]] = {"status": f"Said{number}"}
        assert send(site, **body)["status"] == f"Said{number}"
    listed = site.get("/stations/s/commands")["commands"]
    assert [own["command"] for own in listed[::-1]] == [body["command"] for body, *_ in COMMANDS]
    assert all(own["sender"] for own in listed) and URL in str(charger.calls)
    kept = listed, site.sql("SELECT * FROM commands"), site.get("/stations/s/frames", day=True)
    assert "hunter2" not in str(kept)


def test_a_command_that_cannot_be_carried_out_says_why(site, monkeypatch):
    monkeypatch.setattr(caller, "ANSWER_WITHIN_S", 0.2)
    charger = site.add()
    assert "offline" in str(send(site, 409, command="restart"))
    charger.connect().boot().answers["Reset"] = "hang"
    assert "did not answer" in str(send(site, 503, command="restart"))
    assert "no transaction" in str(send(site, 409, command="stop"))
    assert "only 1" in str(send(site, 422, command="unlock", connector=2))
    assert "url" in str(send(site, 422, command="update_firmware"))


def test_a_command_that_is_late_is_never_sent(site, monkeypatch):
    monkeypatch.setattr("app.store.postgres.queries.ocpp.commands.SEND_WITHIN_S", -1)
    monkeypatch.setattr("app.api.routes.ocpp.commands.SEND_WITHIN_S", -10)
    charger = site.online()
    send(site, 503, command="restart")
    assert not charger.sent("Reset")


def test_no_command_locks_us_out_or_undoes_the_load_management(site):
    charger = site.online()
    keys = "AuthorizationKey securityprofile BackOffice-URL-wired SmartChargingCtrlr.Enabled"
    keys += " MeterValueSampleInterval MaxCurrent OCPPCommCtrlr.NetworkConfigurationPriority"
    for key in keys.split():
        assert "protected" in str(send(site, 422, command="set_configuration", key=key, value="0"))
    said = [{"key": "AuthorizationKey", "value": "hunter2"}, {"key": "Light", "value": "50"}]
    charger.answers["GetConfiguration"] = {"configurationKey": said}
    assert send(site, command="get_configuration")["values"] == {
        "AuthorizationKey": "…",
        "Light": "50",
    }


@pytest.mark.parametrize(("role", "statuses"), [("viewer", [403, 403]), ("operator", [200, 403])])
def test_each_command_has_a_role(site, role, statuses):
    site.online()
    key = site.post("/keys", {"name": "Caretaker", "role": role}, status=201)["key"]
    for (body, *_), status in zip((COMMANDS[0], COMMANDS[-1]), statuses, strict=True):
        headers = {"Authorization": f"Bearer {key}"}
        answer = site.client.post("/stations/s/commands", json=body, headers=headers)
        assert answer.status_code == status
        assert status != 200 or answer.json()["sender"].startswith("Caretaker")


@pytest.mark.parametrize("is_allowed", [True, False])
def test_a_site_may_stop_a_charger_that_overloads_it(site, is_allowed, monkeypatch):
    monkeypatch.setattr(central_system, "UPKEEP_S", 0.1)
    site.configure(limit_kw=11, stop_overloading_chargers=is_allowed)
    charger = site.online()
    charger.start()
    for _ in range(3):
        site.tick(charger)
        charger.sample(watts=22_000)
        until(lambda: charger.shown["connectors"][0]["disobedient"], 10)
        alarms.record(site.service, "default")
    alarms.record(site.service, "default")
    assert len(site.get("/stations/s/commands")["commands"]) == 2 * is_allowed
    until(lambda: bool(charger.sent("RemoteStopTransaction")) == is_allowed, 10)


@both
def test_a_card_is_the_same_in_any_case_and_a_refused_one_is_listed(site, version):
    site.configure(only_listed_drivers=True)
    site.call("PUT", "/drivers/04AABB", {})
    site.call("PUT", "/drivers/04aabb", {"blocked": True})
    charger = site.online(version=version)
    for wh, tag in enumerate(["04aAbB", "new"]):
        assert "'Invalid'" in str(charger.start(wh=wh, tag=tag))
    assert [(d["driver_id"], d["listed"]) for d in site.get("/drivers")["drivers"]] == [
        ("04AABB", True),
        ("new", False),
    ]
    site.call("PUT", "/drivers/NEW", {})
    assert [own["card"] for own in site.get("/refused-cards")["cards"]] == ["04AABB"]
    assert "'Accepted'" in str(charger.start(wh=9, tag="New"))


@both
def test_stations_get_the_list_of_cards_and_each_change(site, version, monkeypatch):
    monkeypatch.setattr(central_system, "UPKEEP_S", 0.1)
    for number in range(25):
        site.call("PUT", f"/drivers/card{number}", {"blocked": number == 9})
    charger = site.add(version=version)
    charger.answers["SendLocalList"] = ACCEPTED
    charger.connect().boot()
    until(lambda: len(charger.sent("SendLocalList")) == 2, 10)
    full, rest = (payload["localAuthorizationList"] for payload in charger.sent("SendLocalList"))
    assert len(full + rest) == 25 and "card9" in str(full[0]) and "Blocked" in str(full[0])
    charger.answers["SendLocalList"] = {"status": "Failed"}
    site.configure(only_listed_drivers=True)
    until(lambda: charger.shown["cards_trouble"] == "Failed", 10)
    assert "'false'" in str(charger.calls[-2])


def test_a_password_may_be_chosen_or_waived(site):
    chosen, waived = site.add("a", password="correct-horse"), site.add("b", needs_password=False)
    assert refusal(chosen, password="correct-horsf") == 401
    assert chosen.connect(password="correct-horse").boot().shown["online"]
    with connect(waived.credentials["url"], proxy=None):
        until(lambda: waived.shown["online"], 10)


def test_many_stations_are_added_together_or_not_at_all(site):
    site.post("/station-batches", {"stations": [{"id": "a"}, {"id": "a"}]}, status=409)
    made = site.post("/station-batches", {"stations": [{"id": "a"}, {"id": "b"}]}, status=201)
    assert (
        len({own["password"] for own in made["stations"]})
        == len(site.get("/stations")["stations"])
        == 2
    )


@both
def test_an_alarm_has_the_label_and_the_vendors_code(site, version):
    charger = site.online(version=version)
    site.call("PATCH", "/stations/s", {"label": "Bay 7"})
    if version == "1.6":
        said = {"connectorId": 1, "status": "Faulted", "errorCode": "NoError"}
        charger.call("StatusNotification", said | {"vendorErrorCode": "E42"})
    else:
        event = {"component": {"name": "RCD", "evse": {"id": 1}}, "variable": {"name": "Tripped"}}
        charger.call(
            "NotifyEvent", {"eventData": [event | {"actualValue": "true", "techCode": "E42"}]}
        )
        charger.status("Faulted")
    assert site.get("/alarms")["alarms"][0]["text"] == "The charger Bay 7 reports a fault: E42."


def test_the_days_messages_are_not_pushed_out_by_the_heartbeats(site):
    charger = site.online()
    for _ in range(40):
        charger.call("Heartbeat", {})
    assert "BootNotification" not in str(site.get("/stations/s/frames"))
    assert "BootNotification" in str(site.get("/stations/s/frames", day=True))
