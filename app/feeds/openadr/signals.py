"""What events ask of a site: its prices, and its limits."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from app.feeds.openadr.models import Event
from app.feeds.openadr.timing import Timing
from app.model.arrays import Floats
from app.model.errors import InputError
from app.model.grid.grid_limits import GridLimit, Scope
from app.model.grid.openadr import OPENADR, Vtn
from app.model.pricing.prices import PriceInterval, on_grid
from app.model.slots import DAY_SLOTS, SLOT_S, slot_of, to_datetime

PRICE, LIMIT, SIMPLE = "PRICE", "IMPORT_CAPACITY_LIMIT", "SIMPLE"
_UNITS = {PRICE: "KWH", LIMIT: "KW"}
"""The only unit accepted for each payload type, which is also the default."""
_BOUNDS = {PRICE: (-10_000, 10_000), LIMIT: (0, 10_000_000), SIMPLE: (0, 3)}
_DAYS_BEFORE, _DAYS_FROM_TODAY = 1, 4


class Timed(NamedTuple):
    """An event, the times of its intervals, and when the site first saw it."""

    event: Event
    timing: Timing
    seen_s: float


class Value(NamedTuple):
    start_s: float
    end_s: float
    value: float
    random_s: float


def window(now_s: float) -> range:
    """Return the slots that are read: whole UTC days, so that the result is the same all day."""
    today = slot_of(now_s) // DAY_SLOTS
    return range((today - _DAYS_BEFORE) * DAY_SLOTS, (today + _DAYS_FROM_TODAY) * DAY_SLOTS)


def is_for(vtn: Vtn, event: Event) -> bool:
    """Return whether the event targets this site, or no site. A server may ignore our filter."""
    named: list[object] = []
    for target in event.targets or ():
        if isinstance(target, str):
            named.append(target)
        elif target.type == vtn.target_type:
            named += map(str, target.values)
    return not (vtn.targets and named) or any(own in named for own in vtn.targets)


def unfollowed(timed: Timed) -> set[str]:
    """Return the event's payload types that are not supported."""
    payloads = (payload for each in timed.timing.intervals for payload in each.payloads)
    return {payload.type[:60] for payload in payloads} - _BOUNDS.keys()


def values(timed: Timed, payload_type: str, slots: range) -> Iterator[Value]:
    """Yield the event's values of one type in these slots.

    Several values in one payload split their interval evenly.
    """
    for index, interval in timed.timing.between(slots.start * SLOT_S, slots.stop * SLOT_S):
        uncut = timed.timing.intervals[index % len(timed.timing.intervals)]
        for payload in (each for each in interval.payloads if each.type == payload_type):
            numbers = _numbers(timed.event, payload_type, payload.values)
            each_s, start_s = (uncut.end_s - uncut.start_s) / len(numbers), interval.start_s
            if len(numbers) > 1 and not 1 <= each_s < math.inf:
                raise InputError(payload_type, "its values cannot split an interval of that length")
            for place, number in enumerate(numbers, start=1):
                end_s = min(interval.start_s + place * each_s, interval.end_s)
                if end_s > start_s:
                    yield Value(start_s, end_s, number, interval.random_s)
                start_s = end_s


def _numbers(event: Event, payload_type: str, given: list[object]) -> list[float]:
    units, known = event.descriptor(payload_type).units, _UNITS.get(payload_type)
    if units and known and units.upper() != known:
        raise InputError(payload_type, f"is in {units[:40]}, and only {known} is understood")
    if not given:
        raise InputError(payload_type, "has no value")
    (low, high), numbers = _BOUNDS[payload_type], []
    for value in given:
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(payload_type, f"{str(value)[:40]!r} is not a number")
        if not low <= value <= high or (payload_type == SIMPLE and value % 1):
            what = "0, 1, 2 or 3" if payload_type == SIMPLE else f"from {low:,} to {high:,}"
            raise InputError(payload_type, f"{str(value)[:40]} is not {what}")
        numbers.append(float(value))
    return numbers


def check_limits(timed: Timed, slots: range) -> None:
    """Raise if the event's limits or levels cannot be read."""
    for payload_type in (LIMIT, SIMPLE):
        list(values(timed, payload_type, slots))


def limits(timed: Timed, vtn: Vtn, seed: str, slots: range) -> Iterator[GridLimit]:
    """Yield the event's limits, whatever its priority: the lowest of all will hold."""
    for value in _joined(values(timed, LIMIT, slots)):
        yield from _limit(timed, value, "site", value.value, seed)
    for value in _joined(values(timed, SIMPLE, slots)):
        if value.value and vtn.level_kw:
            limit_kw = vtn.level_kw[int(value.value) - 1]
            yield from _limit(timed, value, "controllable", limit_kw, seed)


def _joined(found: Iterable[Value]) -> list[Value]:
    """Join equal neighbours: a day's 96 quarter hours often hold only a few limits."""
    joined: list[Value] = []
    for each in found:
        last = joined[-1] if joined else None
        if last and (last.end_s, last.value, last.random_s) == (
            each.start_s,
            each.value,
            each.random_s,
        ):
            joined[-1] = last._replace(end_s=each.end_s)
        else:
            joined.append(each)
    return joined


def _limit(
    timed: Timed, value: Value, scope: Scope, limit_kw: float, seed: str
) -> Iterator[GridLimit]:
    event = timed.event
    offset_s = round(value.random_s * (2 * _fraction(seed, event.id) - 1))
    # The log should not show a limit from before the site knew of it.
    start_s, end_s = max(value.start_s + offset_s, timed.seen_s), value.end_s + offset_s
    if end_s - start_s >= 1:
        yield GridLimit(
            source=OPENADR,
            id=f"{event.id[-90:]}-{scope}-{value.start_s:.0f}",
            scope=scope,
            limit_kw=limit_kw,
            start=to_datetime(start_s),
            end=to_datetime(end_s) if end_s < math.inf else None,
            note="".join(filter(str.isprintable, event.event_name or ""))[:200],
        )


def _fraction(seed: str, event_id: str) -> float:
    """Return a number from 0 to 1 that differs by site and event, but not between fetches."""
    return int.from_bytes(hashlib.sha256(f"{seed} {event_id}".encode()).digest()[:4]) / 2**32


def prices_per_mwh(timed: Timed, slots: range) -> Floats:
    """Return each slot's price, or NaN where the event has none. `randomizeStart` is ignored."""
    since_s, until_s = slots.start * SLOT_S, slots.stop * SLOT_S
    intervals = [
        PriceInterval(max(each.start_s, since_s), min(each.end_s, until_s), 1000 * each.value)
        for each in values(timed, PRICE, slots)
        if each.end_s > since_s and each.start_s < until_s
    ]
    return on_grid(intervals, slots.start, len(slots)).round(6)


def weakest_first(events: Iterable[Timed]) -> list[Timed]:
    """Sort by `priority`, where the lowest number is strongest, and then by the latest change."""

    def strength(timed: Timed) -> tuple[float, float, str]:
        priority = math.inf if timed.event.priority is None else timed.event.priority
        return -priority, timed.seen_s, timed.event.modification_date_time or ""

    return sorted(events, key=strength)
