"""The plan over whole stays: per car for `mpc`, per group for `lyapunov`'s thresholds."""

import numpy as np

from app.control.planning.demands import Demands
from app.control.planning.lp import Problem, Solar, Solution
from app.control.planning.peaks import peak_charges
from app.control.planning.situation import Situation
from app.control.state.cars import IDLE_KW
from app.control.state.expected import interpolate
from app.forecast.visits import LEVELS
from app.model.arrays import Floats, Ints
from app.model.slots import DAY_SLOTS, SLOT_S

EARLY_PER_MWH = 1e-3
"""Added to the price for each slot of waiting, so that equal prices mean charging early."""
UNMET_PER_MWH = 1e5
MISSED_SWINGS, MISSED_MEANS = 9, 0.5
"""At `caution` 1, energy that a car leaves without costs so many of the next day's standard
deviations of price, and so many mean prices. Waiting gains in step with the first."""
MISSED_PEAK_KW_PER_MWH = 1000
"""If a car stated no departure, its missed energy also costs as much as so many kW of peak.
A peak that is too low costs cars some energy on every day of the period, and a plan sees one."""
EARLY_LEAVER_SHARE = 0.65
"""A driver who leaves before the time that they stated knows the risk, so it counts for less."""
EXPECTED_BID = 0.3
"""Cars that may not come get their room, but bid only this share of a price for the cheap room."""
LAST_HOUR_PER_MWH, LAST_HOUR_FADES_H = 70, 0.5
"""A car that is left until its last hour cannot make way for one more, which then sets a new peak.
That costs so much, times the price per kW and one car's share of the peak."""


def block_edges(situation: Situation, until_s: float, widths: tuple[tuple[int, int], ...]) -> Ints:
    """Slots from the present one at which blocks begin. `widths` is (from slot, width) pairs."""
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


def block_means(per_slot: Floats, edges: Ints) -> Floats:
    sums = np.add.reduceat(extended(per_slot, edges[-1]), edges[:-1], axis=-1)
    means: Floats = sums / (edges[1:] - edges[:-1])
    return means


def missed_per_mwh(situation: Situation) -> Floats:
    """Per car: the cost, beyond its price, of energy that it would take but leaves without."""
    site, day = situation.site, situation.prices.expected[:DAY_SLOTS]
    mean = day.sum() / DAY_SLOTS
    swing = np.sqrt((day - mean) @ (day - mean) / DAY_SLOTS)
    worth: float = MISSED_SWINGS * swing + MISSED_MEANS * abs(mean)
    unstated = worth + MISSED_PEAK_KW_PER_MWH * _peak_at_stake_per_kw(situation)
    has_departure = situation.cars.asked.has_departure
    stated = np.full(len(has_departure), site.caution * EARLY_LEAVER_SHARE * worth)
    if has_departure.all():
        return stated
    return np.where(has_departure, stated, situation.caution * unstated)


def _peak_at_stake_per_kw(situation: Situation) -> float:
    """Zero while all the cars could charge at once without setting a new peak."""
    if not (charges := situation.site.peak_charges):
        return 0
    if situation.most_kw.sum() + situation.building_kw[0] <= situation.peak.paid_kw:
        return 0
    return sum(charge.price_per_kw for charge in charges)


def leave_risk(leaves_s: Floats, missed_per_mwh: Floats, times_s: Floats) -> Floats:
    """Demands × times, from now on: what waiting until then costs in cars that will have left."""
    ahead_s = times_s - times_s[0]
    # Just before each time, so that a car which leaves at that very time is still there.
    gone = interpolate(ahead_s - 1, np.maximum(leaves_s - times_s[0], 0), LEVELS)
    risk: Floats = missed_per_mwh[:, None] * gone
    return risk


