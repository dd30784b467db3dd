"""`Table`, which every file is turned into, and the search for one in a grid of cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice

from app.files import limits
from app.files.tables.across import HEAD_ROWS, wide_to_long
from app.files.tables.names import key, quoted, words
from app.files.tables.numbers import is_missing, is_number, read_numbers
from app.files.tables.stamps import is_stamp, parse_stamp, split_range

SAMPLE_SIZE = 30
MAX_TITLE_CHARS = 5000
TIME_WORD = re.compile(
    "time|date|start|begin|from|end|hour|period|interval|mtu|stamp|arriv|depart|plug"
    "|datum|dato|zeit|tid|tijd|fecha|hora|heure|unix|epoch|millis|^dia$|^data$"
)
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "average", "mean", "min", "max"}
_TRAILER = "t"
"""The record type of the line that counts a report's rows."""
_TYPES = {"string", "text", "number", "numeric", "integer", "int", "float", "double", "decimal"}
_UNIT_WORDS = {"kwh", "mwh", "wh", "kw", "mw", "utc", "cet", "€", "$", "£", "eur", "usd", "ct"}


@dataclass(frozen=True)
class Table:
    name: str
    header: list[str]
    rows: list[list[str]]
    """Trimmed cells, at least as many as the header has."""
    places: list[str]
    """Where each row is in the file, such as `row 12`."""
    title: str = ""
    separator: str = ""
    has_header: bool = True
    faults: dict[str, str] = field(default_factory=dict)
    """Why a row cannot be trusted, by its entry in `places`."""

    @cached_property
    def keys(self) -> list[str]:
        return [key(name) for name in self.header]

    def where(self, row: int) -> str:
        return f"{self.name}, {self.places[row]}"

    def where_column(self, column: int) -> str:
        return f"{self.name}, column {quoted(self.header[column])}"

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def probe(self, column: int) -> list[str]:
        """Return non-empty values from all over the column, to tell what kind it is."""
        rows = chain(self.rows[:: len(self.rows) // SAMPLE_SIZE + 1], self.rows)
        return list(
            islice((row[column] for row in rows if not is_missing(row[column])), SAMPLE_SIZE)
        )

    def numbers(self, column: int, decimal: str | None) -> tuple[list[float | None], str]:
        others = chain.from_iterable(self.rows[:HEAD_ROWS])
        where = self.where_column(column)
        return read_numbers(self.cells(column), others, self.separator, decimal, where)

    def agree(self, one: int, other: int) -> bool:
        """Return whether two columns hold the same values, or the same instants in two formats."""
        return all(
            a == b or ((moment := parse_stamp(a, True)) and moment == parse_stamp(b, True))
            for a, b in zip(self.cells(one), self.cells(other), strict=True)
        )

    def only(self, rows: Sequence[int]) -> "Table":
        return replace(
            self, rows=[self.rows[i] for i in rows], places=[self.places[i] for i in rows]
        )


def is_time(text: str) -> bool:
    return is_stamp(text) or bool((ends := split_range(text)) and is_stamp(ends[0]))


def is_data(row: Sequence[str]) -> bool:
    """Return whether the row has a time, and a number beside it."""
    times = [i for i, cell in enumerate(row) if is_time(cell)]
    return bool(times) and any(is_number(cell) for i, cell in enumerate(row) if i != times[0])


def find_table(
    name: str, grid: list[tuple[int, list[str]]], separator: str = "", part: str = ""
) -> Table | None:
    """Find the header and rows in a grid. `part` names a sheet or a zip's file, for messages."""
    grid = wide_to_long(name, grid)
    head = [cells for _, cells in grid[:HEAD_ROWS]]
    limits.check(name, max(map(len, head), default=0), limits.MAX_COLUMNS, "columns")
    first_data = next((i for i, cells in enumerate(head) if is_data(cells)), None)
    at = _header_row(head, first_data)
    if at is not None:
        header, body = [" ".join(cell.split()) for cell in head[at]], at + 1
        body += body < len(head) and _is_types_row(head[body])
        if body < len(head) and _is_units_row(head[body]):
            units = chain(head[body], [""] * len(header))
            header = [_with_unit(name, unit) for name, unit in zip(header, units, strict=False)]
            body += 1
    elif first_data is not None:
        column = next(i for i, cell in enumerate(head[first_data]) if is_time(cell))
        body = next(i for i, cells in enumerate(head) if is_time("".join(cells[column:][:1])))
        header = [f"column {i + 1}" for i in range(len(head[first_data]))]
    else:
        return None
    limits.check(name, len(grid) * len(header), limits.MAX_CELLS, "cells")
    title = "\n".join(" ".join(cells) for cells in head[: body if at is None else at])
    table = Table(
        name, header, [], [], title[:MAX_TITLE_CHARS], separator, has_header=at is not None
    )
    named = max(i for i, cell in enumerate(header) if cell) + 1
    for number, cells in grid[body:]:
        if (at is not None and cells == head[at]) or _is_total(cells):
            continue
        place = f"{part}row {number}"
        # A decimal comma without quotes splits a number, and shifts all that follows it.
        extra = cells[named:]
        if separator and extra and (any(cells[len(header) :]) or extra[0].isdigit()):
            table.faults[place] = "has more cells than the header; does a cell need quotes?"
        table.rows.append(cells + [""] * (len(header) - len(cells)))
        table.places.append(place)
    return table


def _header_row(head: list[list[str]], first_data: int | None) -> int | None:
    ranked = []
    for i, cells in enumerate(head[:first_data]):
        filled = [cell for cell in cells if cell]
        if len(filled) < 2 or any(map(is_time, filled)) or _is_types_row(cells):
            continue
        timed = any(TIME_WORD.search(key(cell)) for cell in filled if cell[0] not in "([")
        wide = first_data is not None and 2 * len(filled) > sum(map(bool, head[first_data]))
        if timed or wide:
            ranked.append((timed, len(filled), i))
    return max(ranked)[2] if ranked else None


def _is_types_row(cells: list[str]) -> bool:
    types = sum(cell.lower() in _TYPES for cell in cells)
    return 3 * types >= len(cells) and not any(map(is_time, cells))


def _is_units_row(cells: list[str]) -> bool:
    if any(is_time(cell) or is_number(cell) for cell in cells):
        return False
    return any(_UNIT_WORDS.intersection(words(cell)) for cell in cells)


def _with_unit(heading: str, unit: str) -> str:
    return heading if set(words(unit)) <= set(words(heading)) else f"{heading} {unit}".strip()


def _is_total(cells: list[str]) -> bool:
    label = next(filter(None, cells))
    return label.lower().rstrip(":") in (*_TOTALS, _TRAILER) and not any(map(is_time, cells))
