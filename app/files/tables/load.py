"""Loads a table from bytes. The content decides the format; the name is only for messages."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import islice

from app.files import limits
from app.files.tables.across import HEAD_ROWS, Grid
from app.files.tables.json_tables import json_tables
from app.files.tables.names import listed, quoted
from app.files.tables.numbers import exact
from app.files.tables.table import Table, find_table, is_data
from app.files.tables.xml_tables import xml_tables
from app.model.errors import InputError

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CP1252_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_JSON_START = re.compile(r'\s*(/[/*][^\n]*\n\s*)?(\{\s*["}]|\[\s*[\[{\]])')
_SNIFF_BYTES, _SNIFF_HEADER_CHARS, _SNIFF_SEPARATOR_CHARS = 200, 20_000, 200_000
"""How much of a file's start is read to guess its encoding, header and separator."""
_FENCE = re.compile(r"^```\w*(?=[\r\n]|$)", re.MULTILINE)
"""A Markdown code fence, as around a table that was pasted from a chat."""


def load_table(data: bytes, name: str, fits: Callable[[Table], bool], wanted: str = "") -> Table:
    """Return the file's table.

    Sheets or zipped files with the same columns are joined, and `fits` picks among different ones.
    `wanted` may name one of the lists in a JSON or XML file.
    """
    limits.check(name, len(data), limits.MAX_FILE_BYTES, "bytes")
    alike: dict[tuple[str, ...], list[Table]] = {}
    rows = cells = 0
    for table in (_zip_tables if data.startswith(b"PK\3\4") else _tables)(data, name, wanted):
        rows, cells = rows + len(table.rows), cells + len(table.rows) * len(table.header)
        limits.check(name, rows, limits.MAX_ROWS, "rows")
        limits.check(name, cells, limits.MAX_CELLS, "cells")
        if table.rows:
            alike.setdefault((table.title, *table.keys), []).append(table)
    tables = [_joined(parts) for parts in alike.values()]
    if not tables:
        raise InputError(name, "has no rows with a time and a number")
    if len(tables) > 1:
        tables = [table for table in tables if fits(table)] or tables[:1]
    if len(tables) > 1:
        starts = listed(table.places[0] for table in tables)
        raise InputError(
            name, f"holds tables with different columns, from {starts}; save the one to read alone"
        )
    return tables[0]


def load_list(data: bytes, name: str, is_heading: Callable[[str], bool]) -> Table:
    """Return a CSV or .xlsx file's table. Its header is the first row with the most headings."""
    limits.check(name, len(data), limits.MAX_FILE_BYTES, "bytes")

    def headings(cells: list[str]) -> int:
        return sum(is_heading(cell) for cell in cells[: limits.MAX_COLUMNS])

    if data.startswith(b"PK\3\4"):
        grids = [grid for _, grid in _unpacked(data, name) if isinstance(grid, list)]
        if not grids:
            raise InputError(name, "is a zip file; unpack it first")
    else:
        text = _FENCE.sub("", _decode(data, name))
        head = re.split("[\r\n]+", text[:_SNIFF_HEADER_CHARS])[:HEAD_ROWS]
        separator = max(",\t;", key=lambda mark: max(headings(line.split(mark)) for line in head))
        rows = csv.reader(io.StringIO(text, newline=None), delimiter=separator, strict=True)
        try:
            grids = [list(_filled(rows, name))]
        except csv.Error as error:
            raise InputError(name, f"is not valid CSV; is a quote left open? ({error})") from None
    tables = []
    for grid in filter(None, grids):
        scores = [headings(cells) for _, cells in grid[:HEAD_ROWS]]
        (_, header), *body = grid[scores.index(max(scores)) :]
        if body and next(filter(None, body[-1][1])).lower() in ("total", "totals"):
            body.pop()
        if body:
            places = [f"row {number}" for number, _ in body]
            tables.append(Table(name, header, [cells for _, cells in body], places))
    tables = [table for table in tables if headings(table.header)] or tables[:1]
    if not tables:
        raise InputError(name, "has no rows below its header")
    if any(table.header != tables[0].header for table in tables):
        raise InputError(name, "holds sheets with different columns; save the one to read alone")
    return _joined(tables)


def _joined(parts: list[Table]) -> Table:
    return replace(
        parts[0],
        rows=[row for part in parts for row in part.rows],
        places=[place for part in parts for place in part.places],
        faults={place: cause for part in parts for place, cause in part.faults.items()},
    )


def _tables(data: bytes, name: str, wanted: str, part: str = "") -> list[Table]:
    if data.startswith((b"\xd0\xcf\x11\xe0", b"%PDF", b"\x1f\x8b", b"PK\3\4")):
        raise InputError(name, "is .xls, PDF, gzip, nested or encrypted; save it as CSV or .xlsx")
    text = _decode(data, name)
    if not text or text.isspace():
        raise InputError(name, "is empty")
    if text.startswith("```"):
        text = _FENCE.sub("", text)
    if text.lstrip().startswith("<"):
        return xml_tables(text.lstrip(), name, part, wanted)
    if _JSON_START.match(text):
        return json_tables(text, name, part, wanted)
    table = _csv_table(text, name, part)
    return [table] if table else []


