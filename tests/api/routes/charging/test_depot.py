"""Weekly plans, bookings that hold capacity, and targets in percent."""

import pytest

from tests.api.routes.drivers.test_bills import upload

WEEKDAYS = ["mon", "tue", "wed", "thu", "fri"]


def book(api, **values):
    van = {"booking_id": "van", "arrival": api.at(60), "departure": api.at(180), "energy_kwh": 20}
    api.post("/forecasts/arrivals", {"arrivals": [van | {"max_power_kw": 11} | values]})


def plug_in(api, charger_id="v", **values):
    return api.post("/arrivals", {"charger_id": charger_id} | values, status=201)


def readiness(api):
    return [own["readiness"] for own in api.get("/depot")["vehicles"]]


def test_the_drivers_plan_outranks_the_chargers_and_that_the_sites(api):
    wired = {"id": "c", "phases": ["L1"], "voltage_v": 230, "max_current_a": 32}
    api.configure(
        ready_by=[{"weekdays": ["mon"], "time": "06:00", "energy_kwh": 9}],
        chargers=[wired | {"ready_by": [{"time": "12:00"}]}],
    )
    api.call("PUT", "/drivers/d", {"ready_by": [{"weekdays": WEEKDAYS, "time": "07:00"}]})
    cars = [plug_in(api), plug_in(api, "c"), plug_in(api, "c", driver_id="d")]
    assert [(car["departure"], car["promised_kwh"]) for car in cars] == [
        ("2026-05-11T06:00:00Z", 9),
        ("2026-05-04T12:00:00Z", 0),
        ("2026-05-05T07:00:00Z", 0),
    ]


@pytest.mark.parametrize(
    ("named", "late_slots"),
    [({"charger_id": "v"}, 0), ({"driver_id": "VAN"}, -6), ({"charger_id": "v"}, 1)],
)
def test_a_walk_in_does_not_take_what_was_booked(api, named, late_slots):
    api.configure(limit_kw=11, shadows=[])
    api.prices((0, 60, 300), (60, 600, 10))
    book(api, **named)
    walk_in = api.arrive("w", leaves=180, energy_kwh=40, max_power_kw=11)
    assert walk_in["promised_kwh"] == pytest.approx(13, abs=0.01)
    api.advance(12 + late_slots)
    van = plug_in(api, driver_id="van")
    assert (van["promised_kwh"], van["departure"]) == (pytest.approx(20, abs=0.01), api.at(180))
    assert api.session("w")["at_risk_kwh"] == 0
    assert sorted(readiness(api)) == ["not_ready", "will_be_ready"]


def test_a_booking_does_not_break_an_earlier_promise(api):
    api.configure(limit_kw=11, shadows=[])
    api.arrive("w", leaves=180, energy_kwh=30, max_power_kw=11)
    book(api, charger_id="v")
    assert api.session("w")["at_risk_kwh"] == 0


def test_a_car_that_does_not_come_is_released_and_reported(api):
    api.configure(limit_kw=11, shadows=[])
    book(api, charger_id="v", arrival=api.at(5), departure=api.at(600), energy_kwh=100)
    assert api.arrive("w", leaves=600, energy_kwh=50)["promised_kwh"] < 11
    api.advance(14)
    assert api.session("w")["promised_kwh"] == 50 and "missing" in readiness(api)
    assert [alarm["subject"] for alarm in api.get("/alarms")["alarms"]] == ["van"]


def test_a_timetable_repeats_and_each_stay_is_taken_over_once(api):
    api.configure(timezone="Europe/Oslo")
    upload(
        api,
        "/timetable",
        "booking_id;charger_id;arrival;departure;weekdays;energy_kwh\nvan;v;11:00;6:30;Fri-Mon;20,5",
    )
    van = plug_in(api)
    assert (van["departure"], van["promised_kwh"]) == ("2026-05-05T04:30:00Z", 20.5)
    api.post("/departures", {"session_id": van["session_id"]})
    assert [own["arrival"] for own in api.get("/depot")["vehicles"]] == ["2026-05-08T09:00:00Z"]
    api.call("DELETE", "/bookings/van", status=204)
    assert readiness(api) == []


@pytest.mark.parametrize(
    ("row", "column"),
    [
        ("a,v,25:00,06:00,,9", "arrival"),
        ("a,v,18:00,06:00,daily,9", "weekdays"),
        ("a,,18:00,06:00,,9", "charger_id"),
        ("a,v,18:00,06:00,,", "energy_kwh"),
    ],
)
def test_a_bad_timetable_names_its_row_and_column(api, row, column):
    header = "booking_id,charger_id,arrival,departure,weekdays,energy_kwh"
    assert f"row 2, {column}" in str(upload(api, "/timetable", f"{header}\n{row}", 422))


def test_a_target_in_percent_follows_the_state_of_charge(api):
    api.configure(efficiency=1)
    book(api, charger_id="v", battery_kwh=60, target_soc_percent=80)
    name = plug_in(api)["session_id"]
    api.read(session_id=name, power_kw=0, soc_percent=30)
    assert api.session(name)["promised_kwh"] == pytest.approx(30)


