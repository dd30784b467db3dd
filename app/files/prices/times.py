"""Finds a table's time columns, and builds each row's start and end as text."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import tzinfo

from app.files.prices import periods
from app.files.prices.formats import Format, columns_named
from app.files.tables.names import listed, words
from app.files.tables.options import Options
from app.files.tables.stamps import (
    has_zone,
    is_clock,
    is_date,
    is_day_first,
    is_serial,
    parse_stamp,
    split_range,
    without_midnight,
)
from app.files.tables.table import TIME_WORD, Table, is_time
from app.files.tables.unclear import UnclearError
from app.files.tables.zones import heading_zone, title_zone
from app.model.errors import InputError

_END_WORDS = {"end", "ends", "ending", "to", "until", "till", "bis", "ende", "til", "fin", "he"}
_END = re.compile("end(time|date)|(interval|period|hour|delivery|time)end|validto|^(slut|stop)")
_START = re.compile("start|begin|from|anfang|von$|fra$")
_METADATA = re.compile("updat|creat|publish|issue|modif|retriev|fetch|export|lastchanged")
"""Columns for when the data was made, and not when it applies."""
_ZONE = "timezone|tz|utcoffset"
_LIKE_OFFSET = re.compile(r"\d-\d\d:\d\d$")
_ENDING_TITLE = re.compile(r"(interval|hour|period)[- ]ending", re.IGNORECASE)
_MIN_DAY_ROWS = 24
_MAX_PERIODS_PER_HOUR = 12
_RANGE_SAMPLE_SIZE = 50


@dataclass(frozen=True)
class Stamps:
    """One end of every row's interval, as text."""

    texts: list[str]
    zone: tzinfo | None
    """The zone that the file or its format fixes for texts without an offset."""
    where: str
    heading: str


@dataclass(frozen=True)
class TimeColumns:
    table: Table
    known: Format
    options: Options
    dates: list[int]
    """Columns with dates, with or without a time of day."""
    clocks: list[int]
    """Columns with a time of day alone."""
    hours: list[int]
    """Columns that number the hours of a day."""
    periods: list[int]
    """Columns that number the periods of a day or of an hour."""

    @property
    def all(self) -> list[int]:
        return self.dates + self.clocks + self.hours + self.periods

    def stamps(self) -> tuple[Stamps | None, Stamps | None]:
        """Return the starts and the ends. A table may lack either."""
        table = self.table
        timed = [i for i in self.dates if not _are_days(table.probe(i))]
        if not timed and (self.clocks or self.hours or self.periods):
            return self._from_date_and_clock()
        columns = timed or self.dates
        if not table.has_header and len(columns) == 2:
            return self._whole(columns[0]), self._whole(columns[1])
        start = self._best([i for i in columns if not self._is_end(i)])
        end = self._best([i for i in columns if self._is_end(i)])
        # A local time beside a UTC one is only for display, and its zone may not be the site's.
        if start is not None and end is not None and self._is_fixed(start) != self._is_fixed(end):
            start, end = (start, None) if self._is_fixed(start) else (None, end)
        if start is None:
            return None, self._whole(columns[0] if end is None else end)
        if end is not None:
            return self._whole(start), self._whole(end)
        return self._one_column(start, table.cells(start))

    def _one_column(self, column: int, texts: list[str]) -> tuple[Stamps | None, Stamps | None]:
        if _are_ranges(texts):
            ends = [split_range(text) or (text, "") for text in texts]
            return (
                self._stamps(column, [start for start, _ in ends]),
                self._stamps(column, [end for _, end in ends]),
            )
        ending = self._is_end(column) or (
            not _START.search(self.table.keys[column])
            and (_ENDING_TITLE.search(self.table.title) or any(" 24:00" in t for t in texts))
        )
        if not (ending or _START.search(self.table.keys[column])):
            ending = self._look_like_ends(column, texts)
        stamps = self._stamps(column, texts)
        return (None, stamps) if ending else (stamps, None)

    def _look_like_ends(self, column: int, texts: list[str]) -> bool:
        """Return whether the format stamps each interval by its end.

        Raise `UnclearError` for local times that run from one step past midnight to midnight.
        """
        if self.known.ending_if:
            return self.known.ending_if(self.table)
        moments = [
            parse_stamp(text, True) or parse_stamp(text, False) for text in texts[:2] + texts[-1:]
        ]
        if len(texts) < _MIN_DAY_ROWS or self._is_fixed(column) or not all(moments):
            return False
        first, second, last = (60 * moment.hour + moment.minute for moment in moments if moment)
        if last == 0 < first == second - first <= 60:
            name = self.table.header[column]
            cause = "the times run up to midnight, so each may be an interval's end; "
            cause += "give --map end=COLUMN if it is, or --map start=COLUMN if not"
            raise UnclearError(
                self.table.where_column(column), cause, "map", (f"end={name}", f"start={name}")
            )
        return False

    def _from_date_and_clock(self) -> tuple[Stamps | None, Stamps | None]:
        table = self.table
        date = self._best([i for i in self.dates if not self._is_end(i)])
        days = list(map(without_midnight, table.cells(self.dates[0] if date is None else date)))
        start = self._best([i for i in self.clocks if not self._is_end(i)])
        end = self._best([i for i in self.clocks if self._is_end(i)])
        clock = end if start is None else start
        if clock is None or (clock in self.hours and table.keys[clock].startswith("hourending")):
            return self._from_numbers(days)
        texts = [f"{day} {time}" for day, time in zip(days, table.cells(clock), strict=True)]
        if start is not None and end is not None:
            return self._stamps(start, texts), self._whole(end)
        return self._one_column(clock, texts)

    def _from_numbers(self, days: list[str]) -> tuple[Stamps, Stamps]:
        table, column = self.table, (self.hours or self.periods)[0]
        offsets, minutes = [0] * len(days), 24 * 60
        if self.hours:
            first, minutes = self._first_hour(column), 60
            offsets = [60 * (hour - first) for hour in periods.numbers_in(table, column)]
        for period in self.periods[:1]:
            numbers = periods.numbers_in(table, period)
            if self.hours and max(numbers) > _MAX_PERIODS_PER_HOUR:  # they count the whole day
                offsets, minutes = [0] * len(days), 24 * 60
            minutes, first = periods.period_minutes(table, period, minutes), min(*numbers, 1)
            offsets = [at + minutes * (n - first) for at, n in zip(offsets, numbers, strict=True)]
        order = self.known.date_order or self.options.date_order
        day_first = is_day_first(days, [], order, table.where_column(self.dates[0]))
        zone = self._zone(column) or self.options.zone
        starts, ends = periods.spans(table, days, offsets, minutes, day_first, zone)
        return self._stamps(column, starts), self._stamps(column, ends)

    def _first_hour(self, column: int) -> int:
        """Return 0 if hours are numbered by their start, or 1 if by their end."""
        table, hours = self.table, periods.numbers_in(self.table, column)
        ranges = any(re.search("[-–]", cell) for cell in table.probe(column))
        if ranges or 0 in hours or _START.search(table.keys[column]) or table.keys[column] == "hb":
            return 0
        counts_from_one = self.periods and 0 not in periods.numbers_in(table, self.periods[0])
        if (
            max(hours) >= 24
            or set(hours) == set(range(1, 24))
            or self._is_end(column)
            or counts_from_one
        ):
            return 1
        raise InputError(
            table.where_column(column),
            "could count from 0 or from 1; name it 'hour beginning' or 'hour ending'",
        )

    def _whole(self, column: int) -> Stamps:
        return self._stamps(column, self.table.cells(column))

    def _stamps(self, column: int, texts: list[str]) -> Stamps:
        for zones in map(self.table.cells, columns_named(self.table, _ZONE)[:1]):
            # An offset or abbreviation in a column of its own belongs to the time.
            joined = (f"{text} {zone}" for text, zone in zip(texts, zones, strict=True))
            texts = [j if has_zone(j) else text for j, text in zip(joined, texts, strict=True)]
        return Stamps(
            texts, self._zone(column), self.table.where_column(column), self.table.header[column]
        )

    def _zone(self, column: int) -> tzinfo | None:
        table = self.table
        beside = self.dates[0] if column not in self.dates else column
        declared = {cell for i in columns_named(table, _ZONE) for cell in table.probe(i)}
        return (
            heading_zone(table.header[column])
            or heading_zone(table.header[beside])
            or (heading_zone(declared.pop()) if len(declared) == 1 else None)
            or title_zone(table.title, self.options.zone)
            or heading_zone(self.known.zone)
        )

    def _is_end(self, column: int) -> bool:
        return bool(
            _END_WORDS.intersection(words(self.table.header[column]))
            or _END.search(self.table.keys[column])
            or column in columns_named(self.table, self.known.ending)
        ) and not _START.search(self.table.keys[column])

    def _is_fixed(self, column: int) -> bool:
        """Return whether the column's heading or cells state a time zone."""
        named = heading_zone(self.table.header[column])
        return named is not None or any(map(has_zone, self.table.probe(column)))

    def _best(self, columns: list[int]) -> int | None:
        def rank(column: int) -> tuple[bool, bool, bool]:
            name = self.table.keys[column]
            return self._is_fixed(column), bool(_START.search(name)), "utc" in name

        best = max(map(rank, columns), default=None)
        tied = [column for column in columns if rank(column) == best]
        if not all(self.table.agree(i, tied[0]) for i in tied[1:]):
            names = listed(self.table.header[i] for i in tied)
            cause = f"has several time columns: {names}; choose with --map start=COLUMN"
            raise UnclearError(self.table.name, cause, "map")
        return tied[0] if tied else None


