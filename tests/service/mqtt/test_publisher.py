import json
import re
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from jinja2 import StrictUndefined, Template

from app.feeds import mqtt
from app.feeds.web import FetchError
from app.model.mqtt import Broker
from app.service.mqtt import commands, publisher
from tests.mosquitto import PASSWORD, until

ODD, ODD_TOPIC = "a/+# ø", "connector/a%2F%2B%23%20%C3%B8"
AVAILABILITY = "driftcharge/default/availability"
BATTERY = {"id": "store", "capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}


def entities(house):
    """By device and name: each entity, with the state that its template gives."""
    found, topics = {}, house.topics
    for topic, text in topics.items():
        if re.fullmatch(r"homeassistant/device/[\w-]+/config", topic, re.ASCII):
            config = json.loads(text)
            assert config["origin"]["name"] and config["availability_topic"] == AVAILABILITY
            values = json.loads(topics[config["state_topic"]])
            for entity in config["components"].values():
                template = Template(entity["value_template"], undefined=StrictUndefined)
                state = template.render(value_json=values)
                assert state in entity.get("options", [state])
                found[config["device"]["name"], entity["name"]] = entity | {"state": state}
    assert len({entity["unique_id"] for entity in found.values()}) == len(found)
    return found


def test_a_site_appears_keeps_its_totals_through_restarts_and_is_removed(api, mosquitto, running):
    api.configure(currency="EUR", batteries=[BATTERY | {"controlled": False}], policy="greedy")
    api.arrive("a", charger_id=ODD, driver_id="card-4711")
    api.read(load_kw=18, includes_chargers=True)
    with mosquitto.client() as house:
        api.call("PUT", "/mqtt", mosquitto.login | {"every_s": 1})
        until(lambda: house.topics.get(AVAILABILITY) == "online")
        first = entities(house)
        assert first[ODD, "State"]["state"] == api.session("a")["state"]
        for unknown in ((ODD, "Power"), ("store", "Level"), ("Driftcharge", "Price")):
            assert first[unknown]["state"] == "None"
        assert first["Driftcharge", "Grid power"]["state"] == "18.0"
        assert first["Driftcharge", "Grid import"]["state_class"] == "total_increasing"
        assert not any("command_topic" in entity for entity in first.values())

        house.say(f"driftcharge/default/{ODD_TOPIC}/charge_now/set", "ON")
        api.advance()
        api.read(session_id="a", energy_kwh=1, power_kw=12)
        until(lambda: house.state(ODD_TOPIC)["energy_kwh"] == 1)
        assert not api.session("a")["charge_now"]
        api.read(session_id="a", status="Faulted", error="GroundFailure")
        until(lambda: house.state(ODD_TOPIC)["state"] == "faulted")
        alarms = until(lambda: house.state("alarms")["alarms"])
        assert [a["text"] for a in alarms] == [a["text"] for a in api.get("/alarms")["alarms"]]
        assert "4711" not in str(house.heard)

    mosquitto.stop()
    until(lambda: "broker" in (api.get("/mqtt")["last_error"] or ""))
    api.post("/departures", {"session_id": "a"})
    api.arrive("b", charger_id=ODD)
    api.advance()
    api.read(session_id="b", energy_kwh=1)
    mosquitto.start()
    with mosquitto.client() as house:
        until(lambda: house.state(ODD_TOPIC).get("energy_kwh") == 2 and house.state("alarms"))
        ids = {name: entity["unique_id"] for name, entity in entities(house).items()}
        assert ids == {name: entity["unique_id"] for name, entity in first.items()}
        until(lambda: api.get("/mqtt")["last_error"] is None)

        api.configure(batteries=[])
        house.heard.clear()
        api.call("PUT", "/mqtt", mosquitto.login | {"commands": True})
        until(lambda: house.topics.get(AVAILABILITY) == "online")
        assert (AVAILABILITY, "offline") in house.heard
        assert ("driftcharge/default/battery/store", "") in house.heard
        assert any('"charge_now":{"platform":"binary_sensor"}' in text for _, text in house.heard)
        assert house.state(ODD_TOPIC)["energy_kwh"] == 2

        api.call("DELETE", "/mqtt", status=204)
        until(lambda: (AVAILABILITY, "") in house.heard)
    running.stop()
    with mosquitto.client() as late:
        late.say("end", "of the retained values")
        assert until(lambda: late.topics).keys() == {"end"}


def test_commands_edit_the_session_unless_they_were_retained(api, mosquitto, running):
    api.arrive("a", charger_id=ODD)
    topic = f"driftcharge/default/{ODD_TOPIC}"
    with mosquitto.client() as house:
        house.say(f"{topic}/charge_now/set", "ON", retain=True)
        api.call("PUT", "/mqtt", mosquitto.login | {"commands": True})
        until(lambda: house.topics.get(AVAILABILITY))
        shown = entities(house)
        house.say(shown[ODD, "Ready by"]["command_topic"], "2026-05-04T17:00:00+02:00")
        until(lambda: house.state(ODD_TOPIC)["ready_by"] == api.at(420))
        assert not api.session("a")["charge_now"]
        house.say(shown[ODD, "Charge now"]["command_topic"], "ON")
        until(lambda: api.session("a")["charge_now"])
        for end, text, cause in (
            ("ready_by", api.at(-5), "is not in the future"),
            ("ready_by", "2026-05-04T17:00", "must be a time such as"),
            ("charge_now", "perhaps\0", "must be ON or OFF"),
        ):
            house.say(f"{topic}/{end}/set", text)
            until(lambda cause=cause: cause in (api.get("/mqtt")["last_command"] or ""))

        house.heard.clear()
        house.say("homeassistant/status", "online")
        until(lambda: house.topics.get(AVAILABILITY) == "online")
        assert entities(house).keys() == shown.keys()
        house.say(AVAILABILITY, "offline", retain=True)
        until(lambda: house.heard.count((AVAILABILITY, "online")) == 2)


def test_a_time_of_day_is_the_next_one_also_when_the_clocks_change():
    now = datetime(2026, 10, 24, 22, tzinfo=ZoneInfo("Europe/Oslo"))
    hours = [(commands.time_s(text, now) - now.timestamp()) / 3600 for text in ("23:00", "07:00")]
    assert hours == [1, 10]


def test_each_refusal_shows_in_the_brokers_words(api, mosquitto, running, monkeypatch):
    def error_with(**changes):
        shown = api.call("PUT", "/mqtt", mosquitto.login | {"every_s": 1} | changes)
        assert PASSWORD not in str(shown) and shown["has_password"]
        return until(lambda: api.get("/mqtt")["last_error"])

    assert "Not authorized" in error_with(password="wrong")
    tls = {"tls": True, "port": mosquitto.tls_port}
    assert "certificate verify failed" in error_with(**tls)
    tls["ca_certificate"] = mosquitto.certificate
    with monkeypatch.context() as patch:
        patch.setattr(publisher, "ECHO_S", 0)
        assert "does not pass our messages on" in error_with(**tls, username="reader")

    body = api.call("PUT", "/mqtt", mosquitto.login | tls)["broker"]
    api.call("PUT", "/mqtt", body | {"prefix": "other"})
    with mosquitto.client() as house:
        until(lambda: house.topics.get("other/default/availability") == "online")
    own = api.post("/keys", {"role": "admin", "sites": ["default"]}, status=201)["key"]
    api.call("PUT", "/mqtt", body, key=own, status=403)
    for field, value in (("port", 9), ("prefix", "a/#"), ("ca_certificate", "junk")):
        problem = api.call("PUT", "/mqtt", body | {field: value}, status=422)
        assert ("password" if field == "port" else field) in str(problem)


def test_the_will_says_offline_for_a_client_that_vanishes(mosquitto):
    broker = Broker(host="127.0.0.1", port=mosquitto.port, username="house")
    with (
        mosquitto.client() as house,
        pytest.raises(FetchError, match="was lost"),
        mqtt.connected(broker, PASSWORD, "dying", [], "will") as connection,
    ):
        connection._client._client.socket().shutdown(2)
        until(lambda: house.topics == {"will": "offline"})
        connection.take(15)
