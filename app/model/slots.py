"""The UTC grid of 5-minute slots. Inside the product a time is seconds since the epoch (`_s`)."""

from datetime import UTC, datetime
from functools import lru_cache

SLOT_S = 300
SLOT_H = SLOT_S / 3600
HOUR_SLOTS = 12
DAY_SLOTS = 288


def slot_of(time_s: float) -> int:
    return int(time_s // SLOT_S)


def to_datetime(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)


def slot_start(slot: int) -> datetime:
    return to_datetime(slot * SLOT_S)


@lru_cache(maxsize=256)
def iso(time_s: float) -> str:
    return to_datetime(time_s).isoformat().replace("+00:00", "Z")
