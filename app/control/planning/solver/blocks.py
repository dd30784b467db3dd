"""A plan's blocks of time: single slots at first, and longer ones further ahead."""

import numpy as np

from app.control.planning.situation import Situation
from app.control.state.cars import IDLE_KW
from app.model.arrays import Floats, Ints
from app.model.slots import DAY_SLOTS, SLOT_S

Widths = tuple[tuple[int, int], ...]
"""Pairs of: from this many slots ahead, blocks are this many slots wide."""


def edges(situation: Situation, until_s: float, widths: Widths) -> Ints:
    """Return the slots, counted from the present one, at which blocks begin, and the end."""
    last = max(int(np.ceil(until_s / SLOT_S)) - situation.slot, 1)
    ahead = np.arange(last + 1)
    width = np.ones(last + 1, np.int64)
    for first, slots in widths:
        width[first:] = slots
    is_edge = ((situation.slot + ahead) % width == 0) | (ahead == last) | (ahead <= 1)
    for counted in situation.charged_slots:
        is_edge[1:last] |= (np.diff(counted[:last]) != 0) | (np.diff(situation.days[:last]) != 0)
    return np.flatnonzero(is_edge)


def extended(per_slot: Floats, slots: int) -> Floats:
    """Cut to `slots` along the last axis, or stretched by repeating the last day."""
    known = per_slot.shape[-1]
    if slots <= known:
        return per_slot[..., :slots]
    ahead, day = np.arange(slots), min(known, DAY_SLOTS)
    return per_slot[..., np.where(ahead < known, ahead, known - day + (ahead - known) % day)]


def means(per_slot: Floats, edges: Ints) -> Floats:
    sums = np.add.reduceat(extended(per_slot, edges[-1]), edges[:-1], axis=-1)
    by_block: Floats = sums / (edges[1:] - edges[:-1])
    return by_block


def edges_s(situation: Situation, edges: Ints) -> Floats:
    return np.maximum((situation.slot + edges) * SLOT_S, situation.now_s, dtype=np.float64)


def span_s(power_kw: Floats, edges_s: Floats) -> tuple[Floats, Floats]:
    """Per row: when the first block with power starts and the last one ends; NaN for none."""
    is_on = power_kw > IDLE_KW
    first, last = is_on.argmax(axis=1), is_on.shape[1] - is_on[:, ::-1].argmax(axis=1)
    start_s, end_s = np.where(is_on.any(axis=1), edges_s[np.array([first, last])], np.nan)
    return start_s, end_s
