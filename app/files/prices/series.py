"""Picking one series of prices from a table that has several, side by side or row by row."""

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
# These are one series as long as their values take turns and never share a time.
_IN_TURN = "resolution(code)?|name"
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
    _IN_TURN,
)
_OF_SESSIONS = "(session|charger|transaction)(id)?|arrival|departure|(energy|total)kwh"
_WHOLE_PRICE = {"lmp", "lmpprc"}
_COMPONENT = re.compile("(congestion|loss|losses)(price.*|[$€£/]*[km]wh)?$")


class _Wishes:
    """The names in `--column`. Each must match something, so that none is silently ignored."""

    def __init__(self, column: str | None, header: list[str]) -> None:
        whole = bool(column and matches(column, header))
        parts = [column or ""] if whole else (column or "").split(",")
        self.parts = [part.strip() for part in parts if part.strip()]
        self.unused = set(self.parts)
        self.offered: list[str] = []

    def among(self, labels: list[str]) -> list[int]:
        self.offered += labels
        for part in self.parts:
            if part in self.unused and (found := matches(part, labels)):
                self.unused.remove(part)
                return found
        return []

    def ask(self, where: str, what: str, labels: list[str]) -> InputError:
        chosen = [part for part in self.parts if part not in self.unused]
        more = ", adding it after a comma" if chosen else ""
        cause = f"has {what}: {listed(labels)}; choose one with --column{more}"
        choices = [",".join([*chosen, label]) for label in labels[: limits.MAX_COLUMNS]]
        return UnclearError(where, cause, "column", choices)


def choose_series(
    table: Table, known: Format, times: Collection[int], column: str | None, price: int | None
) -> tuple[Table, int]:
    """The rows of the chosen series, and the column that holds its prices."""
    wishes = _Wishes(column, table.header)
    labels = [i for pattern in _LABELS for i in columns_named(table, pattern) if i not in times]
    free = [i for i in range(len(table.header)) if i not in times and i not in labels]
    # OASIS names a component twice over, and once is enough.
    twins = columns_named(table, _PRICE_PART)[1:]
    for label in (i for i in labels if i not in twins):
        table = _one_label(table, label, times, wishes, known.label)
    table = _by_other_labels(table, [i for i in free if i != price], times, wishes)
    price = _price_column(table, known, free, wishes) if price is None else price
    if wishes.unused:
        offered = listed(dict.fromkeys(filter(None, wishes.offered)))
        cause = f"{table.name} has no {listed(wishes.unused)}, only {offered}"
        raise UnclearError("--column", cause, "column")
    return table, price


def _by_other_labels(
    table: Table, free: list[int], times: Collection[int], wishes: _Wishes
) -> Table:
    """While many rows share their times, any column of words that tells them apart is a label."""

    def is_label(column: int) -> bool:
        stamps, cells = _stamps(table, times), table.cells(column)
        apart = len(set(zip(stamps, cells, strict=True)))
        repeats = len(set(cells)) < len(cells) or len(set(stamps)) == 1
        return 2 * apart >= 3 * len(set(stamps)) and repeats

    def is_wished(column: int) -> bool:
        labels = list(dict.fromkeys(table.cells(column)))[: limits.MAX_COLUMNS]
        return any(matches(part, labels) for part in wishes.unused)

    words = [i for i in free if not all(map(is_number, table.probe(i)))]
    ids = [i for i in free if i not in words and re.search("id$|number$|code$", table.keys[i])]
    wished = [
        i
        for i in words + ids
        if not matches(",".join(wishes.unused), table.header) and is_wished(i)
    ]
    for column in dict.fromkeys(wished + words + ids):
        if (column in wished and is_wished(column)) or is_label(column):
            table = _one_label(table, column, times, wishes, None)
    return table


def _stamps(table: Table, times: Collection[int]) -> list[tuple[str, ...]]:
    return [tuple(row[i] for i in times) for row in table.rows]


def _one_label(
    table: Table, column: int, times: Collection[int], wishes: _Wishes, usual: str | None
) -> Table:
    name, cells = table.keys[column], table.cells(column)
    spelled = {cell: _sequence(cell) if name == "sequence" else cell for cell in set(cells)}
    keys = {cell: key(label) for cell, label in spelled.items()}
    by_key = {keys[cell]: spelled[cell] for cell in dict.fromkeys(cells) if keys[cell]}
    names, labels = list(by_key), list(by_key.values())
    found = wishes.among(labels) or matches(usual or "", labels)
    if not found and labels and re.fullmatch(_PRICE_PART, name):
        # OASIS lists the price's components, which are no prices to pay, in rows of their own.
        found = [i for i, label in enumerate(names) if label in _WHOLE_PRICE]
        if not found:
            raise wishes.ask(table.name, "no LMP rows, only", labels)
    found = found or list(range(len(labels)))
    if len(found) > 1:
        stamps = _stamps(table, [i for i in times if not table.keys[i].startswith("end")] or times)
        in_turn = len(set(stamps)) == len(set(zip(stamps, cells, strict=True)))
        if re.fullmatch(_IN_TURN, name) and in_turn:
            return table
        what = f"several values of {quoted(table.header[column])}"
        raise wishes.ask(table.name, what, [labels[i] for i in found])
    if len(labels) < 2:
        return table
    return table.only([i for i, cell in enumerate(cells) if keys[cell] == names[found[0]]])


def _sequence(cell: str) -> str:
    """ENTSO-E writes `Sequence Sequence 1`, `1`, or no number while there is one auction."""
    number = re.search(r"\d+", cell)
    return f"Sequence {number[0] if number else 1}"


def _price_column(table: Table, known: Format, free: list[int], wishes: _Wishes) -> int:
    numeric = [i for i in free if any(map(is_number, table.probe(i)))]
    named = [i for i in columns_named(table, known.price) if i in free] or [
        i
        for i in free
        if (PRICE_WORD.search(table.keys[i]) or price_unit_in(table.header[i]))
        and not _COMPONENT.search(table.keys[i])
    ]
    if not (named or wishes.parts) and columns_named(table, _OF_SESSIONS):
        raise InputError(table.name, "seems to hold charging sessions, and no column of prices")
    likely = [i for i in named if i in numeric] or named[:1] or numeric
    # A column asked for by its full name wins over a likely one that only contains that name.
    exact = [i for i in free if any(key(part) == table.keys[i] for part in wishes.unused)]
    for columns in (exact, named, numeric):
        if found := wishes.among([table.header[i] for i in columns]):
            likely = [columns[i] for i in found]
            break
    if not likely:
        raise InputError(table.name, f"has no column of prices among {listed(table.header)}")
    if len(likely) > 1:
        raise wishes.ask(table.name, "several price columns", [table.header[i] for i in likely])
    return likely[0]
