"""Days cut into numbered periods: hours, half hours, quarters, or parts of numbered hours."""

import re
from collections import defaultdict
from datetime import UTC, datetime, timedelta, tzinfo

from app.files.tables.names import quoted
from app.files.tables.stamps import parse_stamp
from app.files.tables.table import Table
from app.model.errors import InputError

_ZONE = "(utc|gmt|cet|cest|cetcest|local|[ecmp][spd]t)?"
HOUR = re.compile(
    f"{_ZONE}(delivery|trading|operating|opr|market)?"
    f"(hour(ending|end|beginning|start(ing)?|number|ofday)?|he|hb|hr|stunde|hora|heure|ora|uur|time){_ZONE}"
)
PERIOD = re.compile(
    "(delivery|settlement|trading|dispatch|opr)?(period[oe]?|interval)(number|no|id)?"
    "|quarter(hour)?|halfhour|ptu|isp|sp|mtu|position|slot"
)
_AFTER_CHANGE_MINUTES = 240
"""The clocks have changed by 04:00."""
NUMBER = re.compile(
    r"[Hh]?[Ee]? ?(\d{1,3})(?:\.0|:00(?::00)?| ?[-–] ?\d\d?| ?[XxAaBb*])?", re.ASCII
)
"""A letter or a star marks a pass through the repeated hour, which the rows' order tells too."""
_MINUTES_BY_NAME = {"settlementperiod": 30, "halfhour": 30, "quarter": 15, "quarterhour": 15}
_MINUTES_BY_NAME |= {"ptu": 15, "isp": 15}


def numbers_in(table: Table, column: int) -> list[int]:
    numbers = []
    for row, cell in enumerate(table.cells(column)):
        if not (found := NUMBER.fullmatch(cell)):
            cause = f"{quoted(cell)} is not an hour or period number; use a column of full times"
            raise InputError(table.where(row), cause)
        numbers.append(int(found[1]))
    return numbers


def period_minutes(table: Table, column: int, span_minutes: int) -> int:
    """Return a period's length, from the column's name or from how many fill a day or an hour."""
    numbers = numbers_in(table, column)
    count = max(numbers) + (0 in numbers)
    if named := _MINUTES_BY_NAME.get(table.keys[column]):
        return named
    slack_minutes = 60 * (span_minutes > 60)  # for a day on which the clocks change
    for minutes in (60, 30, 15, 10, 5):
        if abs(count * minutes - span_minutes) in (0, slack_minutes):
            return minutes
    cause = (
        "does not show how long a period is; name it 'hour ending', 'half hour' or 'quarter hour'"
    )
    raise InputError(table.where_column(column), cause)


def spans(
    table: Table,
    days: list[str],
    offsets_minutes: list[int],
    minutes: int,
    day_first: bool,
    zone: tzinfo | None,
) -> tuple[list[str], list[str]]:
    """Return each period's start and end as text, from its minutes after its day's midnight.

    When the clocks change, some publishers count on, to a 25th hour, and some go by the clock.
    """
    by_day = defaultdict(list)
    for day, offset in zip(days, offsets_minutes, strict=True):
        by_day[day].append(offset)
    changed = {
        day: _starts_on_clock_change(day, own, minutes, day_first, zone)
        for day, own in by_day.items()
    }
    starts, ends = [], []
    for row, (day, offset) in enumerate(zip(days, offsets_minutes, strict=True)):
        if start := changed[day].get(offset):
            starts.append(start.isoformat())
            ends.append((start + timedelta(minutes=minutes)).isoformat())
        elif 0 <= offset <= 24 * 60 - minutes:
            starts.append(f"{day} {offset // 60}:{offset % 60:02}")
            ends.append(f"{(offset + minutes) // 60}:{(offset + minutes) % 60:02}")
        else:
            cause = f"{quoted(day)} has no such hour in {zone or 'a zone that is not given'}"
            raise InputError(table.where(row), f"{cause}; is --timezone right?")
    return starts, ends


def _starts_on_clock_change(
    day: str, offsets: list[int], minutes: int, day_first: bool, zone: tzinfo | None
) -> dict[int, datetime]:
    """Return each period's start, by its offset, on a day of 23 or 25 hours.

    It is empty on other days, and if the periods go by the clock instead of counting on.
    """
    if zone is None or (midnight := parse_stamp(day, day_first)) is None:
        return {}
    start, end = ((midnight + timedelta(n)).replace(tzinfo=zone).astimezone(UTC) for n in (0, 1))
    length = (end - start) // timedelta(minutes=1)
    whole = range(0, length, minutes)
    in_order = list(dict.fromkeys(offsets))
    # Hours that go by their end on the clock leave out the one before the clocks go forward.
    is_short = len(in_order) == len(whole) and set(
        range(_AFTER_CHANGE_MINUTES, 24 * 60, minutes)
    ) <= set(in_order)
    if length == 24 * 60 or not (set(in_order) == set(whole) or (length < 24 * 60 and is_short)):
        return {}
    # Some put the 25th hour where it happens, after the second.
    is_inserted = length > 24 * 60 and in_order[0] == 0 and in_order[-1] == 24 * 60 - minutes
    in_order = in_order if is_inserted else sorted(in_order)
    return {
        offset: start + timedelta(minutes=at) for offset, at in zip(in_order, whole, strict=True)
    }
