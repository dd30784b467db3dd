"""Works out which column of a sessions file holds each field."""

import re
from collections.abc import Mapping
from itertools import chain

from app.files.tables.names import listed, matches, quoted
from app.files.tables.numbers import is_missing, is_number
from app.files.tables.stamps import is_clock, is_date, is_serial, is_stamp, without_midnight
from app.files.tables.table import Table
from app.model.errors import InputError

_OF = "(utc|gmt|local)?(session|transaction|charge|charging)?"
_WHEN = "(date|time|datetime|timestamp|at|dateandtime)?(utc|gmt|local|cet|cetcest)?"
_CHARGER = (
    "(charger|evse|(charg(e|ing)|load)(point|box|post|pole)|(charg(e|ing))?station|wallbox"
    "|lade(punkt|station|saule|boks)|(borne|point)de(re)?charge|borne|pdc|laad(paal|punt)|lader"
    "|ladd(are|punkt|box)|cargador|puntode(re)?carga|colonnina)"
)
_ID = "(id|identity|identifier|identifiant)"
_NAME = "(name|nom|naam|navn|namn|nombre|number|numero|nummer|nr|no?|serial(number)?|code)"
_OF_THE = "(de|dela|du|del)?"
_EVSE = "evse(id|number|no)?"
_ZONE = "(utc|gmt|local)?"
_METER = "(meter|register|counter|odometer|zahlerstand)?(value|reading)?"
_WH = "(in)?([km]?wh)?"
# For each field, patterns for `names.key` of a column's name, the most reliable first.
_PATTERNS = {
    "session_id": (
        "(charging)?(session|transaction|event)(id|number|no)?|chargingevent|plugineventid|transactionpk",
        "id|objectid",
    ),
    "charger_id": (
        f"(cp|{_CHARGER}){_ID}|{_ID}{_OF_THE}{_CHARGER}(itinerance|local)?",
        f"{_CHARGER}{_NAME}?|{_NAME}{_OF_THE}{_CHARGER}",
    ),
    "driver_id": (
        "(driver|user|customer)(id|number|no)?",
        "idtag|idtoken|startcard|(id)?(rfid|tag|card|token|badge)(id|uid|number|no)?",
    ),
    "connector": (
        f"(({_ID}|{_NAME}){_OF_THE})?"
        f"(connector|port|outlet|socket|connecteur|prise|anschluss|uttak|conector)({_ID}|{_NAME})?",
        "plug(id|number|no)",
    ),
    "arrival": (
        f"{_ZONE}(arrival|arrived?|(car)?connect(ion|ed)?|(start)?plug(ged)?in|ankunft){_WHEN}",
        f"{_OF}(start(ed)?|beginn?|from){_WHEN}|startzeit|(date|heure)?(de)?debut(de(la)?(session|(re)?charge))?",
        "date|time|datetime",
        f"created{_WHEN}",
    ),
    "departure": (
        f"{_ZONE}(departure|depart(ed)?|(car)?disconnect(ion|ed)?|(end)?plug(ged)?out"
        f"|unplug(ged)?){_WHEN}",
        f"{_OF}(end(ed|e)?|stop(ped)?|finish(ed)?|to){_WHEN}|endzeit|abfahrt"
        "|(date|heure)?(de)?fin(de(la)?(session|(re)?charge))?",
    ),
    "duration": (
        "((total|session|connection|parking)?duration|connectedtime)"
        "(hhmm(ss)?|h(ours)?|min(utes)?|s(econds)?)?",
    ),
    "energy_kwh": (
        f"(total|delivered|charged)?l?energ(y|ie|i)(delivered|charged|consumed|used|delivree|consommee)?{_WH}",
        "(total|el|delivered|charged)?k?wh(delivered|total|charged|consumed)?|kilowatthours",
        f"(consumption|consum(ed)?|usage|volume|verbrauch|consommation){_WH}",
    ),
    "meter_start": (f"{_METER}(start|begin|initial|anfang){_METER}{_WH}",),
    "meter_stop": (f"{_METER}(stop|ende?|final){_METER}{_WH}",),
    "max_power_kw": ("(max(imum)?|rated|peak|charger)(charging)?(power(k?w)?|kw)",),
    "stated_departure": (f"(userinputs)?(stated|requested|planned)departure{_WHEN}",),
    "stated_energy_kwh": (f"(stated|requested)energy{_WH}|(userinputs)?kwhrequested",),
    "max_discharge_kw": ("max(imum)?discharge?(ing)?(power)?(k?w)?",),
    "lend_kwh": (f"lend(able)?(energy)?{_WH}",),
    "arrival_zone": ("(start|arrival)timezone", "timezone|tz"),
    "departure_zone": ("(end|departure)timezone", "timezone|tz"),
}
FIELDS = tuple(field for field in _PATTERNS if not field.endswith("_zone"))
_TIMES = ("arrival", "departure", "stated_departure")
# Exports that do not state their zone: the zone, and the columns that identify the export.
_FORMATS = {
    "Dundee": ("Europe/London", {"chargingevent", "cpid", "totalkwh"}),
    "Norwegian apartments": ("Europe/Oslo", {"garageid", "startplugin", "elkwh"}),
    "Zaptec API": ("UTC", {"deviceid", "startdatetime", "commitenddatetime"}),
}
_MOSTLY_SHARE = 0.75

Columns = dict[str, list[int]]


def format_zone(table: Table) -> str:
    return next((zone for zone, marks in _FORMATS.values() if marks <= set(table.keys)), "")


def has_sessions(table: Table, mapping: Mapping[str, str]) -> bool:
    try:
        find_columns(table, mapping)
    except InputError:
        return False
    return True


