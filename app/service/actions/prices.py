"""Posted prices, true and forecast."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from app.model.building import BuildingInterval
from app.model.errors import InputError
from app.model.prices import PriceInterval, to_slots
from app.model.slots import DAY_SLOTS
from app.service.actions.sites import check_exists
from app.service.context import Service
from app.service.write_path import lock_site
from app.store.postgres.queries import ledger, prices, sites

MAX_PRICE_DAYS = 1100


def post(
    service: Service, site_id: str, kind: prices.Kind, intervals: Sequence[PriceInterval]
) -> tuple[int, bool]:
    """Returns how many slots the intervals cover, and whether the setpoints were revised."""
    check_intervals(intervals)
    with lock_site(service, site_id) as locked:
        if not intervals:
            return 0, False
        slots, values = to_slots(intervals)
        changed = prices.save(locked.conn, site_id, kind, slots, values)
        if past := [slot for slot in changed.tolist() if slot <= locked.slot]:
            days = {slot // DAY_SLOTS for slot in past} - {locked.slot // DAY_SLOTS}
            ledger.unsettle(locked.conn, site_id, days)
            sites.save(locked.conn, site_id, price_posts=locked.row.price_posts + 1)
        revise = locked.slot in changed
        if revise and kind == "forecast":
            present = prices.load(locked.conn, site_id, locked.slot, locked.slot + 1)
            revise = bool(np.isnan(present.actual[0]))
        if revise:
            locked.decide("price")
        return len(slots), revise


def preview(service: Service, site_id: str, intervals: Sequence[PriceInterval]) -> int:
    """How many slots a post would cover. Refuses what a post would, and stores nothing."""
    check_intervals(intervals)
    with service.db.begin() as conn:
        check_exists(conn, site_id)
    return len(to_slots(intervals)[0]) if intervals else 0


def check_intervals(intervals: Sequence[PriceInterval | BuildingInterval]) -> None:
    for index, interval in enumerate(intervals):
        if interval.end_s <= interval.start_s:
            raise InputError(f"intervals.{index}.end", "is not after start")
    order = sorted(range(len(intervals)), key=lambda index: intervals[index].start_s)
    for earlier, later in pairwise(order):
        if intervals[later].start_s < intervals[earlier].end_s:
            raise InputError(f"intervals.{later}.start", f"overlaps intervals.{earlier}")
    if order and intervals[order[-1]].end_s - intervals[order[0]].start_s > MAX_PRICE_DAYS * 86_400:
        raise InputError("intervals", f"one post spans at most {MAX_PRICE_DAYS} days")
