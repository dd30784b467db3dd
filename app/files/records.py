"""Lists that a person keeps in a spreadsheet: named columns, and a record in each row."""

import re
from collections.abc import Callable, Collection
from typing import TypeVar

from pydantic import ValidationError

from app.files.tables.load import load_list
from app.files.tables.names import listed, quoted
from app.model.errors import InputError, in_plain_words

T = TypeVar("T")
MAX_ROWS = 20_000
_FORMULA_GUARD = re.compile(r"^'(?=[=+\-@])")
"""The apostrophe that our CSV writer puts before a cell that could be a formula."""


def read_records(
    data: bytes, name: str, columns: Collection[str], parse: Callable[[dict[str, str]], T]
) -> list[T]:
    """Return what `parse` makes of each row's cells, by column. An error names the row."""
    table = load_list(data, name, lambda cell: _column(cell) in columns)
    header = list(map(_column, table.header))
    for cell, column in zip(table.header, header, strict=True):
        if cell and (column not in columns or header.count(column) > 1):
            cause = "appears twice" if column in columns else f"is none of {listed(columns)}"
            raise InputError(f"{name}, column {quoted(cell)}", cause)
    if len(table.rows) > MAX_ROWS:
        raise InputError(name, f"has more than {MAX_ROWS:,} rows")
    records = []
    for number, row in enumerate(table.rows):
        named = list(zip([*header, *[""] * len(row)], row, strict=False))
        if any(cell and not column for column, cell in named):
            raise InputError(
                table.where(number), "has a cell under no heading; does one need quotes?"
            )
        try:
            records.append(
                parse({column: _FORMULA_GUARD.sub("", cell) for column, cell in named if column})
            )
        except ValidationError as error:
            first = error.errors()[0]
            where = ", ".join([table.where(number), *map(str, first["loc"][:1])])
            raise InputError(where, in_plain_words(first)) from None
        except InputError as error:
            raise InputError(f"{table.where(number)}, {error.where}", error.cause) from None
    return records


def _column(heading: str) -> str:
    return re.sub(r"\W+", "_", heading.lower()).strip("_")


def number_in(cell: str) -> str | None:
    """Return a number's text with a decimal point. None for an empty cell."""
    return cell.replace(",", ".").removesuffix("%").strip() or None
