"""Read a table of a building's load and solar output."""

import math
import re
from dataclasses import replace

from app.files import limits
from app.files.prices.formats import Format
from app.files.prices.intervals import spans
from app.files.prices.times import time_columns
from app.files.tables.load import load_table
from app.files.tables.names import listed, quoted, words
from app.files.tables.options import checked
from app.files.tables.table import Table
from app.model.building import BuildingInterval
from app.model.errors import InputError

MOST_KW = 1e7
_LOAD, _SOLAR = re.compile("load|demand|consumption|building"), re.compile("solar|pv")
_KW_PER = {"w": 0.001, "kw": 1, "mw": 1000}
_KWH_PER = {"wh": 0.001, "kwh": 1, "mwh": 1000}


def read_building(
    data: bytes,
    name: str,
    *,
    timezone: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> list[BuildingInterval]:
    """In order and without overlaps. Times are read as in a price file."""
    options = checked(timezone, date_order, decimal)
    table = load_table(data, name, lambda table: any(map(_LOAD.search, table.keys)))
    for place, cause in table.faults.items():
        raise InputError(f"{name}, {place}", cause)
    times = time_columns(table, Format(), options)
    if not times.dates:
        raise InputError(name, f"has no column of dates and times among {listed(table.header)}")
    solar = _column(table, _SOLAR, times.all)
    load = _column(table, _LOAD, [*times.all, solar])
    if load is None and solar is None:
        raise InputError(name, f"has neither load_kw nor solar_kw among {listed(table.header)}")
    starts, ends = replace(times, table=table).stamps()
    found = sorted(spans(table, starts, ends, [True] * len(table.rows), Format(), options))
    loads, solars = (_powers_kw(table, column, found, decimal) for column in (load, solar))
    intervals: list[BuildingInterval] = []
    for (start_s, end_s, row), load_kw, solar_kw in zip(found, loads, solars, strict=True):
        if solar_kw is not None and solar_kw < -1:
            raise InputError(table.where(row), "solar output is below zero; give it as positive")
        interval = BuildingInterval(start_s, end_s, load_kw, solar_kw and max(solar_kw, 0))
        if not intervals or start_s >= intervals[-1].end_s:
            intervals.append(interval)
        elif interval != intervals[-1]:
            raise InputError(table.where(row), "overlaps another row; keep one for each time")
    days = (intervals[-1].end_s - intervals[0].start_s) / 86_400
    limits.check(name, days, limits.MAX_SPAN_DAYS, "days from its first time to its last")
    return intervals


def _column(table: Table, word: re.Pattern[str], taken: list[int] | list[int | None]) -> int | None:
    found = [i for i, key in enumerate(table.keys) if word.search(key) and i not in taken]
    if len(found) > 1:
        raise InputError(table.name, f"keep one of {listed(table.header[i] for i in found)}")
    return found[0] if found else None


def _powers_kw(
    table: Table, column: int | None, found: list[tuple[float, float, int]], decimal: str | None
) -> list[float | None]:
    """For each of `found`; None where the file has no value."""
    if column is None:
        return [None] * len(found)
    values, suffix = table.numbers(column, decimal)
    said = (*words(suffix), *words(table.header[column]))
    unit = next((word for word in said if word in _KW_PER or word in _KWH_PER), None)
    if unit is None:
        raise InputError(table.where_column(column), "states no unit; add kW or kWh to its name")
    powers: list[float | None] = []
    for start_s, end_s, row in found:
        value, factor = values[row], _KW_PER.get(unit) or _KWH_PER[unit] * 3600 / (end_s - start_s)
        if value is None or abs(value * factor) > MOST_KW:
            raise InputError(table.where(row), f"{quoted(table.rows[row][column])} is not a power")
        powers.append(None if math.isnan(value) else value * factor)
    return powers
