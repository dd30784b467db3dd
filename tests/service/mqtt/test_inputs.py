from app.service.running import mqtt
from tests.mosquitto import until

METER = {"kind": "mqtt", "topic": "tele/grid", "paths": {"power": "ENERGY.Power"}}
BATTERY = {"id": "store", "capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}
DRIVER = {"kind": "mqtt", "topic": "store/watts", "soc_topic": "store/soc"}
DRIVER["paths"] = {"power": "value", "soc": "."}


def meter(api):
    return next(each for each in api.get("/meters")["meters"] if not each["solar"])


def repeated(house, topic, value, look):
    """Publish until it shows, since the reader may not have subscribed yet."""
    until(lambda: house.say(topic, value) or look())


def test_a_meter_is_stale_until_a_fresh_message_and_outlives_a_restart_and_a_flood(
    api, mosquitto, running, monkeypatch
):
    def says(text):
        return text in (meter(api)["last_error"] or "")

    api.configure(policy="greedy", circuits=[{"id": "main", "limit_kw": 20}])
    assert "no MQTT broker" in str(api.post("/meters", METER, status=422))
    api.call("PUT", "/mqtt", mosquitto.login | {"publishes": False})
    assert "topic" in str(api.post("/meters", METER | {"topic": "tele/#"}, status=422))
    api.arrive("a")
    with mosquitto.client("driftcharge/#") as house:
        house.say("tele/grid", {"ENERGY": {"Power": 0}}, retain=True)
        api.post("/meters", METER | {"includes_chargers": False, "circuit": "main"}, status=201)
        until(lambda: says("only a retained value"))
        assert [m["stale"] for m in api.get("/status")["meters"]] == [True]

        house.say("tele/grid", {"ENERGY": {"Power": 14_000}}, retain=True)
        until(lambda: meter(api)["load_kw"] == 14)
        assert [m["stale"] for m in api.get("/status")["meters"]] == [False]
        house.say("tele/grid", {"ENERGY": {"Power": None}})
        until(lambda: says("no number at 'ENERGY.Power'"))
        assert api.get("/status")["meters"][0]["load_kw"] == 14

        monkeypatch.setattr(mqtt, "RETRY_S", 1)
        for _ in range(3000):
            house.client.publish("tele/grid", "junk")
        until(lambda: says("more than 1,000 messages"))
        monkeypatch.setattr(mqtt, "RETRY_S", 0.1)
        assert not house.heard
    assert "read from this broker" in str(api.call("DELETE", "/mqtt", status=409))
    assert "remove the meter first" in str(api.call("PATCH", "/site", {"circuits": []}, status=422))

    mosquitto.stop()
    until(lambda: says("refused"))
    api.arrive("b")
    mosquitto.start()
    with mosquitto.client("nothing") as house:
        power = {"ENERGY": {"Power": 3000}}
        repeated(house, "tele/grid", power, lambda: meter(api)["load_kw"] == 3)
    api.call("PUT", "/mqtt", mosquitto.login | {"password": "wrong"})
    until(lambda: says("Not authorized"))


def test_solar_a_battery_and_the_dimming_contact_come_from_their_topics(api, mosquitto, running):
    def dimming():
        return api.get("/dimming")["input"]["state"]

    api.call("PUT", "/mqtt", mosquitto.login | {"publishes": False})
    api.configure(batteries=[BATTERY])
    assert "watched" in str(api.call("PUT", "/battery-drivers/store", DRIVER, status=422))
    api.configure(batteries=[BATTERY | {"controlled": False}])
    api.call("PUT", "/battery-drivers/store", DRIVER)
    solar = {"topic": "roof", "paths": {"power": ".", "watts_per_unit": 1000}, "solar": True}
    api.post("/meters", METER | solar, status=201)
    with mosquitto.client("nothing") as house:
        house.say("relay", "OFF", retain=True)
        contact = {"kind": "mqtt", "topic": "relay", "path": "."}
        operator = api.post("/keys", {"role": "operator"}, status=201)["key"]
        api.call("PUT", "/dimming", contact, key=operator, status=403)
        api.call("PUT", "/dimming", contact)

        def driver():
            return api.get("/battery-drivers")["drivers"][0]

        repeated(house, "store/watts", {"value": -2000}, lambda: driver()["last_error"])
        assert "store/soc" in driver()["last_error"]
        house.say("store/soc", 80)
        repeated(house, "store/watts", {"value": -2000}, lambda: driver()["last_reading"])
        repeated(house, "roof", 4.6, lambda: api.get("/status")["solar"])
        status = api.get("/status")
        assert (status["solar"]["power_kw"], status["batteries"][0]["stored_kwh"]) == (4.6, 8)
        assert status["batteries"][0]["power_kw"] == -2

        assert dimming() == "waiting"
        repeated(house, "relay", "ON", lambda: dimming() == "dimmed")
        repeated(house, "relay", "OFF", lambda: dimming() == "free")
    mosquitto.stop()
    api.advance()
    assert api.get("/dimming")["input"]["in_force_kw"] == 4.2