def test_a_driver_confirms_the_proposed_plan_without_getting_on_the_list(api):
    stays = [
        {
            "charger_id": "v",
            "driver_id": "d",
            "arrival": f"2026-04-{day}T18:00:00Z",
            "departure": f"2026-04-{day + 1}T07:10:00Z",
            "energy_kwh": 9,
        }
        for day in range(20, 24)
    ]
    api.post("/history", {"sessions": stays})
    plug_in(api, driver_id="d")
    token = api.post("/driver-links", {"charger_ids": ["v"]})["links"][0]["url"].partition("#")[2]
    link = {"headers": {"X-Driver-Link": token}}
    shown = api.client.get("/drive/car", **link).json()
    assert [line["time"] for line in shown["proposed_ready_by"]] == ["07:00:00"] and not shown[
        "personal"
    ]
    mark = {"session": shown["car"]["session"]}
    assert (
        api.client.patch(
            "/drive/settings", json=mark | {"email": "x@example.com"}, **link
        ).status_code
        == 403
    )
    shown = api.client.patch(
        "/drive/settings", json=mark | {"ready_by": shown["proposed_ready_by"]}, **link
    ).json()
    assert shown["car"]["departure"] == "2026-05-05T07:00:00Z"
    assert not api.get("/drivers/d")["listed"]


def test_a_personal_link_shows_only_its_own_driver_and_can_be_replaced(api):
    api.call("PUT", "/drivers/d", {"name": "Dee"})
    first, second = (api.post("/personal-links/D")["url"].partition("#")[2] for _ in range(2))
    for driver_id in ("d", "other"):
        plug_in(api, driver_id=driver_id)
    shown = api.client.get("/drive/car", headers={"X-Driver-Link": second}).json()
    assert (shown["car"], shown["personal"]["name"], len(shown["personal"]["past"])) == (
        None,
        "Dee",
        1,
    )
    assert api.client.get("/drive/car", headers={"X-Driver-Link": first}).status_code == 404


def test_a_confirmed_plan_in_percent_holds_for_the_car_that_is_there(api):
    api.configure(efficiency=1)
    api.call("PUT", "/drivers/d", {"battery_kwh": 60})
    name = plug_in(api, driver_id="d")["session_id"]
    api.read(session_id=name, power_kw=0, soc_percent=30)
    link = {"X-Driver-Link": api.post("/personal-links/d")["url"].partition("#")[2]}
    plan = {"ready_by": [{"time": "07:00", "target_soc_percent": 80}]}
    api.client.patch("/drive/settings", json=plan, headers=link).raise_for_status()
    assert api.session(name)["promised_kwh"] == pytest.approx(30)


def test_a_van_that_has_its_energy_is_ready_whatever_its_charger_does(api):
    api.configure(limit_kw=5, shadows=[])
    name = plug_in(api, departure=api.at(600), energy_kwh=1, max_power_kw=11)["session_id"]
    api.read(session_id=name, power_kw=11)
    api.advance(2)
    api.read(session_id=name, power_kw=11)
    assert api.session(name)["reason"] == "charger_disobeys"
    assert readiness(api) == ["ready"]


def test_a_timetable_holds_for_the_night_in_which_it_is_uploaded(api):
    header = "booking_id,charger_id,arrival,departure,energy_kwh"
    upload(api, "/timetable", f"{header}\nvan,v,20:00,12:00,9")  # at 08:00
    van = plug_in(api)
    assert (van["departure"], van["promised_kwh"]) == (api.at(240), 9)


def test_a_van_that_is_plugged_in_takes_its_new_booking_over(api):
    name = plug_in(api)["session_id"]
    book(api, charger_id="v", arrival=api.at(-120))
    van = api.session(name)
    assert (van["departure"], van["promised_kwh"]) == (api.at(180), 20)
    assert readiness(api) == ["will_be_ready"] and api.get("/alarms")["alarms"] == []


def test_a_car_that_leaves_before_a_new_booking_does_not_take_it(api):
    plug_in(api, departure=api.at(30))
    book(api, charger_id="v")
    assert readiness(api) == ["not_known", "expected"]


def test_a_timetable_may_give_only_a_percent(api):
    api.configure(efficiency=1)
    header = "booking_id,charger_id,arrival,departure,battery_kwh,target_soc_percent"
    upload(api, "/timetable", f"{header}\nvan,v,09:00,20:00,60,80%")
    van = plug_in(api)
    api.read(session_id=van["session_id"], power_kw=0, soc_percent=30)
    promised = van["promised_kwh"], api.session(van["session_id"])["promised_kwh"]
    assert promised == pytest.approx((48, 30))


def test_a_booking_may_name_a_station_that_has_one_connector(api):
    wired = {"phases": ["L1"], "voltage_v": 230, "max_current_a": 32}
    api.configure(shadows=[], chargers=[wired | {"id": f"double/{n}"} for n in (1, 2)])
    for name in ("single", "double"):
        api.post("/stations", {"id": name}, status=201)
    rows = "booking_id,charger_id,arrival,departure,energy_kwh\nvan,single,09:00,18:00,20\n"
    refusal = upload(api, "/timetable", rows + "bus,double,09:00,18:00,20\n", status=422)
    assert "double/1 or double/2" in str(refusal) and not readiness(api)
    upload(api, "/timetable", rows)
    assert plug_in(api, "single/1")["promised_kwh"] == pytest.approx(20)
