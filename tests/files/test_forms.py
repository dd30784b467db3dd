"""Forms of real files, with made-up rows: zones, outlets, labelled lists and utilities' loads."""

import io
import json
import os
import subprocess
import sys

import openpyxl
import pytest
from typer.testing import CliRunner

from app.cli.main import cli
from app.files.building import read_building
from app.files.drivers import read_drivers
from app.files.prices.read import read_prices
from app.files.sessions.read import read_sessions
from app.files.timetable import read_timetable
from app.model.errors import InputError
from app.model.site.settings import Site
from app.model.slots import iso

NOON, ONE = "2026-07-14T12:00:00Z", "2026-07-14T13:00:00Z"
NOON_S = 1_784_030_400
STAY = "2026-07-14T08:00Z,2026-07-14T10:00Z,5"


def prices(text, **options):
    file = read_prices(text.encode(), "f", **options)
    return [(iso(i.start_s)[11:16], i.price_per_mwh) for i in file.intervals]


def chargers(header, *cells):
    text = f"{header},Start,End,kWh\n" + "".join(f"{row},{STAY}\n" for row in cells)
    return [stay.charger_id for stay in read_sessions(text.encode(), "f").stays]


def loads(text, **options):
    file = read_building(text.encode(), "f", timezone="America/New_York", **options)
    return [(iso(i.start_s)[11:16], (i.end_s - i.start_s) / 60, i.load_kw) for i in file.intervals]


@pytest.mark.parametrize(
    ("title", "start"),
    [
        ("All Hours-Ending are Eastern Standard Time (EST)", "17:00"),
        ("Prices (PST)", "20:00"),
        ("Timestamps in Central Prevailing Time", "17:00"),
        ("Time zone: (UTC-05:00) Eastern Time (US & Canada)", "16:00"),
        ("Times are EST/EDT", "16:00"),
        ("Australian Eastern Standard Time", "02:00"),
        ("Report generated: 07/13/2026 13:07:54 (EST)", "03:00"),
        ("Mountain View, Pacific Gas", "03:00"),
    ],
)
def test_a_zone_in_the_title_beats_the_given_one_and_says_so(title, start):
    text = f'"{title}"\nstart,end,USD/MWh\n2026-07-14 12:00,2026-07-14 13:00,5\n'
    assert prices(text, timezone="Asia/Tokyo") == [(start, 5)]
    notes = read_prices(text.encode(), "f", timezone="Asia/Tokyo").notes
    assert any("Asia/Tokyo, is not used" in note for note in notes) == (start != "03:00")


def iso_new_england(day, hours):
    head = "H,Date,Hour Ending,Location ID,Locational Marginal Price\nH,Date,HE,String,Number\n"
    rows = "".join(f"D,{day},{hour},4001,{n}\n" for n, hour in enumerate(hours))
    return prices(f"C,Report\n{head}{rows}T,{len(hours)} lines\n")


def test_a_row_of_types_and_the_days_when_the_clocks_change():
    autumn = iso_new_england("11/02/2025", ["01", "02", "02X", *range(3, 25)])
    assert autumn == [(f"{(4 + n) % 24:02}:00", n) for n in range(25)]
    for hours in ([1, 2, *range(4, 25)], [1, *range(3, 25)]):
        spring = iso_new_england("03/09/2025", hours)
        assert spring == [(f"{(5 + n) % 24:02}:00", n) for n in range(23)]


def test_formats_that_fix_their_zone():
    text = "Date,Hour,HOEP,OR 30 Min\n2024-07-16,1,18,1\n2024-07-16,24,19,1\n"
    assert prices(text, timezone="America/Toronto") == [("05:00", 18), ("04:00", 19)]
    times = {"StartDateTime": NOON[:-1], "EndDateTime": ONE[:-1], "CommitEndDateTime": ONE[:-1]}
    data = json.dumps({"Data": [{"DeviceId": "Z1", "Energy": 4, **times}]}).encode()
    file = read_sessions(data, "f", timezone="Europe/Oslo")
    assert file.stays[0].arrival_s == NOON_S
    assert "fixes UTC, so the given timezone, Europe/Oslo, is not used" in file.summary()


def test_unix_times_beat_the_local_ones_beside_them():
    rows = f"{NOON_S};14.07.2026 15:00;1,5\n{NOON_S + 900};14.07.2026 15:15;2\n"
    text = f"Aeg (UTC);Kuupäev;EUR/MWh\n{rows}"
    assert prices(text) == [("12:00", 1.5), ("12:15", 2)]


