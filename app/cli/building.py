"""`driftcharge building`."""

import sys
from typing import Annotated

import typer

from app.cli.options import reading as flags
from app.files.building import FIELDS, read_building
from app.files.export import csv_lines
from app.files.limits import read_file
from app.files.tables.options import column_map
from app.model.slots import iso

cli = typer.Typer(no_args_is_help=True)


@cli.callback()
def building() -> None:
    """Work with files of a building's load and solar output."""


@cli.command()
def show(
    file: flags.FileArgument,
    timezone: flags.TimezoneOption = None,
    unit: Annotated[
        str | None,
        typer.Option("--unit", metavar="UNIT", help="Such as kW or kWh, where the file has none."),
    ] = None,
    date_order: flags.DateOrderOption = None,
    decimal: flags.DecimalOption = None,
    mapping: Annotated[
        list[str] | None,
        typer.Option(
            "--map",
            metavar="FIELD=COLUMN",
            help=f"Name a column; repeat as needed. The fields: {', '.join(FIELDS)}.",
        ),
    ] = None,
) -> None:
    """Print a building's file as it is read: CSV, in kW and UTC, which --building takes."""
    read = read_building(
        read_file(file),
        "standard input" if str(file) == "-" else str(file),
        timezone=timezone,
        date_order=date_order,
        decimal=decimal,
        unit=unit,
        mapping=column_map(mapping),
    )
    print(*read.notes, sep="\n  ", file=sys.stderr)
    rows = ((iso(i.start_s), iso(i.end_s), i.load_kw, i.solar_kw) for i in read.intervals)
    sys.stdout.writelines(csv_lines(("start", "end", "load_kw", "solar_kw"), rows))
