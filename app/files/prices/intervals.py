"""Turns timestamps into intervals in UTC, allowing for clock changes, resolutions and gaps."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable
from datetime import datetime, timedelta, tzinfo
from itertools import groupby, pairwise

from app.files.prices.formats import Format
from app.files.prices.times import Stamps
from app.files.tables.names import quoted
from app.files.tables.numbers import is_missing
from app.files.tables.options import Options
from app.files.tables.stamps import is_clock, is_day_first, parse_stamp
from app.files.tables.table import Table
from app.files.tables.zones import instants, no_zone
from app.model.errors import InputError
from app.model.slots import SLOT_S

_HOUR_S = 3600
_MARKET_STEPS_S = (300, 900, 1800, 3600)
_MIN_STEPS_TO_OVERRULE_FORMAT = 4


def spans(
    table: Table,
    starts: Stamps | None,
    ends: Stamps | None,
    priced: list[bool],
    known: Format,
    options: Options,
) -> list[tuple[float, float, int]]:
    """Return (start, end, row) for each priced row. Other rows still help to find the lengths."""
    lead = starts or ends
    assert lead is not None
    end_texts = ends.texts if starts and ends else []
    order = known.date_order or options.date_order
    day_first = is_day_first(lead.texts, end_texts, order, lead.where)
    zone = lead.zone or options.zone
    moments = [parse_stamp(text, day_first, zone) for text in lead.texts]
    for row, moment in enumerate(moments):
        if moment is None and priced[row]:
            raise InputError(table.where(row), f"{quoted(lead.texts[row])} is not a date and time")
        if moment and moment.tzinfo is None and zone is None:
            raise no_zone(table.where(row), lead.texts[row])
    times_s = _in_utc(moments, zone, are_ends=starts is None)
    found = []
    for row, time_s in enumerate(times_s):
        if priced[row]:
            if time_s is None:
                cause = f"the clocks skip {quoted(lead.texts[row])} in {zone}"
                hint = "" if lead.zone else "; is --timezone right?"
                raise InputError(table.where(row), cause + hint)
            found.append((time_s, row))
    if not (starts and ends):
        stamps_s = sorted({time_s for time_s in times_s if time_s is not None})
        length_s = _lengths_s(
            stamps_s,
            starts is None,
            known.length_s,
            lead.where,
            starts is None and known.ending_if is not None,
        )
        if starts:
            return [(time_s, time_s + length_s[time_s], row) for time_s, row in found]
        return [(time_s - length_s[time_s], time_s, row) for time_s, row in found]
    begun = {start_s for start_s, _ in found}
    result, starts_s = [], sorted(begun)
    for start_s, row in found:
        text, start = ends.texts[row], moments[row]
        assert start is not None
        if is_missing(text):  # it holds until further notice
            result.append((start_s, _open_end_s(start_s, starts_s), row))
            continue
        end = parse_stamp(text, day_first, zone) or _next_on_clock(start, text)
        if end is None:
            raise InputError(table.where(row), f"the end {quoted(text)} is not a date and time")
        end_s = _end_s(start, start_s, end, ends.zone or zone or start.tzinfo)
        if end_s <= start_s:
            raise InputError(table.where(row), f"the end {quoted(text)} is not after the start")
        if not start_s % SLOT_S and end_s % SLOT_S >= SLOT_S - 60 and end_s not in begun:
            end_s += -end_s % SLOT_S  # an end of 00:14 or 00:14:59 means 00:15
        is_late = start_s % 60 == 1 and not end_s % 60  # some files start each row at :01
        result.append((start_s - is_late, end_s, row))
    return result


def _open_end_s(start_s: float, starts_s: list[float]) -> float:
    """Return the end of a row that has none, which is the next row's start.

    The last price lasts as long as the one before it, or else a day.
    """
    place = bisect_right(starts_s, start_s)
    if place < len(starts_s):
        return starts_s[place]
    return start_s + (start_s - starts_s[-2] if len(starts_s) > 1 else 24 * _HOUR_S)


def _in_utc(
    moments: list[datetime | None], zone: tzinfo | None, are_ends: bool
) -> list[float | None]:
    """Return each moment's Unix time. The rows' order separates the passes of a repeated hour."""
    if all(moment is None or moment.tzinfo for moment in moments):
        return [moment.timestamp() if moment else None for moment in moments]
    readings = [instants(moment, zone) if moment else () for moment in moments]
    firsts = [reading[0] for reading in readings if reading]
    backwards = 2 * sum(a > b for a, b in pairwise(firsts)) > len(firsts)
    repeats = Counter(reading for reading in readings if len(reading) == 2)
    times_s: list[float | None] = [reading[0] if reading else None for reading in readings]
    seen: Counter[float] = Counter()
    previous_s, second_pass = 0.0, False
    for row in range(len(moments))[:: -1 if backwards else 1]:
        reading, moment = readings[row], moments[row]
        if len(reading) == 2:
            same_hour = abs(reading[0] - previous_s) < _HOUR_S
            second_pass = same_hour and (second_pass or reading[0] <= previous_s)
            later = seen[reading[0]] % 2 if repeats[reading] > 1 else second_pass
            times_s[row] = reading[later]
            seen[reading[0]] += 1
            previous_s = reading[0]
        elif not reading and moment and are_ends:
            # An interval can end at the very moment when the clocks go forward.
            before = instants(moment - timedelta(seconds=1), zone)
            times_s[row] = before[0] + 1 if before else None
    return times_s


def _next_on_clock(start: datetime, text: str) -> datetime | None:
    """Parse an end that is only a time of day, as the first such time after `start`."""
    end = parse_stamp(f"{start.date()} {text}", True) if is_clock(text) else None
    if end and end <= start.replace(tzinfo=None):
        return end + timedelta(days=1)
    return end


def _end_s(start: datetime, start_s: float, end: datetime, zone: tzinfo | None) -> float:
    readings = instants(end, zone) or (end.replace(tzinfo=zone).timestamp(),)
    if end.tzinfo is None and len(instants(start, zone)) == 2:
        # The first pass through a repeated hour ends at 03:00 in some files, at 02:00 in others.
        on_clock_s = (end - start).total_seconds() % 86_400
        if end - start <= timedelta(days=1) and not _HOUR_S < on_clock_s < 23 * _HOUR_S:
            return start_s + (on_clock_s % _HOUR_S or _HOUR_S)
    return next((end_s for end_s in readings if end_s > start_s), start_s)


def _lengths_s(
    stamps_s: list[float],
    are_ends: bool,
    rule: Callable[[float], float] | None,
    where: str,
    is_irregular: bool,
) -> dict[float, float]:
    """Return each interval's length, by its only stamp. `is_irregular` allows uneven steps."""
    ordered = stamps_s[::-1] if are_ends else stamps_s
    steps = [abs(b - a) for a, b in pairwise(ordered)]
    if rule:
        ruled = [rule(stamp_s) for stamp_s in ordered]
        # The format's rule holds unless the file was resampled.
        if len(steps) < _MIN_STEPS_TO_OVERRULE_FORMAT or any(
            a == b for a, b in zip(ruled, steps, strict=False)
        ):
            return dict(zip(ordered, ruled, strict=True))
    if not steps:
        raise InputError(where, "one time does not tell how long a price holds; add an end column")
    if is_irregular and max(steps) <= _HOUR_S / 4:
        return dict(zip(ordered, [*steps, _MARKET_STEPS_S[0]], strict=True))
    lengths = _resolutions_s(steps)
    gaps = sum(length < step for length, step in zip(lengths, steps, strict=False))
    if (gaps > 2 and 2 * gaps > len(steps)) or (min(steps) > _HOUR_S and 3 * gaps >= len(steps)):
        cause = "the times are too uneven to tell how long each price holds; add an end column"
        raise InputError(where, cause)
    return dict(zip(ordered, lengths, strict=True))


def _resolutions_s(steps: list[float]) -> list[float]:
    """Return the interval length at each stamp, from the steps between stamps.

    A longer step is a new resolution if markets use it and it repeats. Otherwise it is a gap.
    """
    runs = [(step, len(list(run))) for step, run in groupby(steps)]
    shortest = min(steps)
    lasting = [
        step == shortest
        or (step in _MARKET_STEPS_S and count >= (2 if i in (0, len(runs) - 1) else 3))
        # Daily prices, on days of 23 to 25 hours.
        or (shortest >= 23 * _HOUR_S and step <= 25 * _HOUR_S)
        for i, (step, count) in enumerate(runs)
    ]
    resolution = runs[lasting.index(True)][0]
    lengths = []
    for (step, count), lasts in zip(runs, lasting, strict=True):
        resolution = step if lasts else resolution
        lengths += [min(step, resolution)] * count
    return [*lengths, resolution]