def find_columns(table: Table, mapping: Mapping[str, str]) -> Columns:
    """Return each field's columns.

    Most have one. A time may have a date and a time of day, and a charger id has fallbacks.
    """
    found = dict(_mapped(table, field, name) for field, name in mapping.items())
    taken = {column for columns in found.values() for column in columns}
    outlets = (
        _evse_outlets(table, taken, found.get("charger_id")) if "connector" not in found else []
    )
    taken.update(outlets)
    for field, patterns in _PATTERNS.items():
        if field not in found and (columns := _recognised(table, field, patterns, taken)):
            found[field] = columns
    if outlets:
        plugs = [i for i in found.get("connector", []) if len(set(table.cells(i))) > 1]
        found["connector"] = outlets + plugs
    if "charger_id" not in found and {"sharedid", "userid"} <= set(table.keys):
        # In Norway's apartment reports, a private charger goes by its owner.
        found["charger_id"] = [table.keys.index("sharedid"), table.keys.index("userid")]
    if "departure" in found:
        found.pop("duration", None)
    if "energy_kwh" in found and not {"meter_start", "meter_stop"} <= mapping.keys():
        found = {
            field: columns for field, columns in found.items() if not field.startswith("meter_")
        }
    substitutes = {"departure": {"duration"}, "energy_kwh": {"meter_start", "meter_stop"}}
    for field in ("arrival", "departure", "energy_kwh"):
        if field not in found and not substitutes.get(field, {field}) <= found.keys():
            raise InputError(
                table.name,
                f"has no column that is known to hold {field}; "
                f"name it with --map {field}=COLUMN, from {listed(filter(None, table.header))}",
            )
    return found


def _evse_outlets(table: Table, taken: set[int], mapped: list[int] | None) -> list[int]:
    """Return the EVSE column if it names a charger's outlets, not the charger.

    It does if it holds small numbers, or if one charger id has several values in it.
    """
    evses = [i for i, name in enumerate(table.keys) if i not in taken and re.fullmatch(_EVSE, name)]
    ids, names = _PATTERNS["charger_id"]
    for evse in evses[:1]:
        cells = table.cells(evse)
        if all(len(cell.removesuffix(".0")) < 3 or is_missing(cell) for cell in cells):
            return (
                [evse] if mapped or _recognised(table, "charger_id", (ids, names), {evse}) else []
            )
        for charger in (mapped or _recognised(table, "charger_id", (ids,), {evse}))[:1]:
            pairs = {pair for pair in zip(table.cells(charger), cells, strict=True) if all(pair)}
            return [evse] if len(pairs) > len(dict(pairs)) else []
    return []


def _mapped(table: Table, field: str, name: str) -> tuple[str, list[int]]:
    if not (fields := matches(field, FIELDS)):
        raise InputError("--map", f"{quoted(field)} is not one of {', '.join(FIELDS)}")
    field = FIELDS[fields[0]]
    joined = field in _TIMES and name not in table.header
    columns = []
    for part in name.split("+", 1) if joined else [name]:
        if len(found := matches(part.strip(), table.header)) != 1:
            how_many = "several columns" if found else "no column"
            cause = f"{quoted(part)} matches {how_many} of {listed(filter(None, table.header))}"
            raise InputError(f"--map {field}", cause)
        columns += found
    return field, columns


def _recognised(table: Table, field: str, patterns: tuple[str, ...], taken: set[int]) -> list[int]:
    named = [
        [i for i, name in enumerate(table.keys) if i not in taken and re.fullmatch(pattern, name)]
        for pattern in patterns
    ]
    if field.startswith("meter_"):  # "Start" alone is a time
        named = [[i for i in group if _are_meter_values(table, i)] for group in named]
    if field == "charger_id":  # where the best column is empty, the next one is used
        every = [i for group in named for i in group]
        full = (n for n, i in enumerate(every, 1) if not any(map(is_missing, table.cells(i))))
        return every[: next(full, None)]
    if field in _TIMES:  # "Connected time" may be a length of time
        named = [[i for i in group if not _are_amounts(table, i)] for group in named]
    columns = next(filter(None, named), [])
    if field in _TIMES:
        every = [i for group in named for i in group if table.probe(i)]
        clocks = [i for i in every if _is_mostly(table, i, clock=True)]
        dates = [i for i in every if _is_mostly(table, i, clock=False)]
        likely = columns if dates or set(columns) - set(clocks) else list(chain(*named[:2]))
        whole = [i for i in likely if i not in clocks and i not in dates]
        if not whole and clocks:
            return dates[:1] + clocks[:1]
        columns = [i for i in whole if "utc" in table.keys[i]] or whole or columns
    needed = field in (*_TIMES, "energy_kwh", "max_power_kw")
    if needed and not all(table.agree(i, columns[0]) for i in columns[1:]):
        names = listed(table.header[i] for i in columns)
        cause = f"has several columns for {field}: {names}; choose with --map {field}=COLUMN"
        raise InputError(table.name, cause)
    return columns[:1]


def _are_amounts(table: Table, column: int) -> bool:
    probe = table.probe(column)
    return bool(probe) and all(
        is_number(cell) and not (is_stamp(cell) or is_serial(cell)) for cell in probe
    )


def _are_meter_values(table: Table, column: int) -> bool:
    is_bare = table.keys[column] in ("start", "begin", "stop", "end", "ende", "anfang")
    return not is_bare and all(map(is_number, table.probe(column)))


def _is_mostly(table: Table, column: int, clock: bool) -> bool:
    """Return whether the column mostly holds times of day (`clock`), or else mostly bare dates."""
    probe = table.probe(column)
    fitting = map(is_clock, probe) if clock else map(is_date, map(without_midnight, probe))
    return sum(fitting) > _MOSTLY_SHARE * len(probe)
