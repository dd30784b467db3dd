"""Forecasts the prices to plan with, from the site's last three weeks.

A posted forecast is corrected by its usual error at that time of day, and by its latest errors,
which fade with lead time. With no posted forecast, the usual day is used. Spikes are clipped before
any mean is taken.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from app.forecast.calendar import clock_slots
from app.forecast.tariff import export_prices, retail_prices
from app.model.arrays import Floats, Ints
from app.model.pricing.prices import HORIZON_SLOTS, PriceHistory, PriceOutlook
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, HOUR_SLOTS

LEARN_SLOTS = 21 * DAY_SLOTS
REFIT_SLOTS = 6 * HOUR_SLOTS
SPREAD_SLOTS = 5 * DAY_SLOTS
"""The size of a large error is judged from this far back."""
CLIP_MEDIANS = 4.5
"""An error beyond this many median errors is a spike."""
PRIOR_DAYS = 1.5
"""The usual error is shrunk towards zero, as if this many more days had shown none."""
BIAS_SHARE = 0.6
"""Of the usual error, only this share is trusted to repeat."""
SPIKE_FROM_SPREADS, SPIKE_SHARE = 0.5, 1.5
"""Prices spike when power is scarce. The spike risk is `SPIKE_SHARE` × a forecast's excess over the
recent mean + `SPIKE_FROM_SPREADS` × the spread (the size of a large forecast error).
"""
CHOICE_SPREADS = 0.02
"""An unknown price counts this many spreads less, since a car can skip it if it is high."""
PERSISTENCE = ((1e-3, 0.65, 6), (4, 0.4, 50), (48, 0.3, 100))
"""Each is (slots of errors averaged, the share that persists, slots over which it fades)."""

_RECENT_SLOTS = 192
_AGES = np.arange(_RECENT_SLOTS)[::-1]
_MEANS = np.array([np.exp(-_AGES / width) for width, _, _ in PERSISTENCE])
_LEADS = np.arange(1, HORIZON_SLOTS + DAY_SLOTS + 1)
_FADES = np.array([share * np.exp(-_LEADS / slots) for _, share, slots in PERSISTENCE])
_MEANS /= _MEANS.sum(axis=1, keepdims=True)


class _Fit(NamedTuple):
    """The usual price and the correction of the posted forecast, by slot of the local day."""

    usual: Floats
    correction: Floats


def forecast_prices(site: Site, history: PriceHistory, slot: int) -> PriceOutlook:
    """Return the prices that the site expects to pay from `slot` on, with fees and tax."""
    now = slot - history.first_slot
    true_now = retail_prices(site, slot, history.actual[now : now + 1])
    degraded = "stale_prices" if np.isnan(true_now[0]) else None
    if np.isnan(history.actual[now]) and np.isnan([history.actual, history.forecast]).all():
        fixed = retail_prices(site, slot, np.full(HORIZON_SLOTS, np.nan))
        flat = np.nan_to_num(fixed, nan=np.nanmax(fixed) if np.isfinite(fixed).any() else 0)
        return PriceOutlook(flat, degraded and "no_prices")
    expected, spread, known_slots, spike_risk = _spot(site.timezone, history, now)
    export = export_prices(site, expected) if site.tariff.export_at_spot else None
    expected = retail_prices(site, slot, expected)
    tax = 1 + site.tariff.tax_percent / 100
    spike_risk = None if spike_risk is None else spike_risk * tax
    return PriceOutlook(expected, degraded, spread * tax, known_slots, export, spike_risk)


class _Spot(NamedTuple):
    """The outlook for posted prices, before fees and tax."""

    expected: Floats
    spread: float
    known_slots: int
    spike_risk: Floats | None = None


@dataclass(frozen=True)
class _Past:
    """A cache key. The prices are compared but not hashed, which would take longer."""

    start: tuple[str, int]
    """The zone, and the first slot."""
    prices: tuple[bytes, bytes] = field(hash=False)


def _fit_before(timezone: str, history: PriceHistory, now: int) -> _Fit:
    # The same past gives the same fit, so it is cached by content.
    anchor = now - (history.first_slot + now) % REFIT_SLOTS
    past = slice(max(anchor - LEARN_SLOTS, 0), anchor)
    prices = history.actual[past].tobytes(), history.forecast[past].tobytes()
    return _fit(_Past((timezone, history.first_slot + past.start), prices))


def _corrected(fit: _Fit, history: PriceHistory, forecast: Floats, clock: Ints) -> Floats:
    """Return the posted forecast less its usual error, or the usual day where none is posted."""
    base = forecast + fit.correction.take(clock)
    if (is_missing := np.isnan(base)).any():
        usual = fit.usual[clock]
        if (is_new := np.isnan(usual)).any():  # a time of day not seen yet
            posted = np.where(np.isnan(history.actual), history.forecast, history.actual)
            usual[is_new] = np.nanmean(posted)
        base = np.where(is_missing, usual, base)
    return base


def _spot(timezone: str, history: PriceHistory, now: int) -> _Spot:
    fit = _fit_before(timezone, history, now)
    first = max(now - SPREAD_SLOTS, 0)
    span, now = slice(first, now + HORIZON_SLOTS), now - first
    actual = history.actual[span]
    clock = clock_slots(timezone, history.first_slot + first, len(actual))
    base = _corrected(fit, history, history.forecast[span], clock)

    is_known = ~np.isnan(actual)
    known_slots = int(np.append(is_known[now:], False).argmin())
    error = np.where(is_known, actual - base, 0)
    expected = np.where(is_known, actual, base)[now:]
    seen = is_known[: now + known_slots].nonzero()[0]
    spread = CLIP_MEDIANS * _median(np.abs(error.take(seen))) if len(seen) else 0.0
    # No correction applies with no past prices, or if the last one is more than a day old.
    if not len(seen) or seen[0] >= now or seen[-1] < now - DAY_SLOTS or not spread:
        return _Spot(expected, 0.0, known_slots)

    last = int(seen[-1])
    latest = error.take(last - _AGES, mode="clip")
    recent = _MEANS @ np.minimum(np.maximum(latest, -spread), spread)
    lead = np.maximum(np.arange(now, now + HORIZON_SLOTS) - last - 1, 0)
    expected += ~is_known[now:] * (recent @ _FADES).take(lead)
    excess = np.maximum(expected - base[: now + 1].mean() - SPIKE_FROM_SPREADS * spread, 0)
    risk = (SPIKE_SHARE * excess - CHOICE_SPREADS * spread) * ~is_known[now:]
    return _Spot(expected, spread, known_slots, risk)


@lru_cache(maxsize=64)
def _fit(past: _Past) -> _Fit:
    actual, forecast = map(np.frombuffer, past.prices)
    clock = clock_slots(*past.start, len(actual))

    usual = np.full(DAY_SLOTS, np.nan)
    posted = np.where(np.isnan(actual), forecast, actual)
    if (has := ~np.isnan(posted)).any():
        level = _median(posted[has])
        max_deviation = 2 * CLIP_MEDIANS * np.abs(posted[has] - level).mean()
        clipped = np.clip(posted[has], level - max_deviation, level + max_deviation)
        usual[clock[has]] = _profile(clock[has], clipped)[clock[has]]

    has = ~np.isnan(actual - forecast)
    error, clock = (actual - forecast)[has], clock[has]
    if not has.any() or not (spread := CLIP_MEDIANS * _median(np.abs(error))):
        return _Fit(usual, np.zeros(DAY_SLOTS))
    middle = _profile(clock, np.clip(error, -spread, spread))[clock]
    bias = _profile(clock, middle + np.clip(error - middle, -spread, spread), PRIOR_DAYS)
    # The pattern within the hour repeats more faithfully than the level does.
    bias -= (1 - BIAS_SHARE) * _smooth(bias, HOUR_SLOTS)
    return _Fit(usual, bias)


def _profile(clock: Ints, values: Floats, prior: float = 1e-12) -> Floats:
    total = np.bincount(clock, values, DAY_SLOTS)
    return total / (np.bincount(clock, minlength=DAY_SLOTS) + prior)


def _smooth(profile: Floats, slots: int) -> Floats:
    around = np.pad(profile, (slots // 2, slots - 1 - slots // 2), "wrap")
    return np.convolve(around, np.full(slots, 1 / slots), "valid")


def _median(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
