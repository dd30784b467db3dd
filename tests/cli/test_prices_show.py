import pytest
from typer.testing import CliRunner

from app.cli.prices import cli
from app.files.tables.options import column_map
from app.model.errors import InputError


def test_show_prints_utc_and_prices_per_mwh(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("time;A;B\n01/02/2025 01:00;1;-0,07\n01/02/2025 01:15;2;0,29\n")
    flags = ["--timezone", "Europe/Oslo", "--column", "b", "--unit", "EUR/kWh"]
    result = CliRunner().invoke(cli, ["show", str(path), *flags, "--date-order", "dmy"])
    assert result.stdout == (
        "start,end,price_per_mwh\n"
        "2025-02-01T00:00:00Z,2025-02-01T00:15:00Z,-70.0\n"
        "2025-02-01T00:15:00Z,2025-02-01T00:30:00Z,290.0\n"
    )


def test_a_missing_file_is_an_input_error(tmp_path):
    with pytest.raises(InputError, match="cannot be opened"):
        CliRunner().invoke(cli, ["show", str(tmp_path / "none.csv")], catch_exceptions=False)


def test_map_takes_field_and_column():
    assert column_map(["arrival = In=Out"]) == {"arrival": "In=Out"}
    with pytest.raises(InputError, match="FIELD=COLUMN"):
        column_map(["arrival"])
