"""A Green Button (ESPI) feed as a table, with a column for each direction of flow."""

from xml.etree.ElementTree import Element

from app.files import limits
from app.files.tables.names import quoted
from app.files.tables.numbers import exact
from app.files.tables.table import Table
from app.model.errors import InputError

_WATT_HOURS = "72"
_FLOWS = {"1": "import (Wh)", "19": "export (Wh)", "4": "net (Wh)"}
_REGISTERS = {"1", "2", "3", "9"}
"""Kinds of `accumulationBehaviour` that are a meter's running total."""
_MAX_LENGTH_RATIO = 1.5
"""A series whose readings are this much longer than the finest is a sum of it."""

Readings = list[tuple[int, int, str]]
"""For each reading: its start, its length in seconds, and its Wh as text."""


def green_button_table(root: Element, name: str, part: str) -> Table:
    """Return the electricity intervals as a table.

    Gas, water and running totals are left out, and so are daily sums beside finer readings.
    """
    series = _series(root, name)
    if not series:
        raise InputError(name, "is a Green Button file with no intervals of electricity in Wh")
    shortest_s = min(readings[0][1] for _, readings in series)
    series = [
        (flow, readings)
        for flow, readings in series
        if readings[0][1] <= _MAX_LENGTH_RATIO * abs(shortest_s)
    ]
    flows = list(dict.fromkeys(flow for flow, _ in series))
    cells: dict[tuple[int, int], dict[str, str]] = {}
    for flow, readings in series:
        for start_s, length_s, text in readings:
            if cells.setdefault((start_s, start_s + length_s), {}).setdefault(flow, text) != text:
                cause = f"has two readings that start at {start_s}; download one meter at a time"
                raise InputError(name, cause)
    rows = [[*map(str, span), *(own.get(f, "") for f in flows)] for span, own in cells.items()]
    places = [f"{part}the reading that starts at {start_s}" for start_s, _ in cells]
    return Table(name, ["start", "end", *flows], rows, places)


def _series(root: Element, name: str) -> list[tuple[str, Readings]]:
    """Return each ReadingType's flow and readings. A MeterReading links it to its blocks."""
    entries = list(root.iter("entry")) or [root]
    kinds = {_link(e, "self"): kind for e in entries for kind in e.iter("ReadingType")}
    limits.check(name, len(kinds), limits.MAX_MEMBERS, "reading types")
    linked: dict[str, Element] = {}
    for entry in entries:
        related = [link.get("href", "") for link in entry.iterfind("link[@rel='related']")]
        if entry.find(".//MeterReading") is not None and (own := kinds.keys() & related):
            linked |= dict.fromkeys([_link(entry, "self"), *related], kinds[min(own)])
    every = list(root.iter("ReadingType"))
    found: dict[Element, Readings] = {}
    for entry in entries:
        if readings := list(entry.iter("IntervalReading")):
            above = _link(entry, "self").partition("/IntervalBlock")[0]
            named = [linked[href] for href in (_link(entry, "up"), above) if href in linked]
            if not named and len(every) != 1:
                raise InputError(name, "does not say which ReadingType its readings are of")
            kind = (named or every)[0]
            if _is_electricity(kind):
                found.setdefault(kind, []).extend(_reading(r, kind, name) for r in readings)
    return [(_FLOWS[_text(kind, "flowDirection") or "1"], own) for kind, own in found.items()]


def _is_electricity(kind: Element) -> bool:
    return (
        _text(kind, "uom") == _WATT_HOURS
        and (_text(kind, "flowDirection") or "1") in _FLOWS
        and _text(kind, "accumulationBehaviour") not in _REGISTERS
    )


def _reading(reading: Element, kind: Element, name: str) -> tuple[int, int, str]:
    start, value = _text(reading, "timePeriod/start"), _text(reading, "value")
    length = _text(reading, "timePeriod/duration") or _text(kind, "intervalLength")
    try:
        scale = 10.0 ** int(_text(kind, "powerOfTenMultiplier") or 0)
        return int(start), int(length), value and exact(float(value) * scale)
    except (ValueError, OverflowError):
        where = f"{name}, the reading that starts at {quoted(start)}"
        raise InputError(
            where, "its start, duration, value or multiplier is not a number"
        ) from None


def _link(entry: Element, relation: str) -> str:
    return next((link.get("href", "") for link in entry.iterfind(f"link[@rel='{relation}']")), "")


def _text(element: Element, path: str) -> str:
    return element.findtext(path, "").strip()
