"""When each interval of an event holds, by section 7.3 of the OpenADR 3.1 User Guide."""

import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import count
from typing import NamedTuple

import pendulum
from openadr3.entities.raw import RawIntervalPeriod, RawValuesMap

from app.feeds.openadr.models import Event
from app.model.errors import InputError

MAX_INTERVALS = 10_000
"""The limit for one event, in the days that are read at a time."""
LAST_S = datetime(2199, 1, 1, tzinfo=UTC).timestamp()
"""An end after this counts as no end."""
_NOW = ("0001-01-01", "0000-00-00")
"""The dates that mean "now", in 3.1 and in 3.0."""
_UNITS = "(?:([0-9]{1,12}(?:[.][0-9]{1,9})?)%s)?"
_DURATION = re.compile(
    "P(?=.*[0-9])" + _UNITS * 4 % tuple("YMWD") + "T?" + _UNITS * 3 % tuple("HMS")
)
MAX_RANDOM_S, MAX_MONTHS = 86_400, 12 * 200
_UNITS_S = (7 * 86_400, 86_400, 3600, 60, 1)
_EMPTY_PERIOD = RawIntervalPeriod.model_validate({})


class Interval(NamedTuple):
    id: int
    start_s: float
    end_s: float
    """Infinite if it has none."""
    random_s: float
    """The largest random shift that a client should give it, earlier or later."""
    payloads: list[RawValuesMap]


class Timing(NamedTuple):
    intervals: list[Interval]
    """In the event's order, before any repeat or cut."""
    cycle_s: float
    """The time after which the intervals repeat; infinite if they do not."""
    end_s: float

    def at(self, index: int) -> Interval | None:
        """Return an interval by its number, counted on through the repeats; None past the end."""
        cycle, place = divmod(index, len(self.intervals))
        interval, later_s = self.intervals[place], cycle * self.cycle_s if cycle else 0
        if (start_s := interval.start_s + later_s) >= self.end_s:
            return None
        return interval._replace(start_s=start_s, end_s=min(interval.end_s + later_s, self.end_s))

    def between(self, since_s: float, until_s: float) -> Iterator[tuple[int, Interval]]:
        """Yield the intervals that overlap the span, each with its number."""
        if not (size := len(self.intervals)):
            return
        first_s = min(interval.start_s for interval in self.intervals)
        first = size * int(max(since_s - first_s, 0) // self.cycle_s)
        for index in count(first):
            cycle = index // size
            if cycle and first_s + cycle * self.cycle_s >= min(until_s, self.end_s):
                return
            if index - first == MAX_INTERVALS:
                raise InputError("intervals", f"has more than {MAX_INTERVALS:,} in five days")
            if (each := self.at(index)) and each.end_s > since_s and each.start_s < until_s:
                yield index, each


def timing_of(event: Event, version: str, seen_s: float) -> Timing:
    """Work out the times of an event's intervals.

    `seen_s` is when the site first saw this version of the event, which is what "now" means in it.
    """
    intervals = [each for each in _intervals(event, version, seen_s) if each.end_s > each.start_s]
    if not intervals:
        return Timing([], math.inf, -math.inf)
    first_s, last_s = min(i.start_s for i in intervals), max(i.end_s for i in intervals)
    end_s = after(first_s, event.duration, "duration") if event.duration else first_s
    # PT0S is the field's default, which some servers write out.
    if end_s == first_s:
        return Timing(intervals, math.inf, last_s)
    return Timing(intervals, last_s - first_s if end_s > last_s else math.inf, end_s)


def _intervals(event: Event, version: str, seen_s: float) -> Iterator[Interval]:
    default = event.interval_period or _EMPTY_PERIOD
    if _is_now(default) and default.duration and after(0, default.duration, "duration") == 0:
        return  # the standard's way to cancel an event
    periods = [interval.interval_period or _EMPTY_PERIOD for interval in event.intervals or ()]
    if periods and not (default.start or periods[0].start):
        raise InputError("intervalPeriod.start", "is required, of the event or its first interval")
    starts_s = [_start_s(p, f"intervals.{n}.intervalPeriod.start") for n, p in enumerate(periods)]
    end_s, random = start_of(event, seen_s), default.randomize_start
    for place, (interval, own) in enumerate(zip(event.intervals or (), periods, strict=True)):
        where, stated_s = f"intervals.{place}", starts_s[place]
        start_s, length = end_s if stated_s is None else stated_s, own.duration or default.duration
        if start_s == math.inf:
            raise InputError(where, "follows an interval that has no end")
        end_s = after(start_s, length, f"{where}.duration") if length else start_s
        # In 3.0 a length of PT0S means no end.
        if not length or (version == "3.0" and end_s == start_s and not _is_now(own)):
            end_s = next(iter(starts_s[place + 1 : place + 2]), None) or math.inf
        random = own.randomize_start or random
        random_s = after(0, random.lstrip("-"), "randomizeStart") if random else 0
        if random_s > MAX_RANDOM_S:
            raise InputError("randomizeStart", "is more than a day")
        yield Interval(interval.id, start_s, end_s, random_s, interval.payloads)


def start_of(event: Event, seen_s: float) -> float:
    """Return the start of the event's own period, or else when it was first seen."""
    return _start_s(event.interval_period or _EMPTY_PERIOD, "intervalPeriod.start") or seen_s


def _is_now(period: RawIntervalPeriod) -> bool:
    return (period.start or "").startswith(_NOW)


def _start_s(period: RawIntervalPeriod, where: str) -> float | None:
    """Return None for a start that is left out, or means "now" or "after the last"."""
    if not period.start or _is_now(period):
        return None
    try:
        start = datetime.fromisoformat(period.start.upper())
        if start.tzinfo and start.timestamp() < LAST_S:
            return start.timestamp()
    except ValueError:
        pass
    raise InputError(where, f"{period.start[:40]!r} is not a time with an offset, before 2199")


def after(start_s: float, duration: str, where: str) -> float:
    """Add an ISO 8601 duration. Pendulum's parser refuses the guide's P0S, and wraps long ones."""
    if not (match := _DURATION.fullmatch(duration)):
        raise InputError(where, f"{duration[:40]!r} is not a duration such as PT15M")
    years, months, *others = (float(part or 0) for part in match.groups())
    if (months := 12 * years + months) >= MAX_MONTHS:
        return math.inf
    if months:
        start_s = pendulum.from_timestamp(start_s).add(months=round(months)).timestamp()
    end_s = start_s + sum(number * unit_s for number, unit_s in zip(others, _UNITS_S, strict=True))
    return end_s if end_s < LAST_S else math.inf
