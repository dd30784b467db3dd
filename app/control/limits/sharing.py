"""Ways to divide the headroom among cars without a solver."""

import numpy as np

from app.control.limits.limits import EPS, Limits
from app.control.state.cars import IDLE_KW
from app.model.arrays import Bools, Floats, Ints, all_of


def fill(
    limits: Limits, power_kw: Floats, want_kw: Floats, order: Ints, headroom: Floats
) -> Floats:
    """Raise each car in turn from `power_kw` towards `want_kw`, as far as the headroom allows."""
    want_kw = np.maximum(want_kw, power_kw)
    if not len(headroom) or all_of(limits.draw @ want_kw <= headroom + EPS):
        return want_kw
    power_kw = power_kw.copy()
    while len(order := order[want_kw[order] > power_kw[order] + EPS]):
        draw, left = limits.draw[:, order], np.maximum(headroom - limits.draw @ power_kw, 0)
        alone_kw = power_kw[order] + headroom_kw(draw, left)
        max_kw = np.minimum(want_kw[order], limits.round_down(alone_kw, order))
        want_kw[order] = np.maximum(max_kw, power_kw[order])
        used = (draw * (want_kw - power_kw)[order]).cumsum(axis=1)
        served = order[: max((used <= left[:, None] + EPS).all(axis=0).sum(), 1)]
        power_kw[served] = want_kw[served]
    return power_kw


def headroom_kw(draw: Floats, left: Floats) -> Floats:
    """Return how much more each car could take if it alone were raised."""
    with np.errstate(divide="ignore", invalid="ignore"):
        most: Floats = np.where(draw > 0, left[:, None] / draw, np.inf).min(axis=0, initial=np.inf)
    return most


def is_crowded_out(limits: Limits, power_kw: Floats) -> Bools:
    """Mark the cars for which these setpoints leave no headroom to start or to increase."""
    if not limits.rows:
        return np.zeros(len(power_kw), bool)
    left = limits.headroom[:, 0] - limits.draw @ power_kw
    return headroom_kw(limits.draw, left) < np.maximum(limits.min_kw, IDLE_KW)


def level(
    draw: Floats, height: Floats, slope_kw: Floats, max_kw: Floats, headroom: Floats
) -> Floats:
    """Divide the headroom by max-min fairness.

    Each car gets clip((height − cutoff) × slope_kw, 0, max_kw). Its cutoff is the lowest at which
    every limit row that it loads is kept.
    """
    power_kw, left = max_kw.copy(), headroom
    free = (max_kw > 0).nonzero()[0]
    while len(free):
        own, most = draw.take(free, axis=1), max_kw[free]
        over = (own @ most > left + EPS).nonzero()[0].tolist()
        if not over:
            break
        top, slope = height[free], slope_kw[free]
        # A row's load is piecewise linear in the cutoff. It bends where a car starts or peaks.
        bends = np.concatenate([top, top - most / slope])
        down = (-bends).argsort()
        bends = bends[down]
        cutoffs = [_cutoff(bends, down, own[row] * slope, left[row]) for row in over]
        row = over[cutoffs.index(max(cutoffs))]
        on_row = own[row] > 0
        given_kw = np.minimum(np.maximum((top - max(cutoffs)) * slope, 0), most)[on_row]
        if (load := own[row][on_row] @ given_kw) > left[row]:  # rounding
            given_kw *= left[row] / load
        power_kw[free[on_row]] = given_kw
        if len(free := free[~on_row]):
            left = np.maximum(left - own[:, on_row] @ given_kw, 0)
    return power_kw


def _cutoff(bends: Floats, down: Ints, gain: Floats, left: float) -> float:
    """Return the cutoff at which one row's load equals `left`.

    `down` sorts the cars' start points, followed by their saturation points, into `bends`.
    """
    slopes = np.concatenate([gain, -gain])[down].cumsum()
    loads = np.zeros(len(bends))
    loads[1:] = (slopes[:-1] * (bends[:-1] - bends[1:])).cumsum()
    return float(np.interp(left, loads, bends))


def evenly(
    limits: Limits, power_kw: Floats, want_kw: Floats, order: Ints, headroom: Floats
) -> Floats:
    """Raise the cars to their minimums in turn, then raise those that got it to equal powers."""
    if not limits.rows or all_of(limits.draw @ np.maximum(want_kw, power_kw) <= headroom):
        return np.maximum(want_kw, power_kw)
    min_kw = fill(limits, power_kw, limits.min_kw * (want_kw > 0), order, headroom)
    more_kw = np.where(min_kw >= limits.min_kw, np.maximum(want_kw - min_kw, 0), 0)
    left = np.maximum(headroom - limits.draw @ min_kw, 0)
    raised_kw = min_kw + level(limits.draw, -min_kw, np.ones(len(more_kw)), more_kw, left)
    return np.maximum(limits.round_down(raised_kw), power_kw)
