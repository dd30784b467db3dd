"""`driftcharge prices`, and the flags of every command that reads a price or session file."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from app.cli.remote import DEFAULT_URL, KeyOption, SiteOption, UrlOption, connect
from app.files.export import csv_lines
from app.files.limits import read_file
from app.files.names import quoted
from app.files.options import DateOrder, DecimalMark
from app.files.prices import read_prices
from app.files.session_columns import FIELDS
from app.files.sessions import DEFAULT_MAX_POWER_KW
from app.model.errors import InputError
from app.model.prices import PriceInterval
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

FileArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="CSV, xlsx, JSON, XML or zip; - for standard input.")
]
RETRY_PAUSES_S = (1, 3, 9, 17)

cli = typer.Typer(no_args_is_help=True)


@dataclass(frozen=True)
class PriceReading:
    """How to settle what a price file leaves open."""

    timezone: str | None = None
    column: str | None = None
    unit: str | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None

    def prices(self, path: Path) -> list[PriceInterval]:
        return read_prices(
            read_file(path),
            "standard input" if str(path) == "-" else str(path),
            timezone=self.timezone,
            column=self.column,
            unit=self.unit,
            date_order=self.date_order,
            decimal=self.decimal,
        )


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
    file: FileArgument,
    timezone: TimezoneOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
) -> None:
    """Print a price file as it is read: CSV, per MWh, in UTC."""
    intervals = PriceReading(timezone, column, unit, date_order, decimal).prices(file)
    rows = ((to_datetime(i.start_s), to_datetime(i.end_s), i.price_per_mwh) for i in intervals)
    sys.stdout.writelines(csv_lines(("start", "end", "price_per_mwh"), rows))


@cli.command()
def push(
    file: FileArgument,
    forecast: Annotated[
        bool, typer.Option("--forecast", help="Post a forecast, which true prices outrank.")
    ] = False,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    site: SiteOption = "default",
    timezone: TimezoneOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
) -> None:
    """Send a price file to a running service, whole or not at all. Silent unless it fails.

    Local times are in the site's zone, unless the file or --timezone gives another.
    """
    with connect(url, key, site) as client:
        timezone = timezone or client.retrying(RETRY_PAUSES_S, "GET", "/site")["timezone"]
        rows = [
            {
                "start": to_datetime(interval.start_s).isoformat(),
                "end": to_datetime(interval.end_s).isoformat(),
                "price_per_mwh": interval.price_per_mwh,
            }
            for interval in PriceReading(timezone, column, unit, date_order, decimal).prices(file)
        ]
        path = "/forecasts/prices" if forecast else "/prices"
        client.retrying(RETRY_PAUSES_S, "POST", path, {"intervals": rows})
