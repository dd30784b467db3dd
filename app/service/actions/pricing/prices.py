"""Posted prices, true and forecast."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from app.model.arrays import Floats, Ints
from app.model.energy.building import BuildingInterval
from app.model.errors import InputError
from app.model.pricing.prices import PriceHistory, PriceInterval, to_slots
from app.model.slots import DAY_SLOTS, slot_of
from app.service.actions.site.sites import check_exists
from app.service.context import Service
from app.service.write_path import LockedSite, lock_site
from app.store.postgres.queries.history import ledger
from app.store.postgres.queries.pricing import prices
from app.store.postgres.queries.site import sites

MAX_PRICE_DAYS = 1100


def post(
    service: Service, site_id: str, kind: prices.Kind, intervals: Sequence[PriceInterval]
) -> tuple[int, bool]:
    """Store prices. Return how many slots they cover, and whether the setpoints were revised."""
    check_intervals(intervals)
    with lock_site(service, site_id) as locked:
        if not intervals:
            return 0, False
        slots, values = to_slots(intervals)
        return len(slots), _save(locked, kind, slots, values)


def delete(service: Service, site_id: str, kind: prices.Kind, span: range) -> tuple[int, bool]:
    """Delete prices. Return how many slots had one, and whether the setpoints were revised."""
    with lock_site(service, site_id) as locked:
        posted = getattr(prices.load(locked.conn, site_id, span.start, span.stop), kind)
        slots = span.start + np.flatnonzero(~np.isnan(posted))
        if not len(slots):
            return 0, False
        return len(slots), _save(locked, kind, slots, np.full(len(slots), np.nan))


def _save(locked: LockedSite, kind: prices.Kind, slots: Ints, values: Floats) -> bool:
    """Store prices by slot. If the current price changed, decide again and return True."""
    conn, site_id = locked.conn, locked.row.id
    changed = prices.save(conn, site_id, kind, slots, values)
    if past := [slot for slot in changed.tolist() if slot <= locked.slot]:
        days = {slot // DAY_SLOTS for slot in past} - {locked.slot // DAY_SLOTS}
        ledger.unsettle(conn, site_id, days)
        sites.save(conn, site_id, price_posts=locked.row.price_posts + 1)
    revise = locked.slot in changed
    if revise and kind == "forecast":
        revise = bool(np.isnan(prices.load(conn, site_id, locked.slot, locked.slot + 1).actual[0]))
    if revise:
        locked.decide("price")
    return revise


def read(service: Service, site_id: str, span: range) -> PriceHistory:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return prices.load(conn, site_id, span.start, span.stop)


def slots_of(start_s: float, end_s: float) -> range:
    """Return the slots that the span touches."""
    if not 0 < end_s - start_s <= MAX_PRICE_DAYS * 86_400:
        raise InputError("end", f"must be after the start, by at most {MAX_PRICE_DAYS:,} days")
    return range(slot_of(start_s), -slot_of(-end_s))


def preview(service: Service, site_id: str, intervals: Sequence[PriceInterval]) -> int:
    """Return how many slots a post would cover.

    It refuses what a post would, and stores nothing.
    """
    check_intervals(intervals)
    with service.db.begin() as conn:
        check_exists(conn, site_id)
    return len(to_slots(intervals)[0]) if intervals else 0


def check_intervals(intervals: Sequence[PriceInterval | BuildingInterval]) -> None:
    """Refuse intervals that are empty, overlap, or together span too long."""
    for index, interval in enumerate(intervals):
        if interval.end_s <= interval.start_s:
            raise InputError(f"intervals.{index}.end", "is not after start")
    order = sorted(range(len(intervals)), key=lambda index: intervals[index].start_s)
    for earlier, later in pairwise(order):
        if intervals[later].start_s < intervals[earlier].end_s:
            raise InputError(f"intervals.{later}.start", f"overlaps intervals.{earlier}")
    if order and intervals[order[-1]].end_s - intervals[order[0]].start_s > MAX_PRICE_DAYS * 86_400:
        raise InputError("intervals", f"one post spans at most {MAX_PRICE_DAYS} days")