def with_rivals(situation: Situation, present: Demands) -> Demands | None:
    """The demands present and those expected; None if none can change what another pays."""
    slots = int(present.end_s.max() // SLOT_S) - situation.slot + 1
    has_peak = any(counted[:slots].any() for counted in situation.charged_slots)
    is_priced_together = has_peak or situation.building_kw[:slots].min() < 0
    if not (situation.limits.rows or is_priced_together):
        return None
    demands = present.with_expected(situation)
    is_crowded = (demands.draw @ demands.max_kw)[:, None] > situation.limits.room[:, :slots]
    return demands if is_priced_together or is_crowded.any() else None


def solar(situation: Situation, edges: Ints) -> Solar | None:
    if situation.building_kw[: edges[-1]].min() >= 0:
        return None
    prices, fixed = situation.prices, situation.site.tariff.export_price_per_mwh
    export = fixed if prices.export is None else block_means(prices.export, edges)
    saving = block_means(prices.expected, edges) - export
    return Solar(block_means(np.maximum(-situation.building_kw, 0), edges), saving)


def problem(
    situation: Situation, demands: Demands, most_kwh: Floats, risk_per_mwh: Floats, edges: Ints
) -> Problem:
    """`most_kwh` and `risk_per_mwh` are demands × blocks."""
    hours, is_present = np.diff(edges_s(situation, edges)) / 3600, demands.car >= 0
    price = block_means(situation.prices.expected, edges) + EARLY_PER_MWH * edges[:-1]
    cost_per_mwh = np.outer(np.where(is_present, 1, EXPECTED_BID), price) + risk_per_mwh
    cost_per_mwh += _tightest_first(demands, edges)
    peaks = peak_charges(situation, edges)
    if peaks and not is_present.all():
        cost_per_mwh += _last_hour_risk(situation, demands, edges)
    # Above any price, and above the peak that a slot's energy could set.
    per_kw = sum(peak.price_per_kw[-1] for peak in peaks)
    unmet_per_mwh = UNMET_PER_MWH + 2 * abs(cost_per_mwh).max() + 12_000 * per_kw
    # No step is crossed for a car that may not come, even if a kW served it for two days.
    rises = [price.max() + 1000 * peak.price_per_kw[0] / 48 for peak in peaks if peak.is_step]
    return Problem(
        hours=hours,
        cost_per_mwh=cost_per_mwh,
        most_kw=most_kwh / hours,
        draw=demands.draw,
        room=np.minimum.reduceat(extended(situation.limits.room, edges[-1]), edges[:-1], axis=1),
        need_kwh=np.minimum(demands.need_kwh, most_kwh.sum(axis=1)),
        unmet_per_mwh=np.where(is_present, unmet_per_mwh, min([UNMET_PER_MWH / 2, *rises])),
        peaks=peaks,
        other_kw=block_means(situation.building_kw, edges),
        solar=solar(situation, edges),
    )


def _last_hour_risk(situation: Situation, demands: Demands, edges: Ints) -> Floats:
    """Demands × blocks, per MWh, for the cars present."""
    charges = zip(situation.site.peak_charges, situation.charged_slots, strict=True)
    per_kw = sum(charge.price_per_kw * counted[edges[:-1]] for charge, counted in charges)
    car_kw = situation.limits.max_kw.mean()
    share = car_kw / max(situation.peak.paid_kw, 4 * car_kw)
    in_hand_h = np.maximum(demands.end_s[:, None] - edges_s(situation, edges)[1:], 0) / 3600
    lateness = np.exp(-in_hand_h / LAST_HOUR_FADES_H) * (demands.car >= 0)[:, None]
    risk: Floats = LAST_HOUR_PER_MWH * per_kw * share * lateness
    return risk


def _tightest_first(demands: Demands, edges: Ints) -> Floats:
    """Demands × blocks. Else equal cars would swap places from plan to plan, and each be paused."""
    leaves_h = (demands.end_s - demands.end_s.min()) / 3600
    order: Floats = np.outer(EARLY_PER_MWH / (1 + leaves_h), edges[:-1])
    return order


def cap_kw(situation: Situation, problem: Problem, solution: Solution, edges: Ints) -> Floats:
    """By slot of the horizon: the cars' total that keeps the planned peaks."""
    by_block = np.full(len(problem.hours), np.inf)
    for peak, level_kw in zip(problem.peaks, solution.peaks_kw, strict=True):
        by_block[peak.counts] = np.minimum(by_block[peak.counts], level_kw)
    by_slot = np.full(len(situation.building_kw), np.inf)
    by_slot[: edges[-1]] = by_block.repeat(np.diff(edges))
    cars_kw: Floats = np.maximum(by_slot - situation.building_kw, 0)
    return cars_kw


def edges_s(situation: Situation, edges: Ints) -> Floats:
    return np.maximum((situation.slot + edges) * SLOT_S, situation.now_s, dtype=np.float64)


def span_s(power_kw: Floats, edges_s: Floats) -> tuple[Floats, Floats]:
    """Per row: when the first block with power starts and the last one ends; NaN for none."""
    is_on = power_kw > IDLE_KW
    first, last = is_on.argmax(axis=1), is_on.shape[1] - is_on[:, ::-1].argmax(axis=1)
    start_s, end_s = np.where(is_on.any(axis=1), edges_s[np.array([first, last])], np.nan)
    return start_s, end_s
