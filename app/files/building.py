"""Read a table of a building's load and solar output."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from app.files import limits
from app.files.prices import summary
from app.files.prices.formats import Format, columns_named
from app.files.prices.intervals import spans
from app.files.prices.mapping import TIME_FIELDS, mapped
from app.files.prices.times import time_columns
from app.files.tables.load import load_table
from app.files.tables.names import listed, quoted, words
from app.files.tables.numbers import is_missing
from app.files.tables.options import checked
from app.files.tables.table import Table
from app.model.energy.building import BuildingInterval
from app.model.errors import InputError
from app.model.slots import iso

MAX_KW = 1e7
NEGATIVE_TOLERANCE_KW = 1
"""Solar output or export may be this far below zero, as an inverter's standby draw is."""
FIELDS = (*TIME_FIELDS, "load", "solar", "export")
_SOLAR = ".*(solar|pv|produc(ed|tion)).*"
_NOT_POWER = re.compile("cost|price|quality|status|type$|reactive|kvar")
_KW_PER = {"w": 0.001, "kw": 1, "mw": 1000}
_KWH_PER = {"wh": 0.001, "kwh": 1, "mwh": 1000}
_SPELLED = {"kilowatt hours?": "kwh", "watt hours?": "wh", "kilowatts?": "kw", "watts?": "w"}
_TITLE_UNIT = re.compile(r"^(?:uom|units?)\b.*", re.IGNORECASE | re.MULTILINE)

Span = tuple[float, float, int]
"""An interval's start and end in seconds, and its row."""


class _Layout(NamedTuple):
    """How one kind of file names its columns. Each name is a pattern for `names.key`."""

    load: str
    export: str | None = None
    """The export column. If the file has one, `load` is only what the grid meter imported."""
    marks: tuple[str, ...] = ()
    unit: str = ""


# The first that fits is taken.
_LAYOUTS = {
    "SDG&E": _Layout("consumption", "generation", ("meternumber", "net"), "kWh"),
    "SCE": _Layout("delivered", "received", ("energyconsumptiontimeperiodstart",), "kWh"),
    "A load": _Layout(".*(load|demand|consumption|building).*"),
    "A grid meter": _Layout(".*(import|delivered|bezug).*", ".*(export|received|einspeisung).*"),
    "A load in other words": _Layout(".*(usage|consumed|verbrauch|forbruk|verbruik|consomm).*"),
    "A net meter": _Layout("net([km]?wh?)?"),
}


@dataclass(frozen=True)
class BuildingFile:
    intervals: list[BuildingInterval]
    """At least one, in order and without overlaps."""
    notes: list[str]
    """Sentences on how the file was read. They quote it, so show them as plain text."""


def read_building(
    data: bytes,
    name: str,
    *,
    timezone: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    unit: str | None = None,
    mapping: Mapping[str, str] | None = None,
) -> BuildingFile:
    """Read a building's file. Times are read as in a price file.

    `unit` is for columns that state none.
    """
    options = checked(timezone, date_order, decimal)
    if unit is not None and not _unit_in(unit):
        raise InputError("--unit", f"{quoted(unit)} is none of W, kW, MW, Wh, kWh and MWh")
    whole = load_table(data, name, _has_power)
    for place, cause in whole.faults.items():
        raise InputError(f"{name}, {place}", cause)
    table, named = mapped(whole, mapping or {}, time_columns(whole, Format(), options).all, FIELDS)
    times = time_columns(table, Format(), options)
    if not times.dates:
        raise InputError(name, f"has no column of dates and times among {listed(table.header)}")
    columns, usual_unit = _columns(table, times.all, named)
    filled = [not all(is_missing(row[i]) for i in columns.values()) for row in table.rows]
    if not any(filled):
        raise InputError(table.where_column(min(columns.values())), "holds no values")
    starts, ends = times.stamps()
    found = sorted(spans(table, starts, ends, filled, Format(), options))
    powers, sources = {}, []
    for field, column in columns.items():
        powers[field], units = _powers_kw(table, column, found, decimal, usual_unit or unit or "")
        sources.append(f"{field} from {quoted(table.header[column])}, in {units}")
    intervals = _in_order(table, found, powers)
    span = f"from {iso(intervals[0].start_s)} to {iso(intervals[-1].end_s)}"
    loaded = [(i.start_s, i.end_s) for i in intervals if i.load_kw is not None]
    notes = [
        f"Read {len(intervals):,} intervals of the building {span}: {'; '.join(sources)}.",
        *["The load is the import, less the export, plus any solar."] * ("export" in columns),
        *summary.of_times(starts, ends, options),
        *summary.left_out(table, table, [*columns.values(), *times.all]),
        *summary.gaps(loaded, "Gaps in the load"),
    ]
    return BuildingFile(intervals, notes)


