"""A depot's timetable: a booking in each row."""

import re
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

from pydantic import Field

from app.files.records import number_in, read_records
from app.files.tables.stamps import is_clock, is_date, parse_stamp
from app.model.charging.bookings import Booked
from app.model.drivers.drivers import WEEKDAYS, Percent
from app.model.errors import InputError
from app.model.events import MAX_STAY_S
from app.model.site.settings import Site
from app.model.values import Amount, Name, Positive, Settings


class _Row(Settings):
    booking_id: Name
    charger_id: Name | None = None
    driver_id: Name | None = None
    arrival: str
    departure: str
    weekdays: str = Field("", max_length=100)
    energy_kwh: Amount | None = None
    max_power_kw: Positive | None = None
    battery_kwh: Positive | None = None
    target_soc_percent: Percent | None = None


_NUMBERS = "energy_kwh", "max_power_kw", "battery_kwh", "target_soc_percent"


def read_timetable(data: bytes, name: str, site: Site, now_s: float) -> list[Booked]:
    """Read the bookings in a timetable.

    A row with times of day repeats on its `weekdays`, or daily. One with dates applies once.
    """
    seen = set[str]()

    def parse(cells: dict[str, str]) -> Booked:
        given = {c: number_in(cell) if c in _NUMBERS else cell for c, cell in cells.items() if cell}
        row = _Row.model_validate(given)
        if row.booking_id in seen:
            raise InputError("booking_id", "appears twice")
        if not (row.charger_id or row.driver_id):
            raise InputError("charger_id", "is needed if there is no driver_id")
        seen.add(row.booking_id)
        arrival, departure, repeats = _times(row, site.zone, now_s)
        return Booked(
            id=row.booking_id,
            arrival_s=arrival.timestamp(),
            departure_s=departure.timestamp(),
            weekdays=_weekdays(row.weekdays) or _weekdays("mon-sun" if repeats else ""),
            max_power_kw=row.max_power_kw or site.default_max_power_kw,
            energy_kwh=_energy_kwh(row, site),
            **row.model_dump(
                include={"charger_id", "driver_id", "battery_kwh", "target_soc_percent"}
            ),
        )

    return read_records(data, name, _Row.model_fields, parse)


def _energy_kwh(row: _Row, site: Site) -> float:
    """Return the row's energy. With only a percent, it is what an empty battery would need."""
    if row.energy_kwh is not None:
        return row.energy_kwh
    if row.battery_kwh is None or row.target_soc_percent is None:
        raise InputError("energy_kwh", "is needed, or else battery_kwh and target_soc_percent")
    return row.battery_kwh * row.target_soc_percent / 100 / site.efficiency


def _times(row: _Row, zone: ZoneInfo, now_s: float) -> tuple[datetime, datetime, bool]:
    """Return the first arrival and departure, and whether they are only times of day."""
    arrival, departure = _moment("arrival", row.arrival), _moment("departure", row.departure)
    if isinstance(arrival, time) and isinstance(departure, time):
        # From yesterday, since that night's stay may still be running.
        day = datetime.fromtimestamp(now_s, zone).date() - timedelta(days=1)
        leaves = day + timedelta(days=int(departure <= arrival))
        return datetime.combine(day, arrival, zone), datetime.combine(leaves, departure, zone), True
    if isinstance(arrival, time) or isinstance(departure, time):
        raise InputError("departure", "must have a date if the arrival has one, and only then")
    first, last = (own.replace(tzinfo=own.tzinfo or zone) for own in (arrival, departure))
    if not (0 < last.timestamp() - first.timestamp() <= MAX_STAY_S and 1970 < first.year < 2200):
        raise InputError("departure", f"must follow arrival within {MAX_STAY_S // 86_400} days")
    return first, last, False


def _moment(column: str, text: str) -> datetime | time:
    """Parse a time of day, or a date and time in any locale. Refuse an ambiguous date."""
    if (
        is_clock(text)
        and not text.startswith("24")
        and (at := parse_stamp(f"2026-01-01 {text}", True))
    ):
        return at.time()
    orders = (True,) if re.match(r"\d\d?\.", text) else (True, False)
    readings = {moment for day_first in orders if (moment := parse_stamp(text, day_first))}
    if len(readings) > 1:
        raise InputError(column, "could have the day or the month first; write 2026-05-04 18:30")
    if not readings or is_date(text):
        raise InputError(column, "must be a time such as 18:30, or 2026-05-04 18:30")
    return readings.pop()


def _weekdays(text: str) -> list[str]:
    """Read days such as `mon-fri` or `Sat, Sun`."""
    days: list[str] = []
    for part in re.findall(r"[^\s,;]+", re.sub(r"\s*[-–]\s*", "-", text.lower())):
        ends = [end[:3] for end in part.split("-")]
        if len(ends) > 2 or not set(ends) <= set(WEEKDAYS):
            raise InputError("weekdays", "must be days such as mon-fri, or sat sun")
        first, last = WEEKDAYS.index(ends[0]), WEEKDAYS.index(ends[-1])
        days += [WEEKDAYS[(first + step) % 7] for step in range((last - first) % 7 + 1)]
    return list(dict.fromkeys(days))