def time_columns(table: Table, known: Format, options: Options) -> TimeColumns:
    dates, clocks, hours, numbered = [], [], [], []
    for column, name in enumerate(table.keys):
        probe = table.probe(column)
        has_time_name = bool(TIME_WORD.search(name) or heading_zone(table.header[column]))
        if _METADATA.search(name) or re.fullmatch(_ZONE, name):
            continue
        if _mostly(is_time, probe) or (has_time_name and _mostly(is_serial, probe)):
            if has_time_name or not table.has_header or not _mostly(str.isdigit, probe):
                dates.append(column)
            continue
        if _mostly(lambda cell: is_clock((split_range(cell) or [cell])[0]), probe):
            clocks.append(column)
        if periods.HOUR.fullmatch(name) and _mostly(periods.NUMBER.fullmatch, probe):
            hours.append(column)
        elif periods.PERIOD.fullmatch(name) and _mostly(str.isdigit, probe):
            numbered.append(column)
    return TimeColumns(table, known, options, dates, clocks, hours, numbered)


def _mostly(test: Callable[[str], object], cells: list[str]) -> bool:
    return bool(cells) and 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)


def _are_days(texts: list[str]) -> bool:
    return all(is_date(without_midnight(text)) for text in texts)


def _are_ranges(texts: list[str]) -> bool:
    """Return whether texts such as `08:00-09:00` are ranges, and not a time with an offset.

    An offset stays the same for months, while a range's end changes with each row.
    """
    ranges = {text: ends[1] for text in texts[:_RANGE_SAMPLE_SIZE] if (ends := split_range(text))}
    if not all(_LIKE_OFFSET.search(text) for text in ranges):
        return True
    offsets = len(set(ranges.values()))
    return offsets > 2 or (offsets == len(ranges) == 2 and not any("T" in t for t in ranges))