def _has_power(table: Table) -> bool:
    """Return whether the table is of electricity. A utility's zip may hold one of gas too."""
    patterns = (_SOLAR, *(layout.load for layout in _LAYOUTS.values()))
    is_gas = {"gas", "therms"}.intersection(words(" ".join(table.rows[0] + table.header)))
    return not is_gas and any(columns_named(table, pattern) for pattern in patterns)


def _columns(table: Table, times: list[int], named: dict[str, int]) -> tuple[dict[str, int], str]:
    """Return the column of each field that the file has, and its format's unit."""
    found = _with_column(table, "solar", _SOLAR, times, named)
    unit = ""
    for layout in () if "load" in found else _LAYOUTS.values():
        if all(columns_named(table, mark) for mark in layout.marks):
            found = _with_column(table, "load", layout.load, times, found)
            if "load" in found:
                found, unit = (
                    _with_column(table, "export", layout.export, times, found),
                    layout.unit,
                )
                break
    if not found.keys() & {"load", "solar"}:
        cause = f"has neither load_kw nor solar_kw among {listed(table.header)}; rename a column"
        raise InputError(table.name, cause)
    return found, unit


def _with_column(
    table: Table, field: str, pattern: str | None, times: Collection[int], found: dict[str, int]
) -> dict[str, int]:
    """Return `found` with the column that fits, if one does and the field has none yet."""
    free = [
        i
        for i in columns_named(table, pattern)
        if i not in (*times, *found.values()) and not _NOT_POWER.search(table.keys[i])
    ]
    if field in found or not free:
        return found
    if len(free) > 1:
        raise InputError(table.name, f"keep one of {listed(table.header[i] for i in free)}")
    return found | {field: free[0]}


def _unit_in(text: str) -> str | None:
    normalised = " ".join(words(text))
    for spelled, short in _SPELLED.items():
        normalised = re.sub(rf"\b{spelled}\b", short, normalised)
    return next((word for word in normalised.split() if word in _KW_PER or word in _KWH_PER), None)


def _powers_kw(
    table: Table, column: int, found: list[Span], decimal: str | None, fallback: str
) -> tuple[list[float], str]:
    """Return the power in each span of `found` (NaN if missing), and the units as text."""
    values, suffix = table.numbers(column, decimal)
    own = _unit_in(suffix) or _unit_in(table.header[column])
    beside = columns_named(table, "units?|uom|unitofmeasure(ment)?|einheit")[:1]
    above = " ".join(_TITLE_UNIT.findall(table.title)) or fallback
    texts = [own or "".join(table.rows[row][i] for i in beside) or above for *_, row in found]
    units = {text: _unit_in(text) for text in texts}
    powers = []
    for (start_s, end_s, row), text in zip(found, texts, strict=True):
        if not (unit := units[text]):
            cause = f"is in {quoted(text)}" if text else "states no unit; add kW or kWh to its name"
            raise InputError(table.where_column(column), cause + ", not in kW or kWh" * bool(text))
        value, factor = values[row], _KW_PER.get(unit) or _KWH_PER[unit] * 3600 / (end_s - start_s)
        if value is None or abs(value * factor) > MAX_KW:
            raise InputError(table.where(row), f"{quoted(table.rows[row][column])} is not a power")
        powers.append(value * factor)
    used = " and ".join(sorted(set(filter(None, units.values()))))
    return powers, used.replace("w", "W").replace("m", "M")


def _in_order(
    table: Table, found: list[Span], powers: dict[str, list[float]]
) -> list[BuildingInterval]:
    intervals: list[BuildingInterval] = []
    for place, (start_s, end_s, row) in enumerate(found):
        own = {field: kw[place] for field, kw in powers.items() if not math.isnan(kw[place])}
        for field in ("solar", "export"):
            if own.get(field, 0) < -NEGATIVE_TOLERANCE_KW:
                cause = f"{field.replace('solar', 'solar output')} is below zero"
                raise InputError(table.where(row), f"{cause}; give it as positive")
        if "solar" in own:
            own["solar"] = max(own["solar"], 0)
        if "export" in powers and "load" in own:
            own["load"] += own.get("solar", 0) - own.get("export", 0)
        # Round away the floating-point error of the unit conversion.
        load_kw, solar_kw = (round(own[f], 9) if f in own else None for f in ("load", "solar"))
        interval = BuildingInterval(start_s, end_s, load_kw, solar_kw)
        if not intervals or start_s >= intervals[-1].end_s:
            intervals.append(interval)
        elif interval != intervals[-1]:
            raise InputError(table.where(row), "overlaps another row; keep one for each time")
    days = (intervals[-1].end_s - intervals[0].start_s) / 86_400
    limits.check(table.name, days, limits.MAX_SPAN_DAYS, "days from its first time to its last")
    return intervals
