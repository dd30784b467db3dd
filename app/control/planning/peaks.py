"""What a plan pays for a higher peak.

Power up to the peak already paid for is free. A kW above it costs its price, less what it saves in
energy on the period's other days, times the chance that none of those days needs it anyway. The
site's past days stand in for the days to come.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from app.control import billing
from app.control.planning.hindsight import CAPS
from app.control.planning.situation import Situation
from app.control.planning.solver.lp import PeakCharge
from app.model.arrays import Bools, Floats, Ints
from app.model.pricing.tariffs import DemandCharge

BANDS = 60
"""The range of possible peaks is priced in this many bands."""
UNSEEN_DAYS = 2
"""Savings are averaged as if this many more days had saved nothing: a peak cannot be given back."""
UNSEEN_EXPONENT = 2
"""One more day is assumed, which with a chance of a half needs the highest peak seen. The chance of
a still higher peak falls by this power.
"""
MIN_PRICE_SHARE = 1e-4
"""A kW costs at least this share of its price, so that a plan takes none that it cannot use."""
STEP_MARGIN_KW = 0.05
"""A plan stays this far below the next step."""
MONTH_DAYS = 30


class Outlook(NamedTuple):
    """What each band of peak is worth for the rest of a billing period."""

    edges_kw: Floats
    chance: Floats
    """The chance that no later day needs the band anyway."""
    saving_per_kw: Floats


def peak_charges(situation: Situation, edges: Ints) -> tuple[PeakCharge, ...]:
    """Return a peak price for each charge and each span of the plan that has its own peak."""
    site, days, found = situation.site, situation.days[edges[:-1]], []
    for charge, counted in zip(site.peak_charges, situation.charged_slots, strict=True):
        spans = days.tolist()
        if charge.top_days == 1:
            spans = [billing.period_of(site.billing_day, day) for day in spans]
        for span in dict.fromkeys(spans):
            if (blocks := counted[edges[:-1]] & np.equal(spans, span)).any():
                found += _priced(situation, charge, blocks, int(days[blocks][0]))
    return tuple(found)


def _priced(
    situation: Situation, charge: DemandCharge, blocks: Bools, day: int
) -> list[PeakCharge]:
    """Price the peak in `blocks`: by the kW, and at the next step of the tariff to stay under."""
    site, period = situation.site, billing.period_of(situation.site.billing_day, day)
    peaks = situation.peak.by_day(site, charge, int(situation.days[0]))
    periods = billing.by_period(site, peaks)
    curves = situation.past_days.curves.get(charge.hours_key, np.zeros(0)).tobytes()
    outlook = _outlook(curves, billing.days_left(site, day), charge.top_days)
    own_kw = [*periods.get(period, []), *[0.0] * charge.top_days][: charge.top_days]
    paid_kw, priced = max(peaks.get(day, 0), own_kw[-1]), []
    if charge.price_per_kw:
        min_kw = _daily_kw(own_kw, billing.min_billed_kw(charge, periods, period))
        price_per_kw = charge.price_per_kw + _ratchet_per_kw(charge, curves, periods, period)
        net_per_kw = np.maximum(price_per_kw - outlook.saving_per_kw, 0) * outlook.chance
        net_per_kw = np.minimum(net_per_kw, price_per_kw / charge.top_days)
        # The LP needs a price that rises with the peak.
        rising = (
            np.minimum.accumulate(net_per_kw[::-1])[::-1] + MIN_PRICE_SHARE * charge.price_per_kw
        )
        priced.append(PeakCharge(blocks, max(paid_kw, min_kw), outlook.edges_kw[:-1], rising))
    if step := _step_to_stay_under(charge, outlook, billing.billed_kw(charge, periods, period)):
        top_kw, rise = step
        free_kw = max(paid_kw, _daily_kw(own_kw, top_kw))
        priced.append(PeakCharge(blocks, free_kw, np.zeros(1), np.array([rise]), is_step=True))
    return priced


def _daily_kw(highest_first: list[float], mean_kw: float) -> float:
    """Return the most that each day to come may draw, for the top days to average `mean_kw`."""
    count = len(highest_first)
    return min((count * mean_kw - sum(highest_first[:n])) / (count - n) for n in range(count))


def _ratchet_per_kw(
    charge: DemandCharge, curves: bytes, periods: dict[int, list[float]], period: int
) -> Floats | float:
    """Return what a kW of a new record adds to later months' bills through the ratchet."""
    if not charge.ratchet_percent:
        return 0
    month, share = _outlook(curves, MONTH_DAYS, charge.top_days), charge.ratchet_percent / 100
    top_kw = month.edges_kw[1:]
    is_record = top_kw > billing.earlier_kw(charge, periods, period)
    months = charge.ratchet_months * np.interp(share * top_kw, top_kw, month.chance)
    extra_per_kw: Floats = charge.price_per_kw * share * months * is_record
    return extra_per_kw


def _step_to_stay_under(
    charge: DemandCharge, outlook: Outlook, billed_kw: float
) -> tuple[float, float] | None:
    """Find the lowest step that costs more than it saves. Return its start and its extra cost."""
    ahead = [step for step in charge.steps if step.from_kw > billed_kw]
    saved = np.append(0, np.cumsum(outlook.saving_per_kw * np.diff(outlook.edges_kw)))
    price = charge.step_price(billed_kw)
    for index, step in enumerate(ahead):
        end_kw = ahead[index + 1].from_kw if index + 1 < len(ahead) else np.inf
        saving = np.ptp(np.interp([step.from_kw, end_kw], outlook.edges_kw, saved))
        chance = np.interp(step.from_kw, outlook.edges_kw[1:], outlook.chance)
        if (step.price - price) * chance > saving:
            return step.from_kw - STEP_MARGIN_KW, step.price - price
        price = step.price
    return None


@lru_cache(maxsize=256)
def _outlook(curves: bytes, days_left: int, top_days: int) -> Outlook:
    """Estimate the outlook from past days' curves, which are bytes so that they can be cached."""
    days = np.frombuffer(curves).reshape(-1, 2, CAPS)
    edges_kw = np.linspace(0, 2 * days[:, 0].max(initial=0.5), BANDS + 1)
    middle_kw, needs_kw = (edges_kw[1:] + edges_kw[:-1]) / 2, days[:, 0, :1]
    unseen = np.minimum(needs_kw.max(initial=0) / middle_kw, 1) ** UNSEEN_EXPONENT / 2
    needed = (needs_kw > middle_kw).sum(axis=0) + unseen
    saved = sum((-np.diff(np.interp(edges_kw, *day)) for day in days), np.zeros(BANDS))
    per_day = saved / np.diff(edges_kw) / (len(days) + UNSEEN_DAYS)
    return Outlook(edges_kw, _chance(needed, len(days), days_left, top_days), days_left * per_day)


def _chance(needed: Floats, seen: int, days_left: int, top_days: int) -> Floats:
    """Return the chance that fewer than `top_days` of the days left need each band.

    `needed` of the `seen` days did. It is a beta-binomial over the days seen and one more, which
    `needed` counts too.
    """
    did, did_not, ahead = needed, seen + 1 - needed, np.arange(days_left)
    exactly = np.prod((did_not[:, None] + ahead) / (seen + 1 + ahead), axis=1)
    chance: Floats = exactly
    for days in range(min(top_days - 1, days_left)):
        others = days_left - days
        exactly = exactly * others / (days + 1) * (did + days) / (did_not + others - 1)
        chance = chance + exactly
    return chance
