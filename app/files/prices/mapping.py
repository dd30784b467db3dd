"""`--map` for a price file: the columns that it names get the names that the reader knows."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from app.files.tables.names import listed, matches, quoted
from app.files.tables.table import Table
from app.files.tables.unclear import UnclearError
from app.files.tables.zones import heading_zone

FIELDS = ("start", "end", "date", "hour", "period", "price")


def mapped(
    table: Table, mapping: Mapping[str, str], times: Collection[int]
) -> tuple[Table, int | None]:
    """Returns the price's column too. Naming a start or an end hides the other `times`."""
    columns = {field: _column(table, field, name) for field, name in mapping.items()}
    price = columns.pop("price", None)
    header, rows = list(table.header), table.rows
    if columns.keys() & {"start", "end"}:
        hidden = set(times).difference(columns.values(), [price])
        rows = [["" if i in hidden else cell for i, cell in enumerate(row)] for row in rows]
    for field, column in columns.items():
        zone = heading_zone(header[column])
        header[column] = f"{field} ({zone})" if zone else field
    return replace(table, header=header, rows=rows), price


def _column(table: Table, field: str, name: str) -> int:
    if field not in FIELDS:
        raise UnclearError("--map", f"{quoted(field)} is not one of {', '.join(FIELDS)}", "map")
    if len(found := matches(name, table.header)) != 1:
        how_many = "several columns" if found else "no column"
        cause = f"{quoted(name)} matches {how_many} of {listed(filter(None, table.header))}"
        raise UnclearError("--map", cause, "map")
    return found[0]
