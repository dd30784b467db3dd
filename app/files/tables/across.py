"""Reshapes a wide grid, with a column for each hour of the day, to one row per hour."""

import re

from app.files import limits
from app.files.tables.names import key
from app.files.tables.stamps import is_clock, is_date, split_range, without_midnight
from app.model.errors import InputError

Grid = list[tuple[int, list[str]]]
"""The non-empty rows of a file, each with its row number."""
MIN_PERIODS = 23
"""The hours in the shortest day."""
HEAD_ROWS = 100
"""The header is among this many first rows."""
_NUMBERED = re.compile(r"([^\W\d]{0,12}[ _]?[^\W\d]{0,9})[ _]?(\d{1,3})(?:\.0| ?[-–] ?\d\d?)?h?")
_QUARTER = re.compile(r"H(\d\d?)Q([1-4])", re.IGNORECASE)


def wide_to_long(name: str, grid: Grid) -> Grid:
    """Reshape the grid if it has periods across its columns, and else return it unchanged."""
    for at, (number, header) in enumerate(grid[:HEAD_ROWS]):
        if periods := _periods(header[: limits.MAX_COLUMNS]):
            limits.check(name, len(grid) * len(periods[1]), limits.MAX_ROWS, "rows")
            return _long(name, grid[:at], number, header, *periods, grid[at + 1 :])
    return grid


def _periods(header: list[str]) -> tuple[str, dict[int, str]] | None:
    """Find period columns in a header. Return a name for them, and each one's label by column."""
    if len(header) < MIN_PERIODS:
        return None
    clocks = {
        i: cell for i, cell in enumerate(header) if is_clock((split_range(cell) or [cell])[0])
    }
    if len(set(clocks.values())) >= MIN_PERIODS:
        return "time", clocks
    quarters = {i: found for i, cell in enumerate(header) if (found := _QUARTER.fullmatch(cell))}
    if len(quarters) >= MIN_PERIODS:
        return "quarter hour", {i: str(4 * int(q[1]) + int(q[2]) - 4) for i, q in quarters.items()}
    numbered = {i: found for i, cell in enumerate(header) if (found := _NUMBERED.fullmatch(cell))}
    numbers = [int(found[2]) for found in numbered.values()]
    if len(numbers) < MIN_PERIODS or numbers != list(range(min(numbers[0], 1), numbers[-1] + 1)):
        return None
    return "period", dict(zip(numbered, map(str, numbers), strict=True))


def _long(
    name: str,
    above: Grid,
    number: int,
    header: list[str],
    what: str,
    periods: dict[int, str],
    body: Grid,
) -> Grid:
    """Build the long grid. Columns before the periods are labels; those after, totals to drop."""
    labels = [header[i] or ("series" if i == 0 else f"label {i}") for i in range(min(periods))]
    body = [(n, cells) for n, cells in body if any(cells[min(periods) :])]
    has_dates = any(is_date(without_midnight(c)) for _, row in body[:5] for c in row[: len(labels)])
    day = [] if has_dates else [_title_date(name, above)]
    if has_dates and not any("date" in key(label) for label in labels):
        labels = [
            f"{label} date" if is_date(body[0][1][i]) else label for i, label in enumerate(labels)
        ]
    title = [(n, [" ".join(filter(None, cells))]) for n, cells in above]
    rows = [
        (n, [*day, *cells[: len(labels)], period, cells[i]])
        for n, cells in body
        for i, period in periods.items()
        if i < len(cells) and cells[i]
    ]
    return [*title, (number, [*["date"] * len(day), *labels, what, "price"]), *rows]


def _title_date(name: str, above: Grid) -> str:
    days = {cell for _, cells in above for cell in cells if is_date(cell)}
    if len(days) != 1:
        raise InputError(
            name, "has hours across its columns, but no single date; add a column of dates"
        )
    return days.pop()
