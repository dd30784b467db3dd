import json
from datetime import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.files.sessions.read import read_sessions
from app.model.charging.past_sessions import Stay
from app.model.errors import InputError

HEAD = "session_id,charger_id,arrival,departure,energy_kwh,max_power_kw\n"
SPAN = "2025-01-20T08:00Z,2025-01-20T10:00Z"
OSLO = {"timezone": "Europe/Oslo"}


def at(text):
    return datetime.fromisoformat(text).timestamp()


def read(text, **options):
    return read_sessions(text.encode(), "f", **options)


def test_own_columns_keep_true_times_and_stated_values():
    file = read(
        HEAD.strip()
        + ",stated_departure,stated_energy_kwh\n"
        + "z,c1,2025-01-20T09:01:07+01:00,2025-01-20T12:00Z,5.5,11,2025-01-20T13:00Z,20\n"
        + f"y,c2,{SPAN},1,11,,\nx,c3,{SPAN},1,11,,\n"
    )
    assert [stay.session_id for stay in file.stays] == ["y", "x", "z"]
    arrival, departure, stated = (at(f"2025-01-20T{t}Z") for t in ("08:01:07", "12:00", "13:00"))
    assert file.stays[2] == Stay("z", "c1", arrival, departure, 5.5, 11, stated, 20)
    assert file.summary() == "Read 3 sessions."


@pytest.mark.parametrize(
    "text",
    [
        "Start;End;Energy (Wh)\n20.01.2025 23:00;21.01.2025 01:00;6500",
        "Start;End;El k Wh\n20.01.2025 23:00;21.01.2025 01:00;6,5",
        "Start,End,Energy\n1/20/2025 11:00 PM,1/21/2025 1:00 AM,6.5 kWh",
        "Start,End,energy_kwh\n,,kWh\n2025-01-20 23:00,2025-01-21 01:00,6.5\nTotal,,6.5",
        "Start Date,Start Time,End Date,End Time,kWh\n"
        "2025-01-20 0:00,23:00,2025-01-21 0:00,1:00,6.5",
        "Date,Start,End,kWh\n2025-01-20,23:00,01:00,6.5",
        "Plug in,Duration (min),kWh\n2025-01-20 23:00,120,6.5",
        "Plug in,Total Duration,kWh\n2025-01-20 23:00,2:00:00,6.5",
        "Start (UTC),End (UTC),kWh\n2025-01-20 22:00,2025-01-21 00:00,6.5",
        "Start,Start Time Zone,End,kWh\n2025-01-20 15:00,MST,2025-01-20 17:00,6.5",
        "Charging event,CP ID,Start Date,Start Time,End Date,End Time,Total kWh\n"
        "1,2,20/01/2025,22:00,21/01/2025,00:00,6.5",
    ],
)
def test_every_layout_gives_the_same_stay(text):
    (stay,) = read(text, **OSLO).stays
    expected = at("2025-01-20T22:00Z"), at("2025-01-21T00:00Z"), 6.5
    assert (stay.arrival_s, stay.departure_s, stay.energy_kwh) == expected


def test_acn_gives_what_the_driver_said_first():
    item = {
        "connectionTime": "Mon, 20 Jan 2025 08:00:00 GMT",
        "disconnectTime": "Mon, 20 Jan 2025 10:00:00 GMT",
        "kWhDelivered": 6.125,
        "stationID": "1-2",
        "timezone": "America/Los_Angeles",
        "userInputs": [{"kWhRequested": 8.0}, {"kWhRequested": 9.0}],
    }
    (stay,) = read(json.dumps({"_items": [item]})).stays
    assert stay == Stay(
        "s1", "1-2", at("2025-01-20T08:00Z"), at("2025-01-20T10:00Z"), 6.125, 7.4, None, 8
    )