def test_xml_records_as_children_or_as_attributes():
    row = (
        "<P><Data>20250318</Data><Mercato>MGP</Mercato><Ora>{}</Ora><PUN>8,5</PUN><SUD>7</SUD></P>"
    )
    schema = '<schema><element name="Data"/><element name="Ora"/></schema>'
    text = f"<Set>{schema}{row.format(1)}{row.format(24)}</Set>"
    assert prices(text) == [("23:00", 8.5), ("22:00", 8.5)]
    assert prices(text, column="SUD") == [("23:00", 7), ("22:00", 7)]
    text = f'<a unit="EUR/MWh"><price time="{NOON}">3</price><price time="{ONE}">4</price></a>'
    assert prices(text) == [("12:00", 3), ("13:00", 4)]


def points(price):
    return [{"time": time, "price": price} for time in (NOON, ONE)]


@pytest.mark.parametrize(
    "document",
    [
        {"north": points(1), "south": points(2)},
        {"prices": points(1), "south": points(2)},
        {"areas": {"north": {"prices": points(1)}, "south": {"prices": points(2)}}},
        {"a": {"label": "North", "data": points(1)}, "b": {"label": "South", "data": points(2)}},
        [{"meta": {"of": n}, "values": points(p)} for n, p in (("North", 1), ("South", 2))],
        [
            {"id": "7", "about": {"title": name, "last-update": NOON, "values": points(price)}}
            for name, price in (("North", 1), ("South", 2))
        ],
        {
            "time": [NOON, ONE],
            "series": [{"name": "North", "data": [1, 1]}, {"name": "South", "data": [2, 2]}],
        },
    ],
)
def test_column_picks_a_json_list_by_its_label(document):
    found = prices(json.dumps(document), column="south", unit="EUR/MWh")
    assert found == [("12:00", 2), ("13:00", 2)]


@pytest.mark.parametrize(
    ("title", "heading", "cell"),
    [
        ("", "Price (yen/kWh)", "12.5"),
        ("", "Price (¥/kWh)", "12.5"),
        ("", "エリアプライス東京(円/kWh)", "12.5"),
        ("", "Price per kWh", "¥12.5"),
        ("", "Price per kWh,Currency", "12.5,JPY"),
        ("Prices in won\n", "Price per kWh", "12.5"),
    ],
)
def test_a_small_currency_is_not_taken_for_cents(title, heading, cell):
    assert prices(f"{title}start,end,{heading}\n{NOON},{ONE},{cell}\n") == [("12:00", 12_500)]


def test_chargers_and_their_outlets():
    for name in ("ID borne", "N° de borne", "Nom de la borne", "id_pdc", "Ladepunkt-ID"):
        assert chargers(name, "A", "B") == ["A", "B"]
    assert chargers("ID borne,N° de prise", "A,1", "A,2") == ["A/1", "A/2"]
    assert chargers("Station Name,EVSE ID,Port", "Elm,,2", "Oak,705,2") == ["Elm/2", "705/2"]
    assert chargers("evse_id,charge_box_id", "1,A", "2,A") == ["A/1", "A/2"]
    assert chargers("station_id,evse_id,connector_id", "A,1,1", "A,2,1") == ["A/1", "A/2"]
    assert chargers("charge_box_id,evse_id", "A,X*E1", "A,X*E2") == ["A/X*E1", "A/X*E2"]
    assert chargers("evse_id", "1", "2") == ["1", "2"]


@pytest.mark.parametrize("length", ["2.0", "02:00:00"])
def test_connected_time_may_be_a_length(length):
    assert chargers("Charger,ConnectedTime", f"A,{length}") == ["A"]


@pytest.mark.parametrize(
    "text",
    [
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST\n"
        "Electric usage,2026-07-14,08:00,08:14,1,kWh,$1\n"
        "Electric usage,2026-07-14,08:15,08:29,2,kWh,$1\n",
        "DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh)\n"
        "2026-07-14,08:00:00,08:14:59,1.5,0.5\n2026-07-14,08:15:00,08:29:59,2,0\n",
        "Energy consumption time period,Usage(Real energy in kilowatt-hours)\n"
        "2026-07-14 08:00:00 to 2026-07-14 08:15:00,1\n\nData for period starting: 08:15\n"
        "Energy consumption time period,Usage(Real energy in kilowatt-hours)\n"
        "2026-07-14 08:15:00 to 2026-07-14 08:30:00,2\n",
        "Date,Energy Consumption time Period Start,Energy Consumption time Period End,Delivered,"
        "Received\n07/14/2026,07/14/2026 08:00AM,07/14/2026 08:15AM,2,1\n"
        "07/14/2026,07/14/2026 08:15AM,07/14/2026 08:30AM,2,0\n",
        "Reading Start,7/14/2026 00:00\nUOM,kWh\n"
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net\n"
        "07,7/14/2026,8:00 AM,15,1.5,0.5,1\n07,7/14/2026,8:15 AM,15,2,,2\n",
    ],
)
def test_utilities_tables_of_usage(text):
    assert loads(text) == [("12:00", 15, 4), ("12:15", 15, 8)]


