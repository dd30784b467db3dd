"""Read prices from a publisher's download or from any table of times and prices."""

import math
from dataclasses import replace

from app.files import limits
from app.files.prices.formats import Format, columns_named, format_of, with_header
from app.files.prices.intervals import spans
from app.files.prices.series import PRICE_WORD, choose_series
from app.files.prices.times import time_columns
from app.files.prices.units import Unit, factor, given_unit, price_unit_in, unit_in
from app.files.tables.load import load_table
from app.files.tables.names import listed, quoted, words
from app.files.tables.numbers import is_number
from app.files.tables.options import checked
from app.files.tables.table import Table
from app.model.errors import InputError
from app.model.prices import PriceInterval
from app.model.slots import to_datetime

MAX_PRICE_PER_MWH = 1e7


def read_prices(
    data: bytes,
    name: str,
    *,
    timezone: str | None = None,
    column: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> list[PriceInterval]:
    """At least one interval, in order and without overlaps. A gap in the file stays a gap.

    The options settle what the file leaves open; none overrides what it states.
    """
    options, given = checked(timezone, date_order, decimal), given_unit(unit)
    table = with_header(load_table(data, name, _has_prices))
    for place, cause in table.faults.items():
        raise InputError(f"{name}, {place}", cause)
    known = format_of(table)
    times = time_columns(table, known)
    if not times.dates:
        raise InputError(name, f"has no column of dates and times among {listed(table.header)}")
    table = _without_footnotes(table, times.dates[0])
    table, price = choose_series(table, known, times.all, column)
    values, suffix = table.numbers(price, decimal)
    if None in values:
        row = values.index(None)
        raise InputError(table.where(row), f"{quoted(table.rows[row][price])} is not a price")
    amounts = [math.nan if value is None else value for value in values]
    priced = [not math.isnan(amount) for amount in amounts]
    if not any(priced):
        raise InputError(table.where_column(price), "holds no prices")
    starts, ends = replace(times, table=table).stamps()
    found = spans(table, starts, ends, priced, known, options)
    factors = _factors(table, price, suffix, priced, known, given)
    # Rounding takes off what binary fractions add to a converted price.
    prices = [a if f == 1 else round(a * f, 9) for a, f in zip(amounts, factors, strict=True)]
    return _in_order(table, found, prices)


def _has_prices(table: Table) -> bool:
    known = format_of(table)
    named = any(map(PRICE_WORD.search, table.keys)) or any(map(price_unit_in, table.header))
    return bool((named or known.marks) and time_columns(table, known).dates)


def _without_footnotes(table: Table, time: int) -> Table:
    end = len(table.rows)
    while end > 1 and not (
        table.rows[end - 1][time][:1].isdigit() or any(map(is_number, table.rows[end - 1]))
    ):
        end -= 1
    return table.only(range(end))


def _factors(
    table: Table, price: int, suffix: str, priced: list[bool], known: Format, given: Unit | None
) -> list[float]:
    """Each row's factor to a price per MWh, from the nearest place that states a unit."""
    heading = table.header[price]
    in_titles = {price_unit_in(line) for line in table.title.splitlines()} - {None}
    stated = (
        price_unit_in(suffix)
        or (unit_in if PRICE_WORD.search(table.keys[price]) else price_unit_in)(heading)
        or (in_titles.pop() if len(in_titles) == 1 else None)
        or unit_in(known.unit or "")
        or (unit_in("MWh") if "lmp" in words(heading) and not given else None)
    )
    where = table.where_column(price)
    unit_columns = columns_named(table, "(price)?units?|einheit")
    if not unit_columns or price_unit_in(heading):
        return [factor(stated, given, where)] * len(table.rows)
    cells = table.cells(unit_columns[0])
    used = {cell for cell, has_price in zip(cells, priced, strict=True) if has_price}
    by_cell = {cell: factor(unit_in(cell) or stated, given, where) for cell in used}
    return [by_cell.get(cell, 1) for cell in cells]


def _in_order(
    table: Table, found: list[tuple[float, float, int]], prices: list[float]
) -> list[PriceInterval]:
    intervals: list[PriceInterval] = []
    last_row = 0
    for start_s, end_s, row in sorted(found):
        if abs(prices[row]) > MAX_PRICE_PER_MWH:
            cause = f"{prices[row]:g} per MWh is beyond ±{MAX_PRICE_PER_MWH:,.0f}"
            raise InputError(table.where(row), cause)
        interval = PriceInterval(start_s, end_s, prices[row])
        if intervals and start_s < intervals[-1].end_s:
            if interval == intervals[-1]:
                continue
            raise InputError(
                table.where(row),
                f"overlaps {table.places[last_row]} at {to_datetime(start_s):%Y-%m-%d %H:%M} UTC; "
                "keep one price for each time, and check --timezone if the clocks changed then",
            )
        intervals.append(interval)
        last_row = row
    days = (intervals[-1].end_s - intervals[0].start_s) / 86_400
    limits.check(table.name, days, limits.MAX_SPAN_DAYS, "days from its first time to its last")
    return intervals
