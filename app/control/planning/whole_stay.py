"""The plan over whole stays: per car for `mpc`, per group for `lyapunov`'s thresholds."""

import numpy as np

from app.control.billing import period_left_s
from app.control.planning.demands import Demands
from app.control.planning.lp import PeakCharge, Problem, Solar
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
EARLY_LEAVER_SHARE = 0.5
"""A driver who leaves before the time that they stated knows the risk, so it counts for less."""
EXPECTED_BID = 0.3
"""Cars that may not come get their room, but bid only this share of a price for the cheap room."""
EXPECTED_IN_PEAK = 0.9
"""Nor do they raise the peak at full weight: it can still be raised when they are here."""
EXPECTED_KWH_PER_KW = 50
"""A kW of peak must buy them this much over its days, so none is bought as the period ends."""
PEAK_DAYS_SHARE = 0.5
"""A higher peak serves the rest of the period too; about this share of its days will use it."""


def block_edges(situation: Situation, until_s: float, widths: tuple[tuple[int, int], ...]) -> Ints:
    """Slots from the present one at which blocks begin. `widths` is (from slot, width) pairs."""
    last = max(int(np.ceil(until_s / SLOT_S)) - situation.slot, 1)
    ahead = np.arange(last + 1)
    width = np.ones(last + 1, np.int64)
    for first, slots in widths:
        width[first:] = slots
    return np.flatnonzero(((situation.slot + ahead) % width == 0) | (ahead == last) | (ahead <= 1))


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
    day = situation.prices.expected[:DAY_SLOTS]
    mean = day.sum() / DAY_SLOTS
    swing = np.sqrt((day - mean) @ (day - mean) / DAY_SLOTS)
    worth: float = situation.site.caution * (MISSED_SWINGS * swing + MISSED_MEANS * abs(mean))
    return np.where(situation.cars.asked.has_departure, EARLY_LEAVER_SHARE * worth, worth)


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
    is_priced_together = (
        situation.site.demand_charge_per_kw or situation.building_kw[:slots].min() < 0
    )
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
    site = situation.site
    hours = np.diff(edges_s(situation, edges)) / 3600
    price = block_means(situation.prices.expected, edges) + EARLY_PER_MWH * edges[:-1]
    peak, left_out_per_mwh = None, UNMET_PER_MWH / 2
    if site.demand_charge_per_kw:
        days = max(PEAK_DAYS_SHARE * period_left_s(site, situation.now_s) / 86_400, 1)
        left_out_per_mwh = abs(price).max() + 1000 * site.demand_charge_per_kw / EXPECTED_KWH_PER_KW
        weight = np.where(demands.car >= 0, 1, EXPECTED_IN_PEAK)
        other_kw = block_means(situation.building_kw, edges)
        peak = PeakCharge(
            site.demand_charge_per_kw / days, situation.paid_peak_kw, other_kw, weight
        )
    unmet_per_mwh = UNMET_PER_MWH + 2 * abs(price).max() + 12_000 * site.demand_charge_per_kw
    return Problem(
        hours=hours,
        cost_per_mwh=np.outer(np.where(demands.car >= 0, 1, EXPECTED_BID), price) + risk_per_mwh,
        most_kw=most_kwh / hours,
        draw=demands.draw,
        room=np.minimum.reduceat(extended(situation.limits.room, edges[-1]), edges[:-1], axis=1),
        need_kwh=np.minimum(demands.need_kwh, most_kwh.sum(axis=1)),
        unmet_per_mwh=np.where(demands.car >= 0, unmet_per_mwh, left_out_per_mwh),
        peak=peak,
        solar=solar(situation, edges),
    )


def edges_s(situation: Situation, edges: Ints) -> Floats:
    return np.maximum((situation.slot + edges) * SLOT_S, situation.now_s, dtype=np.float64)


def span_s(power_kw: Floats, edges_s: Floats) -> tuple[Floats, Floats]:
    """Per row: when the first block with power starts and the last one ends; NaN for none."""
    is_on = power_kw > IDLE_KW
    first, last = is_on.argmax(axis=1), is_on.shape[1] - is_on[:, ::-1].argmax(axis=1)
    start_s, end_s = np.where(is_on.any(axis=1), edges_s[np.array([first, last])], np.nan)
    return start_s, end_s
