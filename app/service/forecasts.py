"""Posted prices and expected cars."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from app.model.errors import InputError
from app.model.events import Booking
from app.model.prices import PriceInterval, to_slots
from app.model.slots import DAY_SLOTS
from app.service.context import Service
from app.service.errors import ConflictError, no_site
from app.service.turn import take_turn
from app.store import bookings, ledger, prices, sites

MAX_PRICE_DAYS = 1100
MAX_BOOKINGS = 20_000


def post_prices(
    service: Service, site_id: str, kind: prices.Kind, intervals: Sequence[PriceInterval]
) -> tuple[int, bool]:
    """Returns how many slots the intervals cover, and whether the setpoints were revised."""
    _check(intervals)
    with take_turn(service, site_id) as turn:
        if not intervals:
            return 0, False
        slots, values = to_slots(intervals)
        changed = prices.save(turn.conn, site_id, kind, slots, values)
        if past := [slot for slot in changed.tolist() if slot <= turn.slot]:
            days = {slot // DAY_SLOTS for slot in past} - {turn.slot // DAY_SLOTS}
            ledger.unsettle(turn.conn, site_id, days)
            sites.save(turn.conn, site_id, price_posts=turn.row.price_posts + 1)
        revise = turn.slot in changed
        if revise and kind == "forecast":
            present = prices.load(turn.conn, site_id, turn.slot, turn.slot + 1)
            revise = bool(np.isnan(present.actual[0]))
        if revise:
            turn.decide("price")
        return len(slots), revise


def preview_prices(service: Service, site_id: str, intervals: Sequence[PriceInterval]) -> int:
    """How many slots a post would cover. Refuses what a post would, and stores nothing."""
    _check(intervals)
    with service.db.begin() as conn:
        if not sites.heads(conn, (site_id,)):
            raise no_site(site_id)
    return len(to_slots(intervals)[0]) if intervals else 0


def _check(intervals: Sequence[PriceInterval]) -> None:
    for index, interval in enumerate(intervals):
        if interval.end_s <= interval.start_s:
            raise InputError(f"intervals.{index}.end", "is not after start")
    order = sorted(range(len(intervals)), key=lambda index: intervals[index].start_s)
    for earlier, later in pairwise(order):
        if intervals[later].start_s < intervals[earlier].end_s:
            raise InputError(f"intervals.{later}.start", f"overlaps intervals.{earlier}")
    if order and intervals[order[-1]].end_s - intervals[order[0]].start_s > MAX_PRICE_DAYS * 86_400:
        raise InputError("intervals", f"one post spans at most {MAX_PRICE_DAYS} days")


def post_bookings(
    service: Service, site_id: str, posted: Sequence[tuple[str | None, Booking]]
) -> int:
    """Each booking comes with its id, if it has one. Returns how many are still to arrive."""
    by_id: dict[str, Booking] = {}
    alike: Counter[Booking] = Counter()
    for index, (name, booking) in enumerate(posted):
        if name is None:
            # Named by its values and its place among its likes, so a retry names it the same.
            alike[booking] += 1
            values = (
                booking.arrival_s,
                booking.departure_s,
                booking.energy_kwh,
                booking.max_power_kw,
            )
            name = hashlib.sha256(repr((values, alike[booking])).encode()).hexdigest()[:32]
        if name in by_id:
            raise InputError(f"arrivals.{index}.booking_id", "appears twice")
        by_id[name] = booking
    with take_turn(service, site_id) as turn:
        if bookings.save(turn.conn, site_id, by_id, turn.now_s) > MAX_BOOKINGS:
            cause = f"would give the site more than {MAX_BOOKINGS:,} bookings, which is the limit"
            raise ConflictError("arrivals", cause)
        return sum(b.arrival_s >= turn.now_s and b.energy_kwh > 0 for b in by_id.values())
