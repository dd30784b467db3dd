"""`driftcharge prices`, and the flags of every command that reads a price or session file."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from app.files.export import csv_lines
from app.files.limits import read_file
from app.files.names import quoted
from app.files.options import DateOrder, DecimalMark
from app.files.prices import read_prices
from app.files.session_columns import FIELDS
from app.files.sessions import DEFAULT_MAX_POWER_KW
from app.model.errors import InputError
from app.model.slots import to_datetime

TimezoneOption = Annotated[
    str | None,
    typer.Option(
        "--timezone", metavar="ZONE", help="IANA zone of times for which the file gives none."
    ),
]
DateOrderOption = Annotated[
    DateOrder | None,
    typer.Option("--date-order", help="Day or month first, where the dates do not tell."),
]
DecimalOption = Annotated[
    DecimalMark | None,
    typer.Option("--decimal", help="The decimal mark, where the numbers do not tell."),
]
ColumnOption = Annotated[
    str | None,
    typer.Option(
        "--column", metavar="NAME", help="The price column, area, node or sequence, among several."
    ),
]
UnitOption = Annotated[
    str | None,
    typer.Option(
        "--unit", metavar="UNIT", help="Such as EUR/MWh or ct/kWh, where the file does not say."
    ),
]
MapOption = Annotated[
    list[str] | None,
    typer.Option(
        "--map",
        metavar="FIELD=COLUMN",
        help=f"A column of the session file; repeat as needed. Fields: {', '.join(FIELDS)}.",
    ),
]
MaxPowerOption = Annotated[
    float | None,
    typer.Option(
        "--max-power-kw",
        metavar="KW",
        help=f"For sessions that give no maximum power; {DEFAULT_MAX_POWER_KW} by default.",
    ),
]

cli = typer.Typer(no_args_is_help=True)


def column_map(pairs: list[str] | None) -> dict[str, str]:
    """The values of `--map`, as `read_sessions` takes them."""
    columns = {}
    for pair in pairs or []:
        field, _, name = pair.partition("=")
        if not name.strip():
            raise InputError("--map", f"{quoted(pair)} is not FIELD=COLUMN, such as arrival=Start")
        columns[field.strip()] = name.strip()
    return columns


@cli.callback()
def prices() -> None:
    """Work with price files."""


@cli.command()
def show(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, xlsx, JSON, XML or zip.")],
    timezone: TimezoneOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
) -> None:
    """Print a price file as it is read: CSV, per MWh, in UTC."""
    intervals = read_prices(
        read_file(file),
        str(file),
        timezone=timezone,
        column=column,
        unit=unit,
        date_order=date_order,
        decimal=decimal,
    )
    rows = ((to_datetime(i.start_s), to_datetime(i.end_s), i.price_per_mwh) for i in intervals)
    sys.stdout.writelines(csv_lines(("start", "end", "price_per_mwh"), rows))
