"""Tables and replies of many shapes, with made-up prices."""

import json

import pytest

from app.files.prices.read import read_prices
from app.model.errors import InputError
from tests.files.prices.test_read import read

TEN, ELEVEN = "2025-06-02T10:00:00Z", "2025-06-02T11:00:00Z"
TWO_HOURS = [("06-02 10:00", 60, 40), ("06-02 11:00", 60, 55)]
NYISO = "Time Stamp,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)\n"
MWH = {"unit": "EUR/MWh"}


def test_nyiso_stamps_the_end_in_real_time_and_the_start_day_ahead():
    real_time = NYISO + "06/02/2025 06:05:00,WEST,1,40,2\n06/02/2025 06:10:00,WEST,1,55,2\n"
    assert read(real_time) == [("06-02 10:00", 5, 40), ("06-02 10:05", 5, 55)]
    assert read(NYISO + "06/02/2025 06:00,WEST,1,40,2\n06/02/2025 07:00,WEST,1,55,2\n") == TWO_HOURS


@pytest.mark.parametrize("heading", ["UTCTime", "DatetimeUTC", "utc_timestamp"])
def test_a_zone_inside_a_heading_outranks_the_flag(heading):
    text = f"{heading},price_per_mwh\n2025-06-02 10:00,40\n2025-06-02 11:00,55\n"
    assert read(text, timezone="Asia/Tokyo") == TWO_HOURS


def test_a_price_that_may_be_cents_needs_the_unit():
    text = f"start,price per kWh\n{TEN},24\n{ELEVEN},31\n"
    with pytest.raises(InputError, match="may be cents; give --unit"):
        read(text)
    assert [price for *_, price in read(text, unit="ct/kWh")] == [240, 310]


@pytest.mark.parametrize(
    "reply",
    [
        {"unix_seconds": [1748858400, 1748862000], "price": [40, 55]},
        {"a": {"b": [{"hours": [{"start": TEN, "price": 40}, {"start": ELEVEN, "price": 55}]}]}},
        {"today": [{"start": TEN, "price": 40}], "tomorrow": [{"start": ELEVEN, "price": 55}]},
        {"zones": [{"id": 1}], "x": [{"start": TEN, "price": 40}, {"start": ELEVEN, "price": 55}]},
        {TEN: 40, ELEVEN: 55},
        [[TEN, 40], [ELEVEN, 55]],
    ],
)
def test_json_of_any_nesting_is_one_table(reply):
    assert read(json.dumps(reply), **MWH) == TWO_HOURS


def test_any_column_of_labels_tells_series_apart():
    text = f"start,Hub,price_per_mwh\n{TEN},N,1\n{TEN},S,40\n{ELEVEN},N,2\n{ELEVEN},S,55\n"
    with pytest.raises(InputError, match="'N', 'S'; choose one with --column"):
        read(text)
    assert read(text, column="S") == TWO_HOURS


def test_a_25th_hour_is_on_the_day_that_has_one():
    rows = "".join(f"2025-10-26,{hour},{hour}\n" for hour in range(1, 26))
    found = read("Date,Hour,price_per_mwh\n" + rows, timezone="Europe/Rome")
    assert (found[0], found[-1]) == (("10-25 22:00", 60, 1), ("10-26 22:00", 60, 25))
    with pytest.raises(InputError, match="has no such hour"):
        read("Date,Hour,price_per_mwh\n" + rows, timezone="Asia/Tokyo")


def test_numbered_periods_fill_their_day():
    rows = "".join(f"2025-06-02,{n},{n}\n" for n in range(1, 49))
    found = read("Date,Period,price_per_mwh\n" + rows, timezone="Europe/London")
    assert (found[0], found[-1]) == (("06-01 23:00", 30, 1), ("06-02 22:30", 30, 48))


def test_hours_across_the_columns():
    head = ",".join(f"H{hour}" for hour in range(1, 25))
    text = f"Date,{head},Mean\n2025-06-02,{','.join(map(str, range(24)))},11.5\n"
    assert read(text, timezone="UTC", **MWH) == [(f"06-02 {h:02}:00", 60, h) for h in range(24)]


def test_one_instant_in_two_columns():
    text = "HourUTC,HourDK,price_per_mwh\n2025-06-02T10:00,2025-06-02T12:00,40\n"
    assert read(text + "2025-06-02T11:00,2025-06-02T13:00,55\n") == TWO_HOURS


def test_map_names_the_price_and_says_that_a_time_is_the_end():
    text = f"when,a,b\n{ELEVEN},1,40\n2025-06-02T12:00Z,2,55\n"
    assert read(text, mapping={"end": "when", "price": "b"}, **MWH) == TWO_HOURS
    with pytest.raises(InputError, match="'c' matches no column"):
        read(text, mapping={"price": "c"})


def test_the_notes_say_how_it_was_read_and_what_looks_wrong():
    text = "start,Price EUR/MWh,remark\n2025-06-02 12:00,0.04,x\n2025-06-02 13:00,0.05,x\n"
    file = read_prices(text.encode(), "f", timezone="Europe/Oslo")
    assert file.currency == "EUR"
    assert file.notes[1:] == [
        "Each interval's start is from 'start', in Europe/Oslo.",
        "Other columns: 'remark'.",
        "Check the unit: a typical price comes to 0.045 per MWh.",
    ]


def test_an_open_ended_valid_to():
    def rate(start, end, pence):
        return {"valid_from": start, "valid_to": end, "value_inc_vat": pence}

    found = read(json.dumps({"results": [rate(ELEVEN, None, 5.5), rate(TEN, ELEVEN, 4)]}))
    assert [(start, price) for start, _, price in found] == [
        ("06-02 10:00", 40),
        ("06-02 11:00", 55),
    ]
