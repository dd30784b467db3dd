"""Picks one series of prices from a table that has several, in columns or in rows."""

import re
from collections.abc import Collection

from app.files import limits
from app.files.prices.formats import Format, columns_named
from app.files.prices.units import price_unit_in
from app.files.tables.names import key, listed, matches, quoted
from app.files.tables.numbers import is_number
from app.files.tables.table import Table
from app.files.tables.unclear import UnclearError
from app.model.errors import InputError

PRICE_WORD = re.compile(
    "price|preis|prix|pris|prijs|precio|prezzo|hinta|cena|tarif|^(unit)?rate|lb?mp|rrp"
)
_PRICE_PART = "lmptype|(xml)?dataitem"
# Different values in these columns are still one series, unless two have the same time.
_ALTERNATING = "resolution(code)?|name"
# Columns whose values tell series apart.
_LABELS = (
    "(price|delivery|market)?area|(bidding|price|load)?zone|mapcode|country|region(id)?"
    "|agileregion|node|nodeid(xml)?|pnodename|resourcename|location|settlementpoint(name)?",
    "market(runid)?",
    _PRICE_PART,
    "sequence",
    "currency",
    "paymentmethod",
    "channeltype",
    _ALTERNATING,
)
_SESSION_COLUMNS = "(session|charger|transaction)(id)?|arrival|departure|(energy|total)kwh"
_WHOLE_PRICE = {"lmp", "lmpprc"}
_COMPONENT = re.compile("(congestion|loss|losses)(price.*|[$€£/]*[km]wh)?$")


class _Selection:
    """The names in `--column`. Each must match something, so that none is silently ignored."""

    def __init__(self, column: str | None, header: list[str]) -> None:
        whole = bool(column and matches(column, header))
        parts = [column or ""] if whole else (column or "").split(",")
        self.parts = [part.strip() for part in parts if part.strip()]
        self.unused = set(self.parts)
        self.offered: list[str] = []

    def match(self, labels: list[str]) -> list[int]:
        """Return the indexes of the labels that an unused name selects, and mark it used."""
        self.offered += labels
        for part in self.parts:
            if part in self.unused and (found := matches(part, labels)):
                self.unused.remove(part)
                return found
        return []

    def unclear(self, where: str, what: str, labels: list[str]) -> InputError:
        """Return the error that asks the user to choose among these labels."""
        chosen = [part for part in self.parts if part not in self.unused]
        more = ", adding it after a comma" if chosen else ""
        cause = f"has {what}: {listed(labels)}; choose one with --column{more}"
        choices = [",".join([*chosen, label]) for label in labels[: limits.MAX_COLUMNS]]
        return UnclearError(where, cause, "column", choices)


def choose_series(
    table: Table, known: Format, times: Collection[int], column: str | None, price: int | None
) -> tuple[Table, int]:
    """Return the rows of the chosen series, and the column that holds its prices."""
    selection = _Selection(column, table.header)
    labels = [i for pattern in _LABELS for i in columns_named(table, pattern) if i not in times]
    free = [i for i in range(len(table.header)) if i not in times and i not in labels]
    # OASIS names a price component in two columns, and one is enough.
    duplicates = columns_named(table, _PRICE_PART)[1:]
    for label in (i for i in labels if i not in duplicates):
        table = _filter_by_label(table, label, times, selection, known.label)
    table = _filter_by_other_labels(table, [i for i in free if i != price], times, selection)
    price = _price_column(table, known, free, selection) if price is None else price
    if selection.unused:
        offered = listed(dict.fromkeys(filter(None, selection.offered)))
        cause = f"{table.name} has no {listed(selection.unused)}, only {offered}"
        raise UnclearError("--column", cause, "column")
    return table, price


