"""Finds tables in JSON: a list of objects, parallel lists, or an object whose keys are times."""

import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from app.files import limits
from app.files.tables.names import key, matches
from app.files.tables.numbers import exact, is_number
from app.files.tables.stamps import is_date
from app.files.tables.table import Table, is_time
from app.model.errors import InputError

# Where a document has one of these lists, its other lists are summaries or details.
_MAIN_LISTS = ("intervals", "multiareaentries", "prices", "sessions", "items", "results", "data")
# An object's values under these keys apply to every record inside it.
_INHERITED = {"unit", "currency", "deliveryarea", "area", "market", "timezone", "name", "label"}
_SAMPLE_SIZE = 20
"""How many of a list's items, or of an object's fields, are inspected."""
_MAX_LABEL_CHARS = 200

Record = dict[str, str]
Path = tuple[str, ...]


def json_tables(text: str, name: str, part: str, wanted: str) -> list[Table]:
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
    return document_tables(document, name, part, wanted)


def document_tables(document: Any, name: str, part: str, wanted: str) -> list[Table]:
    """Return a document's tables. `wanted` is `--column`, which may name a key on a list's path."""
    lists: dict[Path, list[tuple[Record, Any]]] = {}
    for path, inherited, items in _lists(document, (), {}, name):
        lists.setdefault(path, []).extend((inherited, item) for item in items)
    limits.check(name, len(lists), limits.MAX_MEMBERS, "lists")
    timed = [
        path
        for path, items in lists.items()
        if any(_has_time(*item) for item in items[:_SAMPLE_SIZE])
    ]
    tables = {path: _table(lists[path], name, part) for path in _chosen(timed) or lists}
    # A column or a value of that name comes first.
    offered = [text for table in tables.values() for text in (*table.header, *table.rows[0])]
    names = [each for each in wanted.split(",") if not matches(each, offered)]
    if named_paths := [path for path in timed if any(matches(each, path) for each in names)]:
        tables = {path: _table(lists[path], name, part) for path in _chosen(named_paths)}
    elif len(tables) < 2:
        return list(tables.values())
    common = set() if named_paths else set.intersection(*map(set, tables))
    return [
        _labelled(table, " ".join(_text(step) for step in path if step not in common))
        for path, table in tables.items()
    ]


def _labelled(table: Table, label: str) -> Table:
    rows = [[*row, label[:_MAX_LABEL_CHARS]] for row in table.rows]
    return replace(table, header=[*table.header, "list"], rows=rows)


def _chosen(timed: list[Path]) -> list[Path]:
    """Pick the likely main lists, by their names, among those whose records have times."""
    for main in _MAIN_LISTS:
        if named := [path for path in timed if path and key(path[-1]) == main]:
            return named
    outermost = [path for path in timed if not any(path[:n] in timed for n in range(len(path)))]
    priced = [path for path in outermost if any("price" in key(step) for step in path)]
    return priced or outermost


def _has_time(inherited: Record, item: Any) -> bool:
    """Return whether a record is a row with a time. One that only holds lists, as a day, is not."""
    if not isinstance(item, dict):
        return False
    fields = list(_fields(item, "", into_lists=False))
    own = [text for _, text in fields]
    inner = [v for value in item.values() if isinstance(value, dict) for v in value.values()]
    is_leaf = not any(isinstance(value, list) and value for value in (*item.values(), *inner))
    has_number = any(is_number(v) and not is_time(v) and key(k) != "id" for k, v in fields)
    return any(map(is_time, [*own, *inherited.values()] if is_leaf else own)) and (
        is_leaf or has_number
    )


def _lists(
    value: Any, path: Path, inherited: Record, name: str, depth: int = 0, is_item: bool = False
) -> Iterator[tuple[Path, Record, list[Any]]]:
    """Yield each list of records under `value`, with its path and the labels that it inherits."""
    limits.check(name, depth, limits.MAX_DEPTH, "levels of nesting")
    if isinstance(value, list):
        if any(isinstance(item, dict) for item in value):
            yield path, inherited, value
        elif value and all(_is_flat(item) for item in value):
            yield path, inherited, [_by_position(row) for row in value]
        inner = [(path, item) for item in value if isinstance(item, dict | list)]
    else:
        inner = [((*path, k), item) for k, item in value.items() if isinstance(item, dict | list)]
        if inner:
            inherited = inherited | _inherited_labels(value, is_item)
        if records := _parallel_lists(value) or _by_time(value):
            yield path, inherited, records
            return
    for inner_path, item in inner:
        yield from _lists(item, inner_path, inherited, name, depth + 1, isinstance(value, list))


def _inherited_labels(value: dict[str, Any], is_item: bool) -> Record:
    """Return the fields of an object that label the records inside it.

    For an item of a list that is any text, since any key may tell it from the other items.
    """
    texts = {k: _text(v) for k, v in value.items() if isinstance(v, str)}
    nested = islice(_fields(value, "", into_lists=False), _SAMPLE_SIZE)
    found = texts | {k: v for k, v in nested if not (k in value or is_number(v) or is_time(v))}
    labels = {k: v for k, v in list(found.items())[:_SAMPLE_SIZE] if is_date(v) or not is_time(v)}
    return (labels if is_item else {}) | {k: v for k, v in texts.items() if key(k) in _INHERITED}


def _is_flat(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(item, dict | list) for item in value)


def _by_position(row: list[Any]) -> dict[str, Any]:
    return {f"{'time' if is_time(_text(v)) else 'value'} {n}": v for n, v in enumerate(row, 1)}


def _parallel_lists(value: dict[str, Any]) -> list[dict[str, Any]]:
    """Return records from an object's lists of equal length, if one of them holds times."""
    flat = {k: v for k, v in value.items() if v and _is_flat(v)}
    times: list[Any] = next((v for v in flat.values() if is_time(_text(v[0]))), [])
    for item in (item for v in value.values() if times and isinstance(v, list) for item in v):
        # A chart's series: an object with a label and a list.
        own = list(item.values()) if isinstance(item, dict) else []
        label = next((v for v in own if isinstance(v, str)), "value")
        flat.update((label, v) for v in own if _is_flat(v))
    columns = {k: v for k, v in flat.items() if len(v) == len(times)}
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows] if len(columns) > 1 else []


def _by_time(value: dict[str, Any]) -> list[dict[str, Any]]:
    """Return records from an object whose keys are times."""
    if (
        len(value) < 2
        or not all(map(is_time, value))
        or any(isinstance(v, list) for v in value.values())
    ):
        return []
    return [{"time": k} | (v if isinstance(v, dict) else {"value": v}) for k, v in value.items()]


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


def _fields(value: Any, path: str, *, into_lists: bool = True) -> Iterator[tuple[str, str]]:
    """Yield a record's values by path. A list inside it counts by its first item."""
    if isinstance(value, dict):
        for inner, item in value.items():
            yield from _fields(
                item, f"{path} {_text(inner)}".lstrip()[:_MAX_LABEL_CHARS], into_lists=into_lists
            )
    elif isinstance(value, list):
        if value and into_lists:
            yield from _fields(value[0], path)
    elif path:
        yield path, _text(value)


def _text(value: object) -> str:
    if isinstance(value, float):
        return exact(value)
    # An escape can make half a surrogate pair, which no output could encode.
    return "" if value is None else str(value).strip().encode(errors="replace").decode()