def _decode(data: bytes, name: str) -> str:
    encoding = next((encoding for bom, encoding in _BOMS if data.startswith(bom)), None)
    if encoding is None and data[:_SNIFF_BYTES].count(0) > len(data[:_SNIFF_BYTES]) // 3:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(name, "is not text, or is cut short") from None
        # Times and numbers are ASCII in every code page, so a wrong guess only garbles names.
        text = data.decode("utf-8-sig", "surrogateescape").translate(_CP1252_BYTES)
    return text.replace("\0", "").replace("\ufeff", "")


def _csv_table(text: str, name: str, part: str) -> Table | None:
    limits.check(name, max(text.count("\n"), text.count("\r")), 2 * limits.MAX_ROWS, "lines")
    separator = max(
        ",\t;|", key=lambda separator: _separator_score(text[:_SNIFF_SEPARATOR_CHARS], separator)
    )
    limits.check(name, text.count(separator), limits.MAX_CELLS, "cells")
    reader = _csv_rows(text, separator)
    grid: list[tuple[int, list[str]]] = []
    try:
        grid.extend(_filled(reader, name))
    except csv.Error as error:
        where = f"{name}, after {part}row {grid[-1][0] if grid else 0}"
        raise InputError(where, f"is not valid CSV; is a quote left open? ({error})") from None
    for number, cells in grid if '"' in text else ():
        # An open quote swallows the rows after it.
        for cell in cells:
            if "\n" in cell and is_data(cell.split("\n")[1].split(separator)):
                raise InputError(f"{name}, {part}row {number}", "a quote is left open")
    table = find_table(name, grid, separator, part)
    if table and len(table.rows) > 1 and text[-1] not in "\r\n":
        (_, before), (number, last) = grid[-2:]
        if len(last) < len(before) and is_data(last):
            table.faults[f"{part}row {number}"] = "is cut short; was the download complete?"
    return table


def _csv_rows(text: str, separator: str) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline=None)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator_score(text: str, separator: str) -> tuple[int, int]:
    """Score a separator by the rows in which it splits times from numbers, then by any split."""
    try:
        rows = list(islice(_csv_rows(text, separator), HEAD_ROWS))
    except csv.Error:
        return -1, 0
    data = sum(is_data([cell.strip() for cell in row[: limits.MAX_COLUMNS]]) for row in rows)
    return data, sum(len(row) > 1 for row in rows)


def _filled(rows: Iterable[Iterable[str]], name: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the non-empty rows, trimmed, each with its row number."""
    count = 0
    for number, row in enumerate(rows, 1):
        if any(cells := [cell.strip() for cell in row]):
            count += 1
            if count > limits.MAX_ROWS:
                limits.check(name, count, limits.MAX_ROWS, "rows")
            yield number, cells


def _zip_tables(data: bytes, name: str, wanted: str) -> Iterator[Table]:
    for part, content in _unpacked(data, name):
        if isinstance(content, bytes):
            yield from _tables(content, name, wanted, part)
        elif table := find_table(name, content, part=part):
            yield table


def _unpacked(data: bytes, name: str) -> Iterator[tuple[str, bytes | Grid]]:
    """Yield a workbook's sheets or a zip's files, each with a label for messages."""
    limits.check(name, data.count(b"PK\1\2"), limits.MAX_MEMBERS, "files")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = [member for member in archive.infolist() if not member.is_dir()]
        size = sum(member.file_size for member in members)
        limits.check(name, size, limits.MAX_UNPACKED_BYTES, "bytes when unpacked")
        # Only these two unpack no further than asked, whatever size a member claims.
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise InputError(name, "uses an unusual compression; unpack it first")
        contents = {m.filename: archive.open(m).read(m.file_size + 1) for m in members}
        if "xl/workbook.xml" in contents:
            yield from _sheets(data, name)
            return
    except InputError:
        raise
    except Exception as error:  # zipfile and openpyxl raise every kind on damaged input
        cause = quoted(str(error))
        raise InputError(name, f"is a damaged or locked zip or xlsx file: {cause}") from None
    if "mimetype" in contents or "[Content_Types].xml" in contents:
        raise InputError(name, "is an office file of another kind; save it as CSV or .xlsx")
    for member, content in contents.items():
        hidden = member.rpartition("/")[2].startswith(".")
        if not hidden and member.lower().endswith((".csv", ".tsv", ".txt", ".xml", ".json")):
            yield f"{quoted(member)} ", content


def _sheets(data: bytes, name: str) -> Iterator[tuple[str, Grid]]:
    import openpyxl  # slow to import, and seldom needed

    cells = 0

    def texts(rows: Iterable[tuple[object, ...]]) -> Iterator[list[str]]:
        nonlocal cells
        for row in rows:
            cells += len(row) or 1
            limits.check(name, cells, limits.MAX_CELLS, "cells")
            yield [_sheet_text(value) for value in row]

    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        grids = {}
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # writers misstate them
                grids[sheet.title] = list(_filled(texts(sheet.values), name))
    for title, grid in grids.items():
        yield f"sheet {quoted(title)} " if len(grids) > 1 else "", grid


def _sheet_text(value: object) -> str:
    if isinstance(value, datetime):
        # A sheet keeps times as fractions of a day, which fall just short of the second.
        moment = (value + timedelta(seconds=0.5)).replace(microsecond=0)
        return moment.isoformat().removesuffix("T00:00:00")
    if isinstance(value, time):
        value = timedelta(0, value.second, value.microsecond, 0, value.minute, value.hour)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, float):
        return exact(value)
    return "" if value is None else str(value)
