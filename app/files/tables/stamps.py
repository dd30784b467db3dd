"""Parses timestamps ("stamps"). No part is guessed: a stamp is read completely or not at all."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

from app.files.limits import YEARS
from app.files.tables.names import quoted
from app.files.tables.unclear import UnclearError
from app.files.tables.zones import suffix_zone

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
)
_MONTHS = {
    name[:length]: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, None)
}
_CLOCK = r"(\d\d?)(?:[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m)) ?(?:([ap])\.?m\b\.?)?"
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[/.]\d\d?[/.]\d\d|(?:19|20)\d{6}"
    r"|\d\d?\.?[- ][a-zä]{3,9}\.?[- ](?:\d{4}|\d\d)|[a-zä]{3,9}\.? \d\d?,? \d{4})"
    rf"(?:(?:t|,? | at ){_CLOCK} ?\(?(z|[a-z]{{2,5}}|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)?\)?)?",
    re.ASCII,
)
_ONLY_CLOCK = re.compile(rf"(?=.*[:m]){_CLOCK}", re.ASCII)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(Z|[-+]\d\d:\d\d)?", re.ASCII)
_EPOCH = re.compile(r"[1-4]\d{9}(\d{3})?(\.\d+)?", re.ASCII)
_SERIAL = re.compile(r"[3-7]\d{4}([.,]\d+)?", re.ASCII)
_DAY_MONTH = re.compile(r"(?:[A-Za-z]+,? )?(\d\d?)([-/.])(\d\d?)\2\d\d", re.ASCII)
_PARTS = re.compile(r"\d+|[a-zä]+")
_MIDNIGHT = re.compile(r"[T ](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)$")
_ZONE_NAME = re.compile(r"(GMT[-+]\d{4}) \([^()]*\)$")
"""JavaScript writes the zone's name after its offset."""
_MAX_STAMP_CHARS = 80


def _tidy(text: str) -> str:
    if text.endswith(")"):
        text = _ZONE_NAME.sub(r"\1", text[:200])
    if len(text) > _MAX_STAMP_CHARS:
        return ""
    if not text.isascii():
        text = re.sub("[−–—]", "-", unicodedata.normalize("NFKC", text))
    return " ".join(text.lower().split())


def is_stamp(text: str) -> bool:
    """Return whether the text looks like a date, with or without a time of day."""
    return bool(_EPOCH.fullmatch(text) or _STAMP.fullmatch(_tidy(text)))


def is_serial(text: str) -> bool:
    """Return whether the text could be a spreadsheet's serial date, a count of days."""
    return bool(_SERIAL.fullmatch(text))


def is_date(text: str) -> bool:
    """Return whether the text is a date with no time of day."""
    found = _STAMP.fullmatch(_tidy(text))
    return found[2] is None if found else is_serial(text) and text.isdigit()


def without_midnight(text: str) -> str:
    """Strip a trailing 00:00. Databases add one to a date even if the time has its own column."""
    return _MIDNIGHT.sub("", text)


def is_clock(text: str) -> bool:
    """Return whether the text is a time of day with no date."""
    return bool(_ONLY_CLOCK.fullmatch(_tidy(text)))


def has_zone(text: str) -> bool:
    found = _STAMP.fullmatch(_tidy(text))
    return bool(found[6] if found else _EPOCH.fullmatch(text))


def split_range(text: str) -> tuple[str, str] | None:
    """Return the two ends of `01.01.2025 00:00 - 01.01.2025 01:00` or of `00:00-01:00`."""
    if len(text) > 2 * _MAX_STAMP_CHARS:
        return None
    for dash in (r"\s+(?:[-–—]|to)\s+", r"(?<=:\d\d)[-–—](?=\d\d?:\d\d$)", r"(?<=Z)/"):
        if len(ends := re.split(dash, text)) == 2:
            return ends[0], ends[1]
    return None


def parse_stamp(text: str, day_first: bool, zone: tzinfo | None = None) -> datetime | None:
    """Parse a timestamp, or return None. `zone` only resolves an abbreviation such as CST."""
    try:
        moment = _parse(text, day_first, zone)
    except (ValueError, KeyError, OverflowError):
        return None
    return moment if moment and moment.year in YEARS else None


