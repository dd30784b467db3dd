"""Local time for slots: the only place where the UTC grid meets a site's clock."""

from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from app.model.arrays import Bools, Ints
from app.model.slots import DAY_SLOTS, SLOT_S


def local_slots(timezone: str, first_slot: int, count: int) -> Ints:
    """Return each slot's local time, as slots since local midnight of 1 January 1970."""
    day, skip = divmod(first_slot, DAY_SLOTS)
    days = [_local_day(timezone, day + n) for n in range((skip + count - 1) // DAY_SLOTS + 1)]
    return np.concatenate(days)[skip : skip + count] if count else np.zeros(0, np.int64)


def to_local(timezone: str, slots: Ints) -> Ints:
    """Return local times as `local_slots` does, for slots that need not be consecutive."""
    days, place = np.unique(slots // DAY_SLOTS, return_inverse=True)
    table = np.array([_local_day(timezone, day) for day in days.tolist()], int)
    local: Ints = table.reshape(-1, DAY_SLOTS)[place, slots % DAY_SLOTS]
    return local


def local_day(timezone: str, slot: int) -> int:
    return int(_local_day(timezone, slot // DAY_SLOTS)[slot % DAY_SLOTS]) // DAY_SLOTS


def clock_slots(timezone: str, first_slot: int, count: int) -> Ints:
    """Return each slot's index in its local day. The array is cached: do not change it."""
    day, skip = divmod(first_slot, DAY_SLOTS)
    return _clock_days(timezone, day, count // DAY_SLOTS + 2)[skip : skip + count]


@lru_cache(maxsize=256)
def _clock_days(timezone: str, utc_day: int, days: int) -> Ints:
    clock: Ints = local_slots(timezone, utc_day * DAY_SLOTS, days * DAY_SLOTS) % DAY_SLOTS
    return clock


@lru_cache(maxsize=4096)
def _local_day(timezone: str, utc_day: int) -> Ints:
    zone, slots = ZoneInfo(timezone), utc_day * DAY_SLOTS + np.arange(DAY_SLOTS)

    def offset(slot: int) -> int:
        shift = datetime.fromtimestamp(slot * SLOT_S, zone).utcoffset()
        return int(shift.total_seconds() // SLOT_S) if shift else 0

    if (first := offset(int(slots[0]))) == offset(int(slots[-1])):
        return slots + first
    return np.array([slot + offset(slot) for slot in slots.tolist()])


def weekday(local: Ints) -> Ints:
    """Return each local slot's day of the week. Monday is 0."""
    day: Ints = (local // DAY_SLOTS + 3) % 7
    return day


def is_weekend(local: Ints) -> Bools:
    return weekday(local) >= 5
