"""Time zones as files name them, and wall-clock times around a change of the clocks."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from app.files.tables.names import quoted, words
from app.files.tables.unclear import UnclearError
from app.model.errors import InputError

_MAX_ZONE_CHARS = 64
_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2},
    **{"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11, "est": -5, "edt": -4},
    **{"cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
# In a heading, Europe's publishers write CET for local time, summer and winter.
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
_DECLARED = re.compile(
    r"(?:time ?zone|\b(?:times?|hours?|(?:time)?stamps?|dates?)\b[\w -]{0,20}? (?:are|is|in))\b"
    r"(.{1,60})",
    re.IGNORECASE,
)
_NAMED = re.compile(r"(?:\w{1,20} ){1,3}[Tt]ime\b|\((?:[A-Z]{3,4}/?){1,2}\)|\bUTC$")
_AMERICAN = {"eastern": "New_York", "central": "Chicago", "mountain": "Denver"}
_AMERICAN |= {"pacific": "Los_Angeles"}
_SPELLED = {
    "central european( summer)? time": "Europe/Brussels",
    "eastern european( summer)? time": "Europe/Helsinki",
    "australian eastern standard time": "UTC+10",
    "greenwich mean time|universal time": "UTC",
    **{
        f"(?<!australian ){side}( prevailing| daylight)? time": f"America/{city}"
        for side, city in _AMERICAN.items()
    },
}
# Standard time is taken literally only in a title. In a heading, EST often means local time.
_STANDARD = {
    rf"(?i:(?<!australian ){side} standard time)|\b{side[0].upper()}ST\b": f"UTC{hours}"
    for side, hours in zip(_AMERICAN, (-5, -6, -7, -8), strict=True)
}


def _iana(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        return None


def given_zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    if len(name) > _MAX_ZONE_CHARS or not (zone := _iana(name)):
        cause = f"{quoted(name)} is not an IANA zone, such as Europe/Oslo"
        raise UnclearError("--timezone", cause, "timezone")
    return zone


def suffix_zone(suffix: str, wall: datetime, zone: tzinfo | None) -> tzinfo:
    """Return the fixed offset that `+01:00` or `cest` means, or raise KeyError or ValueError."""
    if found := _OFFSET.fullmatch(suffix):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    # CST is also China's, so the site's own abbreviations come first.
    for fold in (0, 1):
        local = wall.replace(tzinfo=zone, fold=fold)
        if (local.tzname() or "").lower() == suffix:
            return timezone(local.utcoffset() or timedelta())
    return timezone(timedelta(hours=_HOURS[suffix]))


@lru_cache(maxsize=256)
def heading_zone(text: str) -> tzinfo | None:
    """Return the zone that a column's name states, as in `MTU (CET/CEST)` or `HourUTC`."""
    if (name := _IANA.search(text)) and (zone := _iana(name[0])):
        return zone
    for spelled, meant in _SPELLED.items():
        if re.search(spelled, text, re.IGNORECASE):
            return heading_zone(meant)
    if offset := _NAMED_OFFSET.search(text):
        try:
            return suffix_zone(offset[0], datetime.now(UTC), None)
        except (KeyError, ValueError):
            return None
    present = words(text)
    named = (zone for word, zone in _REGIONS.items() if word in present)
    return _iana(next(named, "UTC" if re.search("^(utc|gmt)|(utc|gmt)$", "".join(present)) else ""))


def title_zone(title: str, given: tzinfo | None) -> tzinfo | None:
    """Return the zone that a line above the table states: `Time zone: UTC` or `Prices (EST)`."""
    # A line with a time of day says when the report was made, in the zone of its maker.
    lines = [line for line in title.splitlines() if not re.search(r"\d:\d\d", line)]
    named = [text for line in lines for text in _NAMED.findall(line)]
    for text in (*_DECLARED.findall(title), *named):
        fixed = (meant for pattern, meant in _STANDARD.items() if re.search(pattern, text))
        if "CST" in text and str(given).startswith("Asia/"):
            return given  # China's
        if zone := heading_zone(text) or heading_zone(next(fixed, "")):
            return zone
    return None


def overruled(fixed: tzinfo | None, given: tzinfo | None) -> list[str]:
    """Return a note if the zone that a file or its format fixes is not the given one."""
    if fixed is None or given is None or str(fixed) == str(given):
        return []
    return [f"The file or its format fixes {fixed}, so the given timezone, {given}, is not used."]


def cell_zone(text: str, wall: datetime, zone: tzinfo | None) -> tzinfo | None:
    """Return the zone that a cell of a time zone column names."""
    try:
        return suffix_zone(text.lower(), wall, zone)
    except (KeyError, ValueError):
        return heading_zone(text[:_MAX_ZONE_CHARS])


def instants(moment: datetime, zone: tzinfo | None) -> tuple[float, ...]:
    """Return the instants at which clocks show this local time.

    There is usually one, but two in a repeated hour and none in a skipped one.
    """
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
