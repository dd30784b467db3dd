"""Read past charging sessions from a charger export or any table."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from app.files import limits
from app.files.sessions.columns import Columns, find_columns, has_sessions
from app.files.sessions.rows import MAX_POWER_KW, RowReader, UnusableError
from app.files.tables.load import load_table
from app.files.tables.names import listed, quoted
from app.files.tables.options import checked
from app.files.tables.table import Table
from app.model.charging.past_sessions import Stay
from app.model.errors import InputError

DEFAULT_MAX_POWER_KW = 7.4
MAX_ROWS_NAMED = 3


@dataclass(frozen=True)
class Skipped:
    row: str
    """Where it is in the file, such as `row 12`."""
    cause: str
    value: str = ""
    """The cell at fault, if one is."""

    def __str__(self) -> str:
        return f"{self.row}: {self.cause}" + (f": {quoted(self.value)}" if self.value else "")


@dataclass(frozen=True)
class SessionFile:
    stays: list[Stay]
    """At least one, by arrival. Ids are unique, and no two overlap on one charger."""
    skipped: list[Skipped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """Each assumption made, as a sentence."""

    def summary(self) -> str:
        """Describe how the file was read. It quotes the file, so show it as plain text."""
        by_cause = defaultdict(list)
        for skip in self.skipped:
            by_cause[skip.cause].append(skip.row + (f" {quoted(skip.value)}" if skip.value else ""))
        skipped = f"; skipped {_count(len(self.skipped), 'row')}" if self.skipped else ""
        lines = [f"Read {_count(len(self.stays), 'session')}{skipped}."]
        for cause, rows in by_cause.items():
            shown = ", ".join(rows[:MAX_ROWS_NAMED]) + (
                ", ..." if len(rows) > MAX_ROWS_NAMED else ""
            )
            lines.append(f"Skipped {len(rows):,}: {cause} ({shown}).")
        return "\n  ".join(lines + self.notes)


def read_sessions(
    data: bytes,
    name: str,
    *,
    timezone: str | None = None,
    columns: Mapping[str, str] | None = None,
    default_max_power_kw: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> SessionFile:
    """Read a sessions file. Rows that cannot be used are skipped, and listed in the result.

    `columns` maps a field, such as `arrival`, to the name of the column that holds it.
    """
    options, mapping = checked(timezone, date_order, decimal), columns or {}
    default_kw = DEFAULT_MAX_POWER_KW if default_max_power_kw is None else default_max_power_kw
    if not 0 < default_kw <= MAX_POWER_KW:
        raise InputError("--max-power-kw", f"must be above 0 and at most {MAX_POWER_KW:,}")
    table = load_table(data, name, lambda table: has_sessions(table, mapping))
    found = find_columns(table, mapping)
    reader = RowReader(table, found, options, default_kw)
    stays, skipped, seen = [], [], set()
    assumed: Counter[str] = Counter()
    for row, place in enumerate(table.places):
        try:
            stay = reader.stay(row)
        except UnusableError as error:
            skipped.append(Skipped(place, error.cause, error.value))
            continue
        if stay in seen and (stay.session_id or stay.charger_id):
            skipped.append(Skipped(place, "it repeats an earlier row"))
            continue
        seen.add(stay)
        stays.append(stay)
        assumed.update(dict.fromkeys(reader.assumed, 1))
    if not stays:
        raise InputError(name, f"none of its rows can be used; {skipped[0]}")
    stays = _with_unique_ids(stays, assumed)
    stays = _without_overlaps(sorted(stays, key=lambda stay: stay.arrival_s), assumed)
    days = (stays[-1].arrival_s - stays[0].arrival_s) / 86_400
    limits.check(name, days, limits.MAX_SPAN_DAYS, "days from its first arrival to its last")
    notes = [f"For {_count(count, 'session')}, {what}." for what, count in assumed.items()]
    return SessionFile(stays, skipped, _columns_used(table, found) + reader.notes + notes)


def _with_unique_ids(stays: list[Stay], assumed: Counter[str]) -> list[Stay]:
    taken = {stay.session_id for stay in stays}
    uses: Counter[str] = Counter()
    result = []
    for stay in stays:
        given = name = stay.session_id
        uses[given] += 1
        if uses[given] > 1 or not given:
            while (name := f"{given}#{uses[given]}" if given else f"s{uses[given]}") in taken:
                uses[given] += 1
            taken.add(name)
            if given:
                assumed["the id is already in use, so it gets a suffix such as #2"] += 1
        result.append(replace(stay, session_id=name))
    return result


def _without_overlaps(stays: list[Stay], assumed: Counter[str]) -> list[Stay]:
    """Give cars that overlap on one charger an outlet each, or an arrival would end the other."""
    taken = {stay.charger_id for stay in stays}
    outlets: dict[str, list[str]] = {name: [name] if name else [] for name in taken}
    free = {name: [0] if name else [] for name in taken}
    busy: dict[str, list[tuple[float, int]]] = defaultdict(list)
    result = []
    for stay in stays:
        given, names = stay.charger_id, outlets[stay.charger_id]
        while busy[given] and busy[given][0][0] <= stay.arrival_s:
            heapq.heappush(free[given], heapq.heappop(busy[given])[1])
        if not free[given]:
            name = f"{given}#{len(names) + 1}" if given else f"c{len(names) + 1}"
            while name in taken:
                name += "'"
            taken.add(name)
            free[given].append(len(names))
            names.append(name)
        outlet = heapq.heappop(free[given])
        heapq.heappush(busy[given], (stay.departure_s, outlet))
        if not given:
            assumed["no charger is named, so the car takes the first free one"] += 1
        elif outlet:
            assumed["the charger is in use, so the car takes another outlet, such as #2"] += 1
        result.append(replace(stay, charger_id=names[outlet]))
    return result


def _columns_used(table: Table, found: Columns) -> list[str]:
    renamed = [
        f"{name} from {' and '.join(quoted(table.header[i]) for i in columns)}"
        for name, columns in found.items()
        if table.header[columns[0]] != name and not name.endswith("_zone")
    ]
    used = {i for columns in found.values() for i in columns}
    unused = [name for i, name in enumerate(table.header) if name and i not in used]
    return [
        *([f"Columns: {', '.join(renamed)}."] if renamed else []),
        *([f"Other columns: {listed(unused)}."] if unused else []),
    ]


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
