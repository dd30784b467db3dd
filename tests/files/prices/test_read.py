import io
import json
import zipfile
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.files.prices.read import read_prices
from app.model.errors import InputError


def read(content, **options):
    """(UTC start, minutes, price) of each interval."""
    data = content.encode() if isinstance(content, str) else content
    return [
        (
            f"{datetime.fromtimestamp(i.start_s, UTC):%m-%d %H:%M}",
            (i.end_s - i.start_s) / 60,
            i.price_per_mwh,
        )
        for i in read_prices(data, "f", **options).intervals
    ]


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name.replace("_", "."), text)
    return buffer.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def table(*times, header="start,price_per_mwh"):
    return "\n".join([header, *(f"{when},{i}" for i, when in enumerate(times, 1))]) + "\n"


CLEAN = "start,price_per_mwh\n2025-01-20T23:00Z,1234.5\n2025-01-21T00:00Z,-7.25\n"
TWO_HOURS = [("01-20 23:00", 60, 1234.5), ("01-21 00:00", 60, -7.25)]
OSLO = {"timezone": "Europe/Oslo"}
MIDNIGHT = datetime.fromisoformat("2025-01-21")

SAME = {
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "bom and cr": CLEAN.replace("\n", "\r").encode("utf-8-sig"),
    "tabs": CLEAN.replace(",", "\t"),
    "title, total, footnote": f"Report\nFrom,2025-01-01\n\n{CLEAN},\nTotal,9\nSource: us, them\n",
    "repeated rows": CLEAN + CLEAN,
    "cp1252": "Tid;Pris (øre/kWh)\n21.01.2025 00:00;123,45\n21.01.2025 01:00;-0,725".encode(
        "cp1252"
    ),
    "thousands": "Zeit;€/MWh\n21.01.25 00:00;1.234,50\n21.01.25 01:00;−7,25",
    "accounts": 'TIME,$/MWH\n1/21/2025 12:00 AM,"$1,234.50"\n1/21/2025 1:00 AM,(7.25)',
    "units row": "time,price\n,EUR/kWh\n21 Jan 2025 00:00,1.2345\n21 Jan 2025 01:00,-0.00725",
    "unit in cells": "time,price\n1737414000,123.45 ct/kWh\n1737417600,-0.725 ct/kWh",
    "unit in title": "Prices in €/MWh\ntime,spot\n2025/01/21 00:00,1234.5\n2025/01/21 01:00,-7.25",
    "zone in heading": "HourDK,HourUTC,EUR/MWh\n2025-01-21 05:00,2025-01-20 23:00,1234.5\n"
    "2025-01-21 06:00,2025-01-21 00:00,-7.25",
    "zone column": "time,tz,$/MWh\n2025-01-20 18:00,EST,1234.5\n2025-01-20 19:00,EST,-7.25",
    "ends only": "Interval End,$/MWh\n2025-01-21 01:00,1234.5\n2025-01-21 02:00,-7.25",
    "date, from, to": "Date,From,To,$/MWh\n2025-01-21,0:00,1:00,1234.5\n2025-01-21,1:00,2:00,-7.25",
    "clock range": "time,$/MWh\n2025-01-21 00:00-01:00,1234.5\n2025-01-21 01:00-02:00,-7.25",
    "hour ending": "Date,Hour Ending,$/MWh\n2025-01-21 0:00,1,1234.5\n2025-01-21 0:00,2,-7.25",
    "hour from 0": "Date,Hour,$/MWh\n20250121,0,1234.5\n20250121,1,-7.25",
    "serial days": "time,$/MWh\n45678,1234.5\n45678.0416666667,-7.25",
    "xlsx": workbook(
        [["Notes", "none"]],
        [["Time", "EUR/MWh"], [MIDNIGHT, 1234.5], [MIDNIGHT + timedelta(seconds=3599.998), -7.25]],
    ),
    "xlsx date and time": workbook(
        [
            ["Date", "Time", "EUR/MWh"],
            *([date(2025, 1, 21), time(h), p] for h, p in enumerate([1234.5, -7.25])),
        ]
    ),
    "zip": zipped(
        b_csv="start,price_per_mwh\n2025-01-21T00:00Z,-7.25",
        a_csv="start,price_per_mwh\n2025-01-20T23:00Z,1234.5",
    ),
    "own json": json.dumps(
        {
            "intervals": [
                {"start": "2025-01-20T23:00Z", "end": "2025-01-21T00:00Z", "price_per_mwh": 1234.5},
                {"start": "2025-01-21T00:00Z", "end": "2025-01-21T01:00Z", "price_per_mwh": -7.25},
            ]
        }
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_reads_as_the_clean_file(form):
    assert read(SAME[form], **OSLO) == TWO_HOURS


@pytest.mark.parametrize(
    ("content", "flag", "options", "first"),
    [
        (table("2025-01-20 01:00", "2025-01-20 02:00"), "--timezone", OSLO, ("01-20 00:00", 60, 1)),
        (CLEAN.replace("_per_mwh", ""), "--unit", {"unit": "p/kWh"}, ("01-20 23:00", 60, 12345)),
        (
            table("01/02/2025 00:00Z", "01/02/2025 01:00Z"),
            "--date-order",
            {"date_order": "mdy"},
            ("01-02 00:00", 60, 1),
        ),
        (
            "time;€/MWh\n2025-01-20T00:00Z;1.234\n2025-01-20T01:00Z;987",
            "--decimal",
            {"decimal": "comma"},
            ("01-20 00:00", 60, 1234),
        ),
        (
            "time,NP-15 LMP,SP-15 LMP,SP-15 (Loss)\n"
            "2025-01-20T00:00Z,1,2,3\n2025-01-20T01:00Z,4,5,6",
            "'NP-15 LMP', 'SP-15 LMP'; choose one with --column",
            {"column": "sp15"},
            ("01-20 00:00", 60, 2),
        ),
        (
            "2025-01-20T00:00Z,2025-01-20T00:30Z,0.25\n",
            "--unit",
            {"unit": "kWh"},
            ("01-20 00:00", 30, 250),
        ),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(content, flag, options, first):
    with pytest.raises(InputError, match=flag):
        read(content)
    assert read(content, **options)[0] == first


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("-7.25", "-7,25"), {}, "row 3: has more cells"),
        (CLEAN.replace("-7.25", "about 7"), {}, "row 3: 'about 7' is not a price"),
        (CLEAN.replace("-7.25", "1e999"), {}, "row 3: inf per MWh is beyond"),
        (CLEAN.replace("01-21", "02-30"), {}, "row 3: .* is not a date"),
        (CLEAN + "2025-01-21T00:00Z,8\n", {}, "row 4: overlaps row 3"),
        (CLEAN, {"unit": "kWh"}, "another unit"),
        (CLEAN, {"unit": "therm"}, "--unit"),
        (CLEAN, {"column": "NO1"}, "has no 'NO1'"),
        (CLEAN, {"timezone": "../x"}, "--timezone"),
        (CLEAN.replace("price_per_mwh", "Load (MWh)"), {}, "does not state the unit"),
        (table("2025-01-20T00:00Z"), {}, "add an end column"),
        ("time,note\n2025-01-20T00:00Z,a\n", {}, "no column of prices among"),
        (table("2025-01-20T00:00Z", "2025-01-20T07:00Z", "2025-01-20T22:00Z"), {}, "too uneven"),
        (table("2025-03-30 01:00", "2025-03-30 02:00"), OSLO, "row 3: the clocks skip"),
        (table("13/01/2025 00:00Z", "01/14/2025 00:00Z"), {}, "has the day first but"),
        (table("2025-01-20,3", "2025-01-20,4", header="date,hour,$/MWh"), OSLO, "from 0 or from 1"),
        (table("2000-01-01T00:00Z,2099-01-01T00:00Z", header="start,end,$/MWh"), {}, "3,660 days"),
        ("time,$/MWh,x\n2025-01-20T00:00Z,10,a\n2025-01-20T01:00Z,1", {}, "row 3: is cut short"),
        (
            zipped(a_csv=CLEAN, b_csv=CLEAN.replace("mwh", "kwh")),
            {},
            "tables with different columns",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 35 else "",
)
def test_a_fault_is_named(content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("minutes", "lengths"),
    [
        ([0, 60, 120, 135, 150], [60, 60, 15, 15, 15]),
        ([0, 15, 30, 45, 60, 120, 180], [15, 15, 15, 15, 60, 60, 60]),
        ([0, 5, 20, 25, 55, 85, 90], [5] * 7),
        ([0, 120, 180, 240], [60] * 4),
    ],
)
def test_a_change_of_resolution_is_told_from_a_gap(minutes, lengths):
    times = [f"2025-01-20T{m // 60:02}:{m % 60:02}Z" for m in minutes]
    assert [length for _, length, _ in read(table(*times))] == lengths


def test_a_missing_price_is_a_gap():
    content = table(*(f"2025-01-20T0{hour}:00Z" for hour in range(3))).replace(",2\n", ",n/e\n")
    assert read(content) == [("01-20 00:00", 60, 1), ("01-20 02:00", 60, 3)]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    change=st.sampled_from(
        [
            ("Europe/Oslo", "2025-03-30T01:00Z"),
            ("Europe/Oslo", "2025-10-26T01:00Z"),
            ("America/New_York", "2025-11-02T06:00Z"),
            ("Australia/Adelaide", "2025-04-05T16:30Z"),
        ]
    ),
    step_s=st.sampled_from([300, 900, 1800, 3600]),
    header=st.sampled_from(["start", "end", "start,end"]),
    backwards=st.booleans(),
)
def test_local_times_round_trip_through_a_change_of_the_clocks(change, step_s, header, backwards):
    zone, at = change
    first_s = int(datetime.fromisoformat(at).timestamp()) - 3 * 3600
    truth = [(s, s + step_s, s % 977) for s in range(first_s, first_s + 6 * 3600, step_s)]
    lines = []
    for start_s, end_s, price in truth[:: -1 if backwards else 1]:
        stamps = ({"start": start_s, "end": end_s}[name] for name in header.split(","))
        local = (f"{datetime.fromtimestamp(s, ZoneInfo(zone)):%Y-%m-%d %H:%M}" for s in stamps)
        lines.append(",".join([*local, str(price)]))
    data = "\n".join([f"{header},price_per_mwh", *lines]).encode()
    found = read_prices(data, "f", timezone=zone).intervals
    assert [(i.start_s, i.end_s, i.price_per_mwh) for i in found] == truth


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.sampled_from(list(SAME.values())),
    st.integers(0, 6000),
    st.integers(0, 9),
    st.binary(max_size=4),
)
def test_damage_raises_nothing_but_input_errors(content, at, cut, junk):
    data = content.encode() if isinstance(content, str) else content
    at %= len(data)
    try:
        found = read_prices(data[:at] + junk + data[at + cut :], "f", **OSLO).intervals
    except InputError:
        return
    edges = [edge for i in found for edge in (i.start_s, i.end_s)]
    assert edges and edges == sorted(edges)


@pytest.mark.parametrize("columns", ["energy_kwh", "energy_kwh,max_power_kw"])
def test_a_file_of_sessions_is_not_taken_for_prices(columns):
    figures = ",".join("7" for _ in columns.split(","))
    rows = [f"s{n},2026-05-04T0{n}:00Z,2026-05-04T0{n + 1}:00Z,{figures}" for n in range(3)]
    text = "\n".join([f"session_id,arrival,departure,{columns}", *rows])
    with pytest.raises(InputError, match="seems to hold charging sessions"):
        read_prices(text.encode(), "export.csv")
