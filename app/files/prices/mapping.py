"""Applies `--map` to a time series, by renaming columns to names that the reader knows."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from app.files.tables.names import listed, matches, quoted
from app.files.tables.table import Table
from app.files.tables.unclear import UnclearError
from app.files.tables.zones import heading_zone

TIME_FIELDS = ("start", "end", "date", "hour", "period")
FIELDS = (*TIME_FIELDS, "price")


def mapped(
    table: Table,
    mapping: Mapping[str, str],
    times: Collection[int],
    fields: Collection[str] = FIELDS,
) -> tuple[Table, dict[str, int]]:
    """Return the table with its time columns renamed, and the other mapped columns by field.

    Naming a start or an end blanks the other columns of `times`.
    """
    named = {field: _column(table, field, name, fields) for field, name in mapping.items()}
    columns = {field: named.pop(field) for field in TIME_FIELDS if field in named}
    header, rows = list(table.header), table.rows
    if columns.keys() & {"start", "end"}:
        hidden = set(times).difference(columns.values(), named.values())
        rows = [["" if i in hidden else cell for i, cell in enumerate(row)] for row in rows]
    for field, column in columns.items():
        zone = heading_zone(header[column])
        header[column] = f"{field} ({zone})" if zone else field
    return replace(table, header=header, rows=rows), named


def _column(table: Table, field: str, name: str, fields: Collection[str]) -> int:
    if field not in fields:
        raise UnclearError("--map", f"{quoted(field)} is not one of {', '.join(fields)}", "map")
    if len(found := matches(name, table.header)) != 1:
        how_many = "several columns" if found else "no column"
        cause = f"{quoted(name)} matches {how_many} of {listed(filter(None, table.header))}"
        raise UnclearError("--map", cause, "map")
    return found[0]
