"""JSON as tables: each list of objects is one, with a column for each key."""

import json
from collections.abc import Iterator
from typing import Any

from app.files import limits
from app.files.tables.names import key
from app.files.tables.numbers import exact
from app.files.tables.table import Table
from app.model.errors import InputError

# Where a document has one of these lists, its other lists are summaries or details.
_MAIN_LISTS = ("intervals", "multiareaentries", "prices", "sessions", "items", "results", "data")
# What an object says under these keys holds for every record inside it.
_INHERITED = {"unit", "currency", "deliveryarea", "area", "market", "timezone"}

Record = dict[str, str]


def json_tables(text: str, name: str, part: str) -> list[Table]:
    limits.check(name, text.count(","), limits.MAX_CELLS, "values")
    limits.check(name, text.count("{") + text.count("["), limits.MAX_ELEMENTS, "objects and lists")
    try:
        document = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        where = f"{name}, {part}line {error.lineno}"
        raise InputError(where, f"is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise limits.exceeded(name, limits.MAX_DEPTH, "levels of nesting") from None
    except ValueError:
        raise InputError(name, "holds a number with too many digits") from None
    lists: dict[str, list[tuple[Record, Any]]] = {}
    for label, inherited, items in _lists(document, "", {}, name, 0):
        lists.setdefault(label, []).extend((inherited, item) for item in items)
    limits.check(name, len(lists), limits.MAX_MEMBERS, "lists")
    main = next((label for main in _MAIN_LISTS for label in lists if key(label) == main), None)
    return [_table(lists[label], name, part) for label in (lists if main is None else [main])]


def _lists(
    value: Any, label: str, inherited: Record, name: str, depth: int
) -> Iterator[tuple[str, Record, list[Any]]]:
    limits.check(name, depth, limits.MAX_DEPTH, "levels of nesting")
    if isinstance(value, list):
        if any(isinstance(item, dict) for item in value):
            yield label, inherited, value
        inner = [(label, item) for item in value if isinstance(item, dict | list)]
    else:
        inner = [(k, item) for k, item in value.items() if isinstance(item, dict | list)]
        if inner:
            stated = {key(k): _text(v) for k, v in value.items() if isinstance(v, str)}
            inherited = inherited | {k: v for k, v in stated.items() if k in _INHERITED}
    for inner_label, item in inner:
        yield from _lists(item, inner_label, inherited, name, depth + 1)


def _table(items: list[tuple[Record, Any]], name: str, part: str) -> Table:
    limits.check(name, len(items), limits.MAX_ROWS, "rows")
    places = [f"{part}entry {number}" for number in range(1, len(items) + 1)]
    records, faults = [], {}
    for place, (inherited, item) in zip(places, items, strict=True):
        records.append(inherited | dict(_fields(item, "")))
        if not isinstance(item, dict):
            faults[place] = "is not an object"
    header = list(dict.fromkeys(column for record in records for column in record))
    limits.check(name, len(header), limits.MAX_COLUMNS, "columns")
    limits.check(name, len(header) * len(records), limits.MAX_CELLS, "cells")
    rows = [[record.get(column, "") for column in header] for record in records]
    return Table(name, header, rows, places, faults=faults)


def _fields(value: Any, path: str) -> Iterator[tuple[str, str]]:
    """A record's values by path. A list inside it counts by its first item."""
    if isinstance(value, dict):
        for inner, item in value.items():
            yield from _fields(item, f"{path} {_text(inner)}".lstrip()[:200])
    elif isinstance(value, list):
        if value:
            yield from _fields(value[0], path)
    elif path:
        yield path, _text(value)


def _text(value: object) -> str:
    if isinstance(value, float):
        return exact(value)
    # An escape can make half a surrogate pair, which no output could encode.
    return "" if value is None else str(value).strip().encode(errors="replace").decode()
