"""The flags of every command that reads a price or session file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from app.files.limits import read_file
from app.files.prices.mapping import FIELDS as PRICE_FIELDS
from app.files.prices.read import PriceFile, read_prices
from app.files.sessions.columns import FIELDS
from app.files.sessions.read import DEFAULT_MAX_POWER_KW
from app.files.tables.options import DateOrder, DecimalMark, column_map

TimezoneOption = Annotated[
    str | None,
    typer.Option(
        "--timezone", metavar="ZONE", help="A zone such as Europe/Oslo, if the file gives none."
    ),
]
DateOrderOption = Annotated[
    DateOrder | None,
    typer.Option("--date-order", help="The order of day, month and year, if it is ambiguous."),
]
DecimalOption = Annotated[
    DecimalMark | None,
    typer.Option("--decimal", help="The decimal mark, if it is ambiguous."),
]
ColumnOption = Annotated[
    str | None,
    typer.Option(
        "--column", metavar="NAME", help="Which price column, area, node or sequence to read."
    ),
]
UnitOption = Annotated[
    str | None,
    typer.Option(
        "--unit", metavar="UNIT", help="Such as EUR/MWh or ct/kWh, if the file gives no unit."
    ),
]
MapOption = Annotated[
    list[str] | None,
    typer.Option(
        "--map",
        metavar="FIELD=COLUMN",
        help=f"Name a column; repeat as needed. Session fields: {', '.join(FIELDS)}. "
        f"Price fields: {', '.join(PRICE_FIELDS)}.",
    ),
]
MaxPowerOption = Annotated[
    float | None,
    typer.Option(
        "--max-power-kw",
        metavar="KW",
        help=f"The maximum power of sessions that give none; {DEFAULT_MAX_POWER_KW} by default.",
    ),
]

FileArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="CSV, xlsx, JSON, XML or zip; - for standard input.")
]


@dataclass(frozen=True)
class PriceReading:
    """The user's options for reading a price file."""

    timezone: str | None = None
    column: str | None = None
    unit: str | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    mapping: list[str] | None = None

    def price_file(self, path: Path) -> PriceFile:
        return read_prices(
            read_file(path),
            "standard input" if str(path) == "-" else str(path),
            timezone=self.timezone,
            column=self.column,
            unit=self.unit,
            date_order=self.date_order,
            decimal=self.decimal,
            mapping=self.price_columns(),
        )

    def price_columns(self) -> dict[str, str]:
        return column_map(self.mapping)
