"""Prices as posted, as kept on the slot grid, and as forecast."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from msgspec import Struct

from app.model.arrays import Floats, Ints
from app.model.slots import DAY_SLOTS, SLOT_S

HISTORY_SLOTS = 22 * DAY_SLOTS
HORIZON_SLOTS = 2 * DAY_SLOTS


class PriceInterval(Struct, frozen=True):
    start_s: float
    end_s: float
    price_per_mwh: float


class PriceHistory(Struct, frozen=True):
    """Posted prices per MWh, one per slot from `first_slot`, NaN where there is none.

    A decision at slot t is given slots t − HISTORY_SLOTS up to t + HORIZON_SLOTS.
    """

    first_slot: int
    actual: Floats
    forecast: Floats


class PriceOutlook(Struct, frozen=True):
    """What the site expects to pay per MWh in each of HORIZON_SLOTS slots from the present one."""

    expected: Floats
    degraded: str | None = None
    """`no_prices`, or `stale_prices` when only the present slot's true price is missing."""
    spread_per_mwh: float = 0
    """The size of a large forecast error."""
    known_slots: int = 0
    """How many slots from the present one have a true price."""
    export: Floats | None = None
    """What exported power is expected to earn; None if the tariff has a fixed export price."""
    spike_risk: Floats | None = None
    """By slot: the premium worth paying to avoid an unknown price that may spike."""

    def export_or(self, fixed_per_mwh: float) -> Floats:
        return np.full_like(self.expected, fixed_per_mwh) if self.export is None else self.export


def to_slots(intervals: Sequence[PriceInterval]) -> tuple[Ints, Floats]:
    """Return the slots that the intervals overlap, in order, and their time-weighted prices."""
    start_s, end_s, price = (
        np.array([(i.start_s, i.end_s, i.price_per_mwh) for i in intervals]).reshape(-1, 3).T
    )
    first = (start_s // SLOT_S).astype(np.int64)
    counts = np.ceil(end_s / SLOT_S).astype(np.int64) - first
    row = np.repeat(np.arange(len(first)), counts)
    slot = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
    held_s = np.minimum(end_s[row], (slot + 1) * SLOT_S) - np.maximum(start_s[row], slot * SLOT_S)
    slots, place = np.unique(slot, return_inverse=True)
    share = held_s / np.bincount(place, held_s)[place]
    return slots, np.bincount(place, share * price[row]).astype(np.float64)


def on_grid(intervals: Sequence[PriceInterval], first_slot: int, count: int) -> Floats:
    """Return one price per slot from `first_slot`; NaN where no interval gives one."""
    slots, prices = to_slots(intervals)
    inside = (slots >= first_slot) & (slots < first_slot + count)
    grid = np.full(count, np.nan)
    grid[slots[inside] - first_slot] = prices[inside]
    return grid


def to_intervals(first_slot: int, prices: Floats) -> list[PriceInterval]:
    """Convert prices by slot to intervals, joining neighbours that have the same price."""
    starts = np.flatnonzero(np.diff(prices, prepend=np.nan) != 0).tolist()
    return [
        PriceInterval(
            (first_slot + start) * SLOT_S, (first_slot + end) * SLOT_S, prices.item(start)
        )
        for start, end in pairwise([*starts, len(prices)])
        if not np.isnan(prices[start])
    ]
