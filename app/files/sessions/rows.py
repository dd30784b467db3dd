"""Reads one row of a sessions file as a stay, or says why it cannot be used."""

import math
import re
import unicodedata
from datetime import datetime, timedelta, tzinfo
from statistics import median

from app.files.sessions.columns import Columns, format_zone
from app.files.tables import swapped_dates
from app.files.tables.names import quoted, words
from app.files.tables.numbers import is_missing
from app.files.tables.options import Options
from app.files.tables.stamps import (
    has_zone,
    is_clock,
    is_date,
    is_day_first,
    parse_stamp,
    without_midnight,
)
from app.files.tables.table import Table
from app.files.tables.zones import cell_zone, heading_zone, instants, no_zone, overruled, title_zone
from app.model.charging.past_sessions import Stay
from app.model.errors import InputError
from app.model.events import MAX_STAY_S

RATINGS_KW = (3.7, 7.4, 11.0, 22.0, 50.0, 150.0, 350.0)
MAX_ENERGY_KWH = 2_000
MAX_POWER_KW = 4_000
LIKE_WATTS = 500
"""With no unit named, a median above this looks like W or Wh, not kW or kWh."""
LIKE_METER_WH = 200
"""With no unit named, meter values whose median gain is above this are taken as Wh."""
POWER_TOLERANCE = 1.01
_SCALES = {"kwh": 1, "kw": 1, "wh": 1e-3, "w": 1e-3, "mwh": 1e3, "mw": 1e3}
_SECONDS = {"h": 3600, "hours": 3600, "min": 60, "minutes": 60, "s": 1, "seconds": 1}
_DURATION = re.compile(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d))?", re.ASCII)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_MAX_ID_CHARS = 110  # so that a suffix still fits the API's 128


class UnusableError(Exception):
    def __init__(self, cause: str, value: str = "") -> None:
        self.cause = cause
        self.value = value


