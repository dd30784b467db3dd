"""Time zones as files name them, and wall-clock times around a change of the clocks."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from app.files.tables.names import quoted, words
from app.files.tables.unclear import UnclearError
from app.model.errors import InputError

_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2},
    **{"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11, "est": -5, "edt": -4},
    **{"cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
# In a heading, Europe's publishers write CET for the clock on the wall, summer and winter.
_REGIONS = {
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Brussels"),
    **dict.fromkeys(("eet", "eest"), "Europe/Helsinki"),
    **{"wet": "Europe/Lisbon", "bst": "Europe/London", "aedt": "Australia/Sydney"},
    **{"aest": "Etc/GMT-10", "utc": "UTC", "gmt": "UTC"},
    **dict.fromkeys(("ept", "edt"), "America/New_York"),
    **dict.fromkeys(("ppt", "pdt"), "America/Los_Angeles"),
    "cpt": "America/Chicago",
}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])(\d\d?):?([0-5]\d)?", re.IGNORECASE | re.ASCII)
_NAMED_OFFSET = re.compile(r"(?:utc|gmt) ?[-+]\d\d?(?::?\d\d)?", re.IGNORECASE | re.ASCII)
_IANA = re.compile(r"\b[A-Z][a-z]{2,9}(?:/[A-Z][\w+-]{1,30}){1,2}", re.ASCII)
_DECLARED = re.compile(r"(?:time ?zone|times (?:are )?in)\b(.{1,60})", re.IGNORECASE)


def _iana(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        return None


def given_zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    if len(name) > 64 or not (zone := _iana(name)):
        cause = f"{quoted(name)} is not an IANA zone, such as Europe/Oslo"
        raise UnclearError("--timezone", cause, "timezone")
    return zone


def suffix_zone(suffix: str, wall: datetime, zone: tzinfo | None) -> tzinfo:
    """The fixed offset that `+01:00` or `cest` means. Raises KeyError or ValueError if none."""
    if found := _OFFSET.fullmatch(suffix):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    # CST is also China's, so the site's own abbreviations come first.
    for fold in (0, 1):
        local = wall.replace(tzinfo=zone, fold=fold)
        if (local.tzname() or "").lower() == suffix:
            return timezone(local.utcoffset() or timedelta())
    return timezone(timedelta(hours=_HOURS[suffix]))


def heading_zone(text: str) -> tzinfo | None:
    """The zone that a column's name states, as in `MTU (CET/CEST)` or `HourUTC`."""
    if (name := _IANA.search(text)) and (zone := _iana(name[0])):
        return zone
    if offset := _NAMED_OFFSET.search(text):
        try:
            return suffix_zone(offset[0], datetime.now(UTC), None)
        except (KeyError, ValueError):
            return None
    present = words(text)
    named = (zone for word, zone in _REGIONS.items() if word in present)
    return _iana(next(named, "UTC" if re.search("^(utc|gmt)|(utc|gmt)$", "".join(present)) else ""))


def title_zone(title: str) -> tzinfo | None:
    """The zone that a line above the table declares, as in `Time zone: UTC`."""
    return heading_zone(found[1]) if (found := _DECLARED.search(title)) else None


def cell_zone(text: str, wall: datetime, zone: tzinfo | None) -> tzinfo | None:
    """The zone that a row's own zone column gives."""
    try:
        return suffix_zone(text.lower(), wall, zone)
    except (KeyError, ValueError):
        return heading_zone(text[:64])


def instants(moment: datetime, zone: tzinfo | None) -> tuple[float, ...]:
    """When a clock shows this time: once; twice in a repeated hour; never in a skipped one."""
    if moment.tzinfo is not None:
        return (moment.timestamp(),)
    first = moment.replace(tzinfo=zone).timestamp()
    second = moment.replace(tzinfo=zone, fold=1).timestamp()
    if first == second:
        return (first,)
    return (first, second) if first < second else ()


def no_zone(where: str, text: str) -> InputError:
    return UnclearError(
        where,
        f"{quoted(text)} has no UTC offset and the file names no zone; "
        "give --timezone, such as --timezone Europe/Oslo",
        "timezone",
    )
