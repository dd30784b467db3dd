"""The options that every reader takes, for what a file may leave ambiguous."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Literal, get_args

from app.files.tables.names import quoted
from app.files.tables.zones import given_zone
from app.model.errors import InputError

DateOrder = Literal["dmy", "mdy", "ymd", "ydm"]
DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True)
class Options:
    zone: tzinfo | None
    date_order: str | None
    decimal: str | None


def checked(timezone: str | None, date_order: str | None, decimal: str | None) -> Options:
    for flag, value, allowed in (
        ("--date-order", date_order, get_args(DateOrder)),
        ("--decimal", decimal, get_args(DecimalMark)),
    ):
        if value is not None and value not in allowed:
            raise InputError(flag, f"{quoted(value)} is neither {' nor '.join(allowed)}")
    return Options(given_zone(timezone), date_order, decimal)


def column_map(pairs: list[str] | None) -> dict[str, str]:
    """Parse the FIELD=COLUMN values of `--map`."""
    columns = {}
    for pair in pairs or []:
        field, _, name = pair.partition("=")
        if not name.strip():
            raise InputError("--map", f"{quoted(pair)} is not FIELD=COLUMN, such as arrival=Start")
        columns[field.strip()] = name.strip()
    return columns