def green_button(*kinds):
    """Each kind is a flow, a unit, a power of ten, a length in seconds and a value."""
    types = blocks = ""
    for n, (flow, uom, power, length_s, value) in enumerate(kinds):
        types += (
            f'<entry><link rel="self" href="T/{n}"/><content><ReadingType><uom>{uom}</uom>'
            f"<flowDirection>{flow}</flowDirection><powerOfTenMultiplier>{power}"
            "</powerOfTenMultiplier></ReadingType></content></entry>"
            f'<entry><link rel="related" href="T/{n}"/><link rel="related" href="B/{n}"/>'
            "<content><MeterReading/></content></entry>"
        )
        blocks += (
            f'<entry><link rel="up" href="B/{n}"/><content><IntervalBlock><IntervalReading>'
            f"<timePeriod><duration>{length_s}</duration><start>{NOON_S}</start></timePeriod>"
            f"<value>{value}</value></IntervalReading></IntervalBlock></content></entry>"
        )
    return f'<feed xmlns="http://www.w3.org/2005/Atom">{types}{blocks}</feed>'


def test_green_button_takes_import_less_export_and_leaves_out_gas_and_daily_sums():
    taken, sent = (1, 72, -3, 900, 1_500_000), (19, 72, 0, 900, 500)
    gas, daily = (1, 169, 0, 900, 7), (1, 72, 3, 86_400, 90)
    assert loads(green_button(gas, sent, taken, daily)) == [("12:00", 15, 4)]
    with pytest.raises(InputError, match="no intervals of electricity"):
        loads(green_button(gas))
    with pytest.raises(InputError, match="one meter at a time"):
        loads(green_button(taken, (1, 72, 0, 900, 1)))
    with pytest.raises(InputError, match="is in 'therms', not in kW or kWh"):
        loads(f"start,end,usage,units\n{NOON},{ONE},1,therms\n")


def test_building_show_prints_a_file_that_reads_the_same(tmp_path):
    path = tmp_path / "b.csv"
    path.write_text(f"start,end,Main,Roof\n{NOON},{ONE},4,1\n")
    flags = ["--map", "load=Main", "--map", "solar=Roof", "--unit", "kWh"]
    shown = CliRunner().invoke(cli, ["building", "show", str(path), *flags])
    assert "load from 'Main', in kWh; solar from 'Roof'" in shown.stderr
    [interval] = read_building(shown.stdout.encode(), "f").intervals
    assert (interval.start_s, interval.load_kw, interval.solar_kw) == (NOON_S, 4, 1)


def test_a_list_may_have_a_title_and_a_total_or_be_a_sheet_without_times():
    expected = [("max", {"name": "A"})]
    assert read_drivers(b"sep=;\nOur list, 2026\nDriver ID;Name\nmax;A\nTotal;1\n", "f") == expected
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["Our list"], ["driver_id", "name"], ["max", "A"]):
        book.active.append(row)
    book.save(saved)
    assert read_drivers(saved.getvalue(), "f") == expected


def test_a_timetable_takes_dates_as_a_spreadsheet_saves_them():
    def arrival_s(text):
        rows = f"booking_id,charger_id,arrival,departure,energy_kwh\nb,c,{text},{ONE},5\n"
        return read_timetable(rows.encode(), "f", Site(timezone="UTC"), NOON_S)[0].arrival_s

    for text in ("14.07.2026 12:00", "7/14/2026 12:00 PM", "2026/07/14 12:00"):
        assert arrival_s(text) == NOON_S
    with pytest.raises(InputError, match="row 2, arrival: could have the day or the month first"):
        arrival_s("7/12/2026 12:00")


def test_accents_pass_under_an_ascii_locale():
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(
        [sys.executable, "-m", "app", "sessions", "show", "-", "--map", "charger_id=Été"],
        input=f"Été,Start,End,kWh\nHôtel,{STAY}\n".encode(),
        env=os.environ | locale,
        capture_output=True,
        check=False,
    )
    assert ",Hôtel," in done.stdout.decode(), done.stderr
