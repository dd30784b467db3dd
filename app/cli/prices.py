"""`driftcharge prices`."""

import sys
from typing import Annotated

import typer

from app.cli.options.reading import (
    ColumnOption,
    DateOrderOption,
    DecimalOption,
    FileArgument,
    MapOption,
    PriceReading,
    TimezoneOption,
    UnitOption,
)
from app.cli.options.remote import DEFAULT_URL, KeyOption, SiteOption, UrlOption, connect
from app.files.export import csv_lines
from app.model.slots import to_datetime

RETRY_PAUSES_S = (1, 3, 9, 17)

cli = typer.Typer(no_args_is_help=True)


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
    mapping: MapOption = None,
) -> None:
    """Print a price file as it is read: CSV, per MWh, in UTC."""
    read = PriceReading(timezone, column, unit, date_order, decimal, mapping).price_file(file)
    print(*read.notes, sep="\n  ", file=sys.stderr)
    intervals = read.intervals
    rows = ((to_datetime(i.start_s), to_datetime(i.end_s), i.price_per_mwh) for i in intervals)
    sys.stdout.writelines(csv_lines(("start", "end", "price_per_mwh"), rows))


@cli.command()
def push(
    file: FileArgument,
    forecast: Annotated[
        bool, typer.Option("--forecast", help="Post a forecast, which actual prices replace.")
    ] = False,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    site: SiteOption = "default",
    timezone: TimezoneOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    mapping: MapOption = None,
) -> None:
    """Send a price file to a running service, completely or not at all. Prints only errors.

    Local times are in the site's zone, unless the file or --timezone gives another.
    """
    with connect(url, key, site) as client:
        timezone = timezone or client.retrying(RETRY_PAUSES_S, "GET", "/site")["timezone"]
        reading = PriceReading(timezone, column, unit, date_order, decimal, mapping)
        rows = [
            {
                "start": to_datetime(interval.start_s).isoformat(),
                "end": to_datetime(interval.end_s).isoformat(),
                "price_per_mwh": interval.price_per_mwh,
            }
            for interval in reading.price_file(file).intervals
        ]
        path = "/forecasts/prices" if forecast else "/prices"
        client.retrying(RETRY_PAUSES_S, "POST", path, {"intervals": rows})
