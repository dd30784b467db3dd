"""The flags of every command that reads a price or session file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from app.files.limits import read_file
from app.files.prices.read import read_prices
from app.files.sessions.columns import FIELDS
from app.files.sessions.read import DEFAULT_MAX_POWER_KW
from app.files.tables.names import quoted
from app.files.tables.options import DateOrder, DecimalMark
from app.model.errors import InputError
from app.model.prices import PriceInterval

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