def _filter_by_other_labels(
    table: Table, free: list[int], times: Collection[int], selection: _Selection
) -> Table:
    """Filter by any other text column that separates rows with the same time."""

    def is_label(column: int) -> bool:
        stamps, cells = _stamps(table, times), table.cells(column)
        apart = len(set(zip(stamps, cells, strict=True)))
        repeats = len(set(cells)) < len(cells) or len(set(stamps)) == 1
        return 2 * apart >= 3 * len(set(stamps)) and repeats

    def is_selected(column: int) -> bool:
        labels = list(dict.fromkeys(table.cells(column)))[: limits.MAX_COLUMNS]
        return any(matches(part, labels) for part in selection.unused)

    words = [i for i in free if not all(map(is_number, table.probe(i)))]
    ids = [i for i in free if i not in words and re.search("id$|number$|code$", table.keys[i])]
    selected = [
        i
        for i in words + ids
        if not matches(",".join(selection.unused), table.header) and is_selected(i)
    ]
    for column in dict.fromkeys(selected + words + ids):
        if (column in selected and is_selected(column)) or is_label(column):
            table = _filter_by_label(table, column, times, selection, None)
    return table


def _stamps(table: Table, times: Collection[int]) -> list[tuple[str, ...]]:
    return [tuple(row[i] for i in times) for row in table.rows]


def _filter_by_label(
    table: Table, column: int, times: Collection[int], selection: _Selection, usual: str | None
) -> Table:
    """Keep the rows with the selected or `usual` label. Raise if the user has to choose."""
    name, cells = table.keys[column], table.cells(column)
    spelled = {cell: _sequence(cell) if name == "sequence" else cell for cell in set(cells)}
    keys = {cell: key(label) for cell, label in spelled.items()}
    by_key = {keys[cell]: spelled[cell] for cell in dict.fromkeys(cells) if keys[cell]}
    names, labels = list(by_key), list(by_key.values())
    found = selection.match(labels) or matches(usual or "", labels)
    if not found and labels and re.fullmatch(_PRICE_PART, name):
        # OASIS lists the price's components, which are not prices to pay, in rows of their own.
        found = [i for i, label in enumerate(names) if label in _WHOLE_PRICE]
        if not found:
            raise selection.unclear(table.name, "no LMP rows, only", labels)
    found = found or list(range(len(labels)))
    if len(found) > 1:
        stamps = _stamps(table, [i for i in times if not table.keys[i].startswith("end")] or times)
        alternates = len(set(stamps)) == len(set(zip(stamps, cells, strict=True)))
        if re.fullmatch(_ALTERNATING, name) and alternates:
            return table
        what = f"several values of {quoted(table.header[column])}"
        raise selection.unclear(table.name, what, [labels[i] for i in found])
    if len(labels) < 2:
        return table
    return table.only([i for i, cell in enumerate(cells) if keys[cell] == names[found[0]]])


def _sequence(cell: str) -> str:
    """Normalise ENTSO-E's auction number: `Sequence Sequence 1`, `1`, or none for the only one."""
    number = re.search(r"\d+", cell)
    return f"Sequence {number[0] if number else 1}"


def _price_column(table: Table, known: Format, free: list[int], selection: _Selection) -> int:
    numeric = [i for i in free if any(map(is_number, table.probe(i)))]
    named = [i for i in columns_named(table, known.price) if i in free] or [
        i
        for i in free
        if (PRICE_WORD.search(table.keys[i]) or price_unit_in(table.header[i]))
        and not _COMPONENT.search(table.keys[i])
    ]
    if not (named or selection.parts) and columns_named(table, _SESSION_COLUMNS):
        raise InputError(table.name, "seems to hold charging sessions, and no column of prices")
    likely = [i for i in named if i in numeric] or named[:1] or numeric
    # A column asked for by its full name wins over a likely one that only contains that name.
    exact = [i for i in free if any(key(part) == table.keys[i] for part in selection.unused)]
    for columns in (exact, named, numeric):
        if found := selection.match([table.header[i] for i in columns]):
            likely = [columns[i] for i in found]
            break
    if not likely:
        raise InputError(table.name, f"has no column of prices among {listed(table.header)}")
    if len(likely) > 1:
        raise selection.unclear(
            table.name, "several price columns", [table.header[i] for i in likely]
        )
    return likely[0]
