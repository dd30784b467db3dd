"""Calendar months, written YYYY-MM, and their days in a site's time zone."""

from datetime import date, datetime, time
from zoneinfo import ZoneInfo

from app.model.slots import slot_of


def month_of(time_s: float, zone: ZoneInfo) -> str:
    return f"{datetime.fromtimestamp(time_s, zone):%Y-%m}"


def shifted(month: str, months: int) -> str:
    year, number = divmod(12 * int(month[:4]) + int(month[5:]) - 1 + months, 12)
    return f"{year}-{number + 1:02}"


def days_of(month: str) -> tuple[date, date]:
    """Return the month's first day, and the next month's."""
    return date.fromisoformat(f"{month}-01"), date.fromisoformat(f"{shifted(month, 1)}-01")


def span_s(first: date, end: date, zone: ZoneInfo) -> tuple[float, float]:
    """Return the local midnights at which the two days begin."""
    start_s, end_s = (datetime.combine(day, time(0), zone).timestamp() for day in (first, end))
    return start_s, end_s


def slots_of(first: date, end: date, zone: ZoneInfo) -> range:
    return range(*map(slot_of, span_s(first, end, zone)))