class RowReader:
    def __init__(self, table: Table, columns: Columns, options: Options, default_kw: float) -> None:
        self.table, self.columns, self.options = table, columns, options
        self.default_kw = default_kw
        self.notes: list[str] = []
        """What was assumed of the whole file."""
        self.assumed: list[str] = []
        """What was assumed of the row read last."""
        self.texts = {field: self._texts(field) for field in columns}
        for field in ("arrival", "departure"):
            texts = list(filter(None, self.texts.get(field, [])))
            if texts and all(is_date(t) or (field == "arrival" and is_clock(t)) for t in texts):
                cause = f"needs a date and a time; join two columns with --map {field}=DATE+TIME"
                raise InputError(table.where_column(columns[field][0]), cause)
        where = table.where_column(columns["arrival"][0])
        starts, ends = self.texts["arrival"], self.texts.get("departure", [])
        if swapped_dates.are_swapped(starts, ends, options.date_order, where):
            self.notes.append(swapped_dates.NOTE)
            for field in self.texts.keys() & {"arrival", "departure", "stated_departure"}:
                self.texts[field] = list(map(swapped_dates.swapped, self.texts[field]))
        self.day_first = is_day_first(
            self.texts["arrival"], self.texts.get("departure", []), options.date_order, where
        )
        self.zones = {field: self._zone(field) for field in columns}
        if "arrival_zone" not in columns and not has_zone(self.texts["arrival"][0]):
            self.notes += overruled(self.zones["arrival"], options.zone)
        self.amounts: dict[str, list[float | None]] = {
            field: self._amounts(field)
            for field in columns
            if field.endswith(("_kwh", "_kw")) or field == "duration"
        }
        if "meter_start" in columns and "meter_stop" in columns:
            self.texts["energy_kwh"], self.amounts["energy_kwh"] = self._between_meter_values()

    def stay(self, row: int) -> Stay:
        """Read a row, or raise `UnusableError`. Its ids may be empty or not unique."""
        self.assumed = []
        if fault := self.table.faults.get(self.table.places[row]):
            raise UnusableError(f"the row {fault}")
        arrival_s = self._time_s("arrival", row, -math.inf)
        if "departure" in self.columns:
            departure_s = self._time_s("departure", row, arrival_s)
        else:
            departure_s = arrival_s + self._amount("duration", row, math.inf)
        if departure_s <= arrival_s:
            raise UnusableError("the departure is not after the arrival")
        if departure_s - arrival_s > MAX_STAY_S:
            raise UnusableError(f"the stay is longer than {MAX_STAY_S // 86_400} days")
        energy_kwh = self._amount("energy_kwh", row, MAX_ENERGY_KWH)
        if energy_kwh == 0:
            raise UnusableError("no energy was delivered")
        charger, connector = self._text("charger_id", row), self._text("connector", row)
        return Stay(
            _name(self._text("session_id", row)),
            _name(f"{charger}/{connector}" if charger and connector else charger or connector),
            arrival_s,
            departure_s,
            energy_kwh,
            self._power_kw(row, energy_kwh * 3600 / (departure_s - arrival_s)),
            self._stated_departure_s(row, arrival_s),
            self._optional("stated_energy_kwh", row, MAX_ENERGY_KWH) or None,
            _name(self._text("driver_id", row)) or None,
            self._optional("max_discharge_kw", row, MAX_POWER_KW),
            self._optional("lend_kwh", row, MAX_ENERGY_KWH),
        )

    def _texts(self, field: str) -> list[str]:
        parts = [
            ["" if is_missing(cell) else cell for cell in self.table.cells(column)]
            for column in self.columns[field]
        ]
        if len(parts) == 1:
            return parts[0]
        if field == "charger_id":
            return [next(filter(None, names), "") for names in zip(*parts, strict=True)]
        if field == "connector":
            return ["/".join(filter(None, names)) for names in zip(*parts, strict=True)]
        return [
            f"{without_midnight(day)} {clock}" if day and clock else ""
            for day, clock in zip(*parts, strict=True)
        ]

    def _text(self, field: str, row: int) -> str:
        return self.texts[field][row] if field in self.texts else ""

    def _zone(self, field: str) -> tzinfo | None:
        table = self.table
        headings = (table.header[i] for i in self.columns[field] + self.columns["arrival"])
        return (
            next(filter(None, map(heading_zone, headings)), None)
            or title_zone(table.title, self.options.zone)
            or heading_zone(format_zone(table))
            or self.options.zone
        )

    def _amounts(self, field: str) -> list[float | None]:
        column = self.columns[field][0]
        heading, where = self.table.header[column], self.table.where_column(column)
        values, suffix = self.table.numbers(column, self.options.decimal)
        unit_words = (*words(suffix), *reversed(words(heading)))
        if field == "duration":
            scale = next((_SECONDS[word] for word in unit_words if word in _SECONDS), None)
            if scale is None and any(values[i] for i, text in enumerate(self.texts[field]) if text):
                raise InputError(where, "has no unit; add (h), (min) or (s) to its name")
            return [
                _duration_s(text) or (value and value * (scale or 1))
                for text, value in zip(self.texts[field], values, strict=True)
            ]
        ending = re.search("[km]wh?$", self.table.keys[column])
        units = (*unit_words, ending[0] if ending else "")
        factor = next((_SCALES[word] for word in units if word in _SCALES), None)
        if factor is None:
            unit, small = ("kW", "W") if field.endswith("_kw") else ("kWh", "Wh")
            if median([value for value in values if value and value > 0] or [0]) > LIKE_WATTS:
                raise InputError(
                    where, f"looks like {small}; add ({small}) or ({unit}) to its name"
                )
            self.notes.append(f"Column {quoted(heading)} names no unit and is taken as {unit}.")
        if factor in (None, 1):
            return values
        return [value and round(value * (factor or 1), 9) for value in values]

    def _between_meter_values(self) -> tuple[list[str], list[float | None]]:
        """Return each row's energy from its two meter values, as text and as a number."""
        columns = self.columns["meter_start"][0], self.columns["meter_stop"][0]
        starts, stops = (self.table.numbers(column, self.options.decimal)[0] for column in columns)
        pairs = zip(starts, stops, strict=True)
        gains = [None if start is None or stop is None else stop - start for start, stop in pairs]
        factor = next(
            (_SCALES[w] for w in words(self.table.header[columns[1]]) if w in _SCALES), None
        )
        if factor is None:
            factor = 1e-3 if median([g for g in gains if g and g > 0] or [0]) > LIKE_METER_WH else 1
            self.notes.append(
                f"The meter values name no unit and are taken as {'k' * (factor == 1)}Wh."
            )
        texts = zip(self.texts["meter_start"], self.texts["meter_stop"], strict=True)
        return (
            [start and stop and f"{start} to {stop}" for start, stop in texts],
            [gain and round(gain * factor, 9) for gain in gains],
        )

    def _amount(self, field: str, row: int, maximum: float) -> float:
        text, value = self._text(field, row), self.amounts[field][row]
        if not text:
            raise UnusableError(f"{field} is empty")
        if value is None:
            raise UnusableError(f"{field} is not a number", text)
        if value < 0:
            raise UnusableError(f"{field} is negative", text)
        if value > maximum:
            raise UnusableError(f"{field} is above {maximum:,}", text)
        return value

    def _optional(self, field: str, row: int, maximum: float) -> float:
        return self._amount(field, row, maximum) if self._text(field, row) else 0

    def _time_s(self, field: str, row: int, after_s: float) -> float:
        text, zone = self._text(field, row), self.zones[field]
        if not text:
            raise UnusableError(f"{field} is empty")
        moment = parse_stamp(text, self.day_first, zone)
        if moment is None and field != "arrival" and is_clock(text):
            moment = self._next_on_clock(text, row)
        if moment is None:
            raise UnusableError(f"{field} is not a date and time", text)
        if moment.tzinfo is None:
            named = self._text("arrival_zone" if field == "arrival" else "departure_zone", row)
            if named := named or self._text("arrival_zone", row):
                if not (zone := cell_zone(named, moment, zone)):
                    raise UnusableError("the time zone is unknown", named)
            elif zone is None:
                raise no_zone(self.table.where(row), text)
            else:
                self.assumed.append(f"local times are read in {zone}")
        if not (readings := instants(moment, zone)):
            raise UnusableError(f"{field} is a time that the clocks skip in {zone}", text)
        if len(readings) > 1:
            self.assumed.append("a time in a repeated hour is taken as the earliest that fits")
        return next((time_s for time_s in readings if time_s > after_s), readings[0])

    def _next_on_clock(self, clock: str, row: int) -> datetime | None:
        """Return the first moment from the row's arrival on that has this time of day."""
        arrival = parse_stamp(self._text("arrival", row), self.day_first, self.zones["arrival"])
        if not arrival or not (moment := parse_stamp(f"{arrival.date()} {clock}", True)):
            return None
        self.assumed.append("a departure without a date is taken to be within a day")
        moment = moment.replace(tzinfo=arrival.tzinfo)
        return moment + timedelta(days=moment < arrival)

    def _power_kw(self, row: int, mean_kw: float) -> float:
        if stated_kw := self._optional("max_power_kw", row, MAX_POWER_KW):
            if mean_kw > stated_kw * POWER_TOLERANCE:
                self.assumed.append("the energy does not fit the stay at the stated maximum power")
            return stated_kw
        if mean_kw <= self.default_kw:
            self.assumed.append(f"no maximum power is given, so it is {self.default_kw:g} kW")
            return self.default_kw
        if mean_kw > RATINGS_KW[-1]:
            raise UnusableError(f"the energy would take over {RATINGS_KW[-1]:g} kW in this stay")
        self.assumed.append(
            f"{self.default_kw:g} kW is too low for the energy and the stay, "
            "so the maximum power is the lowest usual charger rating that is enough"
        )
        return next(rating for rating in RATINGS_KW if rating >= mean_kw)

    def _stated_departure_s(self, row: int, arrival_s: float) -> float | None:
        if not self._text("stated_departure", row):
            return None
        stated_s = self._time_s("stated_departure", row, arrival_s)
        if 0 < stated_s - arrival_s <= MAX_STAY_S:
            return stated_s
        self.assumed.append("the stated departure is impossible, so the true one is used")
        return None


def _duration_s(text: str) -> float | None:
    if not (found := _DURATION.fullmatch(text)):
        return None
    return int(found[1]) * 3600 + int(found[2]) * 60 + int(found[3] or 0)


def _name(text: str) -> str:
    return _CONTROL.sub(" ", unicodedata.normalize("NFC", text[:_MAX_ID_CHARS]))[
        :_MAX_ID_CHARS
    ].strip()