def _parse(text: str, day_first: bool, zone: tzinfo | None) -> datetime | None:
    if _ISO.fullmatch(text) and text[11:13] != "24":
        return datetime.fromisoformat(text)
    if epoch := _EPOCH.fullmatch(text):
        return datetime.fromtimestamp(float(text) / (1000 if epoch[1] else 1), UTC)
    if is_serial(text):
        seconds = round(float(text.replace(",", ".")) * 86_400)
        return _day("1899-12-30", True) + timedelta(seconds=seconds)
    if not (found := _STAMP.fullmatch(_tidy(text))):
        return None
    day, hour, minute, second, half, suffix = found.groups()
    wall = _day(day, day_first) + _time_of_day(hour, minute, second, half)
    return wall.replace(tzinfo=suffix_zone(suffix, wall, zone)) if suffix else wall


@lru_cache(maxsize=4096)
def _day(text: str, day_first: bool) -> datetime:
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else _PARTS.findall(text)
    if parts[0].isalpha():
        month, day, year = parts
    elif len(parts[0]) == 4:
        year, month, day = parts
    elif day_first or parts[1].isalpha():
        day, month, year = parts
    else:
        month, day, year = parts
    return datetime(  # noqa: DTZ001 - a wall-clock time, placed in its zone later
        int(year) + (2000 if len(year) == 2 else 0),
        _MONTHS[month] if month.isalpha() else int(month),
        int(day),
    )


@lru_cache(maxsize=4096)
def _time_of_day(
    hour: str | None, minute: str | None, second: str | None, half: str | None
) -> timedelta:
    hours, minutes = int(hour or 0), int(minute or 0)
    seconds = float((second or "0").replace(",", "."))
    if minutes > 59 or seconds >= 60 or (hours, minutes, seconds) > (24, 0, 0):
        raise ValueError("no such time of day")
    if half:
        if hours > 12:
            raise ValueError("no such hour on a 12-hour clock")
        hours = hours % 12 + (12 if half == "p" else 0)
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)


def is_day_first(
    starts: Sequence[str], ends: Sequence[str], date_order: str | None, where: str
) -> bool:
    """Decide whether dates such as 01/02/2025 have the day first.

    The dates themselves decide if they can, then `date_order`, then dots as in 01.02.2025.
    Otherwise it raises `UnclearError`.
    """
    date_order = date_order if date_order in ("dmy", "mdy") else None
    dates = {found[0]: found for text in (*starts, *ends) if (found := _DAY_MONTH.match(text))}
    day_first = [d.string for d in dates.values() if int(d[3]) <= 12 < int(d[1]) <= 31]
    month_first = [d.string for d in dates.values() if int(d[1]) <= 12 < int(d[3]) <= 31]
    if day_first and month_first and not date_order:
        raise UnclearError(
            where,
            f"{quoted(day_first[0])} has the day first but {quoted(month_first[0])} the month; "
            "correct the dates, or give --date-order dmy or --date-order mdy",
            "date_order",
            ("dmy", "mdy"),
        )
    if bool(day_first) != bool(month_first):
        return bool(day_first)
    ambiguous = [d for d in dates.values() if int(d[1]) != int(d[3])]
    if not ambiguous:
        return True
    # A row that runs past midnight does so by hours in one reading, and by a month in the other.
    overnight = {
        order
        for start, end in zip(starts, ends, strict=False)
        if start[:5] != end[:5]
        for order in (True, False)
        if _is_overnight(parse_stamp(start, order), parse_stamp(end, order))
    }
    if len(overnight) == 1 and not day_first:
        return overnight.pop()
    if date_order:
        return date_order == "dmy"
    if all(d[2] == "." for d in ambiguous):
        return True
    raise UnclearError(
        where,
        f"{quoted(ambiguous[0].string)} could have the day or the month first; "
        "give --date-order dmy or --date-order mdy",
        "date_order",
        ("dmy", "mdy"),
    )


def _is_overnight(start: datetime | None, end: datetime | None) -> bool:
    if start is None or end is None:
        return False
    return (end.date() - start.date()).days == 1 and end.time() < start.time()
