BATTERY = {"id": "store", "capacity_kwh": 20, "max_charge_kw": 10, "max_discharge_kw": 10}


def flows(api):
    found = api.get("/status")["flows"]
    unknown_kw = found.pop("unknown_kw")
    return {name: part["power_kw"] for name, part in found.items() if part}, unknown_kw


def test_a_grid_meter_leaves_the_building_as_the_rest_and_silence_is_not_zero(api):
    api.configure(batteries=[BATTERY | {"controlled": False}], meter_timeout_s=60)
    api.arrive("a", max_power_kw=11)
    assert flows(api) == ({"grid": None, "battery": None, "cars": 11}, -11)
    api.advance()

    grid = {"load_kw": 7.04, "includes_chargers": True}
    api.read(battery_id="store", stored_kwh=10, power_kw=-4.04)
    api.read(solar_id="roof", solar_kw=20.04)
    api.read(**grid)
    assert flows(api) == ({"grid": 7, "solar": 20, "battery": -4, "building": 20, "cars": 11}, None)
    api.read(session_id="a", power_kw=6)
    assert flows(api)[0]["building"] == 25
    api.read(**grid | {"load_kw": -22})  # less than the car's last reading allows for
    assert flows(api)[0] == {"grid": -22, "solar": 20, "battery": -4, "building": 0, "cars": 2}

    api.advance()
    assert [kw for name, kw in flows(api)[0].items() if name != "cars"] == [None] * 4
    api.read(**grid)
    found, unknown_kw = flows(api)
    assert (found["grid"], found["building"], unknown_kw) == (7, None, 7 - found["cars"])


def test_without_a_grid_meter_the_grid_is_the_rest(api):
    api.configure(limit_kw=100)
    assert flows(api) == ({"grid": 0, "cars": 0}, None)
    api.read(load_kw=30)
    api.read(solar_id="roof", solar_kw=42)
    assert flows(api) == ({"grid": -12, "solar": 42, "building": 30, "cars": 0}, None)
    assert api.get("/status")["flows"]["grid"]["basis"] == "calculated"
    api.call("DELETE", "/readings", status=204)
    api.read(load_kw=30, solar_kw=8)
    found = flows(api)[0]
    assert (found["building"], found["grid"]) == (30, 30 - found["solar"])


def test_a_grid_meter_is_shown_as_measured_while_a_car_still_follows_its_raise(wall):
    wall.configure(limit_kw=50, policy="greedy", batteries=[BATTERY | {"controlled": False}])
    wall.arrive("a", leaves=600, max_power_kw=11)
    wall.minutes = 0.1
    batch = [
        {"load_kw": 18, "includes_chargers": True},
        {"solar_id": "roof", "solar_kw": 4},
        {"session_id": "a", "power_kw": 11},
        {"battery_id": "store", "stored_kwh": 10, "power_kw": -1},
    ]
    wall.post("/readings", {"readings": batch})
    assert wall.get("/status")["flows"]["grid"] == {"power_kw": 18, "basis": "measured"}
