"""Read prices from a publisher's download or from any table of times and prices."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from statistics import median

from app.files import limits
from app.files.prices import summary
from app.files.prices.formats import Format, columns_named, format_of, with_header
from app.files.prices.intervals import spans
from app.files.prices.mapping import mapped
from app.files.prices.series import PRICE_WORD, choose_series
from app.files.prices.times import time_columns
from app.files.prices.units import (
    Unit,
    agreed,
    check_money,
    given_unit,
    price_unit_in,
    small_currency_in,
    unit_in,
)
from app.files.tables import swapped_dates
from app.files.tables.load import load_table
from app.files.tables.names import listed, quoted, words
from app.files.tables.numbers import is_number
from app.files.tables.options import Options, checked
from app.files.tables.table import Table
from app.model.errors import InputError
from app.model.pricing.prices import PriceInterval
from app.model.slots import to_datetime

MAX_PRICE_PER_MWH = 1e7


@dataclass(frozen=True)
class PriceFile:
    intervals: list[PriceInterval]
    """At least one, in order and without overlaps. A gap in the file stays a gap."""
    currency: str | None
    notes: list[str]
    """Sentences on how the file was read. They quote it, so show them as plain text."""


class NoPricesError(InputError):
    """The file is well formed, but holds no price."""


def read_prices(
    data: bytes,
    name: str,
    *,
    timezone: str | None = None,
    column: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    mapping: Mapping[str, str] | None = None,
) -> PriceFile:
    """Read a price file. The options resolve what is ambiguous, and never override the file."""
    options, given = checked(timezone, date_order, decimal), given_unit(unit)
    whole = with_header(load_table(data, name, partial(_has_prices, options), column or ""))
    for place, cause in whole.faults.items():
        raise InputError(f"{name}, {place}", cause)
    known = format_of(whole)
    table, named = mapped(whole, mapping or {}, time_columns(whole, known, options).all)
    times = time_columns(table, known, options)
    if not times.dates:
        cause = f"has no column of dates and times among {listed(table.header)}"
        raise InputError(name, f"{cause}; name it with --map start=COLUMN")
    table = _without_footnotes(table, times.dates[0])
    table, price = choose_series(table, known, times.all, column, named.get("price"))
    table, notes = _with_dates_corrected(table, times.dates, options)

    amounts, suffix = _amounts(table, price, decimal)
    priced = [not math.isnan(amount) for amount in amounts]
    starts, ends = replace(times, table=table).stamps()
    found = spans(table, starts, ends, priced, known, options)
    units = _units(table, price, suffix, priced, known, given)
    usual_unit = units[priced.index(True)]
    usual_unit = usual_unit._replace(currency=usual_unit.currency or _currency(table, price))
    typical = median(abs(amount) for amount in amounts if not math.isnan(amount))
    check_money(usual_unit, typical, table.where_column(price))
    # Round away the floating-point error of the unit conversion.
    prices = [
        a if u.factor == 1 else round(a * u.factor, 9) for a, u in zip(amounts, units, strict=True)
    ]
    intervals = _in_order(table, found, prices)

    notes = [
        summary.of_prices(whole, price, usual_unit, intervals),
        *summary.of_times(starts, ends, options),
        *notes,
        *summary.left_out(whole, table, [price, *times.all]),
        *summary.warnings(usual_unit, typical * usual_unit.factor, intervals),
    ]
    return PriceFile(intervals, usual_unit.currency, notes)


def _has_prices(options: Options, table: Table) -> bool:
    known = format_of(table)
    named = any(map(PRICE_WORD.search, table.keys)) or any(map(price_unit_in, table.header))
    return bool((named or known.marks) and time_columns(table, known, options).dates)


def _with_dates_corrected(
    table: Table, dates: list[int], options: Options
) -> tuple[Table, list[str]]:
    where = table.where_column(dates[0])
    if not swapped_dates.are_swapped(table.cells(dates[0]), [], options.date_order, where):
        return table, []
    rows = [
        [swapped_dates.swapped(c) if i in dates else c for i, c in enumerate(row)]
        for row in table.rows
    ]
    return replace(table, rows=rows), [swapped_dates.NOTE]


def _amounts(table: Table, price: int, decimal: str | None) -> tuple[list[float], str]:
    """Return each row's price as written (NaN if missing), and the unit written in the cells."""
    values, suffix = table.numbers(price, decimal)
    if None in values:
        row = values.index(None)
        raise InputError(table.where(row), f"{quoted(table.rows[row][price])} is not a price")
    amounts = [math.nan if value is None else value for value in values]
    if all(map(math.isnan, amounts)):
        raise NoPricesError(table.where_column(price), "holds no prices")
    return amounts, suffix


def _currency(table: Table, price: int) -> str | None:
    codes = (cell for i in columns_named(table, "currency") for cell in table.probe(i))
    named = (code.upper() for code in codes if len(code) == 3 and code.isalpha())
    return next(named, None) or small_currency_in(f"{table.probe(price)[0]} {table.title}")


def _without_footnotes(table: Table, time: int) -> Table:
    end = len(table.rows)
    while end > 1 and not (
        table.rows[end - 1][time][:1].isdigit() or any(map(is_number, table.rows[end - 1]))
    ):
        end -= 1
    return table.only(range(end))


def _units(
    table: Table, price: int, suffix: str, priced: list[bool], known: Format, given: Unit | None
) -> list[Unit]:
    """Return each row's unit, from the nearest place in the file that states one."""
    heading = table.header[price]
    in_titles = {price_unit_in(line) for line in table.title.splitlines()} - {None}
    stated = (
        price_unit_in(suffix)
        or (unit_in if PRICE_WORD.search(table.keys[price]) else price_unit_in)(heading)
        or (in_titles.pop() if len(in_titles) == 1 else None)
        or unit_in(known.unit or "")
        or (unit_in("MWh") if "lmp" in words(heading) and not given else None)
    )
    if stated and stated.money is None and (fixed := unit_in(known.unit or "")):
        stated = fixed if fixed.per_mwh == stated.per_mwh else stated
    where = table.where_column(price)
    unit_columns = columns_named(table, "(price)?units?|einheit") or columns_named(table, "series")
    if not unit_columns or price_unit_in(heading):
        return [agreed(stated, given, where)] * len(table.rows)
    cells = table.cells(unit_columns[0])
    used = {cell for cell, has_price in zip(cells, priced, strict=True) if has_price}
    by_cell = {cell: agreed(unit_in(cell) or stated, given, where) for cell in used}
    return [by_cell.get(cell, Unit(1, 1)) for cell in cells]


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
