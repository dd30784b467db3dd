"""Exports as charging networks write them, with made-up sessions."""

import pytest
from typer.testing import CliRunner

from app.cli.main import cli
from app.model.errors import InputError
from tests.files.sessions.test_read import at, read

EIGHT, TEN = at("2025-06-02T08:00Z"), at("2025-06-02T10:00Z")


def only(text, **options):
    [stay] = read(text, timezone="Asia/Tokyo", **options).stays
    return stay.arrival_s, stay.departure_s, stay.energy_kwh


def days(*written):
    return "Start,End,kWh\n" + "".join(f"2023-{d} 08:00Z,2023-{d} 10:00Z,5\n" for d in written)


def test_swapped_days_and_months_are_put_right():
    text = days("09-29", "09-30", "01-10", "02-10", "05-10", "12-10", "10-13", "10-14")
    right = days("09-29", "09-30", "10-01", "10-02", "10-05", "10-12", "10-13", "10-14")
    arrivals = [stay.arrival_s for stay in read(right).stays]
    assert arrivals[2] == at("2023-10-01T08:00Z")
    assert [stay.arrival_s for stay in read(text).stays] == arrivals
    assert read(text, date_order="ymd").stays[0].arrival_s == at("2023-01-10T08:00Z")


def test_a_doubt_about_swapped_dates_names_the_flag():
    with pytest.raises(InputError, match="--date-order ydm"):
        read(days("02-10", "03-10", "10-13", "10-14"))


def test_a_zone_inside_a_heading_outranks_the_flag():
    text = "UTCTransactionStart,UTCTransactionStop,kWh\n2025-06-02 08:00,2025-06-02 10:00,5\n"
    columns = {"arrival": "UTCTransactionStart", "departure": "UTCTransactionStop"}
    assert only(text, columns=columns) == (EIGHT, TEN, 5)


def test_javascript_dates():
    written = "Mon Jun 02 2025 {}:00:00 GMT+0200 (Central European Summer Time)"
    assert only(f"Start,End,kWh\n{written.format(10)},{written.format(12)},5\n") == (EIGHT, TEN, 5)


def test_energy_as_two_meter_values():
    head = "Start,End,Meter start (Wh),Meter stop (Wh)\n"
    assert only(head + "2025-06-02T08:00Z,2025-06-02T10:00Z,1000,6500\n") == (EIGHT, TEN, 5.5)


def test_show_prints_each_session(tmp_path):
    path = tmp_path / "sessions.csv"
    path.write_text("Wallbox,Start,End,kWh\nYard,2025-06-02T10:00+02:00,2025-06-02T10:00Z,5\n")
    shown = CliRunner().invoke(cli, ["sessions", "show", str(path)]).stdout
    assert shown.splitlines()[1].endswith(",Yard,2025-06-02T08:00:00Z,2025-06-02T10:00:00Z,5.0")