def test_unknown_columns_are_mapped():
    text = "Dag,Inn,Ut,Mengde\n2025-01-20,09:00,2025-01-20 11:00,3\n"
    with pytest.raises(InputError, match="--map arrival=COLUMN, from 'Dag', 'Inn'"):
        read(text, **OSLO)
    file = read(text, columns={"arrival": "dag+inn", "departure": "Ut", "energy": "Mengde"}, **OSLO)
    assert file.stays[0].arrival_s == at("2025-01-20T08:00Z")
    assert "'Mengde' names no unit and is taken as kWh" in file.summary()


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("2025-01-20T08:00Z,,5,7", "departure is empty"),
        ("soon,2025-01-20T08:00Z,5,7", "arrival is not a date and time"),
        ("2025-01-20T08:00Z,2025-01-20T08:00Z,5,7", "the departure is not after the arrival"),
        ("2025-01-01T08:00Z,2025-01-15T08:01Z,5,7", "the stay is longer than 14 days"),
        ("2025-03-30 02:30,2025-03-30 09:00,5,7", "a time that the clocks skip"),
        (f"{SPAN},0,7", "no energy was delivered"),
        (f"{SPAN},-1,7", "energy_kwh is negative"),
        (f"{SPAN},inf,7", "energy_kwh is not a number"),
        (f"{SPAN},900,", "over 350 kW"),
        (f"{SPAN},5,5,7", "more cells than the header"),
        (f"{SPAN},5,7", "repeats an earlier row"),
    ],
)
def test_an_unusable_row_is_counted_and_explained(cells, cause):
    file = read(f"{HEAD}a,c,{SPAN},5,7\n\na,c,{cells}\n", **OSLO)
    assert len(file.stays) == 1
    assert [(skip.row, cause in skip.cause) for skip in file.skipped] == [("row 4", True)]
    assert cause in file.summary()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("start,end,kWh\n2025-01-20 08:00,2025-01-20 09:00,5", {}, "--timezone"),
        ("start,end,kWh\n01/02/2025 08:00,01/02/2025 09:00,5", OSLO, "--date-order"),
        ("start,end,kWh\n2025-01-20,2025-01-21,5", OSLO, "needs a date and a time"),
        (f"start,end,energy\n{SPAN},6500", {}, "looks like Wh"),
        (f"start,end,Energy,Total energy\n{SPAN},5,6", {}, "several columns for energy_kwh"),
        (f"start,end,kWh\n{SPAN},0", {}, "none of its rows can be used; row 2"),
        (f"start,end,kWh\n{SPAN},5", {"columns": {"colour": "kWh"}}, "not one of"),
        (f"start,end,kWh\n{SPAN},5", {"default_max_power_kw": float("nan")}, "--max-power-kw"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_a_night_settles_day_and_month():
    (stay,) = read("start,end,kWh\n01/02/2025 23:00,02/02/2025 06:00,5", timezone="UTC").stays
    assert stay.arrival_s == at("2025-02-01T23:00Z")


def test_a_default_power_that_is_too_low_is_raised_and_said():
    file = read(f"{HEAD}a,1,{SPAN},5,\nb,2,{SPAN},30,\nc,3,{SPAN},30,6\n", default_max_power_kw=4)
    assert [stay.max_power_kw for stay in file.stays] == [4, 22, 6]
    for said in ("so it is 4 kW", "4 kW is too low", "does not fit the stay"):
        assert said in file.summary()


NAMES = st.sampled_from(["", "a", "a#2", "s1", "c1"])


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(NAMES, NAMES, st.integers(0, 4), st.integers(1, 4)), min_size=1))
def test_ids_are_unique_and_no_charger_holds_two_cars(rows):
    lines = (
        f"{name},{charger},2025-01-20T0{hour}:00Z,2025-01-20T0{hour + hours}:00Z,{kwh},7\n"
        for kwh, (name, charger, hour, hours) in enumerate(rows, 1)
    )
    stays = read(HEAD + "".join(lines)).stays
    assert len({stay.session_id for stay in stays} - {""}) == len(rows)
    free_s = {}
    for stay in stays:
        assert stay.charger_id and free_s.get(stay.charger_id, 0) <= stay.arrival_s
        free_s[stay.charger_id] = stay.departure_s
