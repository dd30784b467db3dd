"""Adds up a study's runs over days, and compares them with the optimum."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from statistics import fmean, median
from typing import TypeVar

from msgspec import Struct

from app.backtest.figures import MIN_ENERGY_KWH, MIN_SAVING_PER_MWH
from app.backtest.paper.study.experiments import GREEDY, P1, Row

NEAR_ZERO_SHARE = 0.25
"""An optimum below this share of the median absolute price is too small to divide by."""

Key = TypeVar("Key", bound=Hashable)


class Total(Struct, frozen=True):
    runs: int
    cost: float
    cost_per_mwh: float | None
    """Per MWh delivered, so that energy left out is not counted as a saving."""
    cars_short: int | None
    runs_short: int
    mean_delay_h: float | None
    max_delay_h: float | None


class Summary(Struct, frozen=True):
    """One algorithm's result over all days."""

    algorithm: str
    total: Total
    relative_cost: float | None
    median_relative_cost: float | None
    """The median over the days that have a relative cost."""
    saving_captured: float | None


def grouped(rows: Iterable[Row], key: Callable[[Row], Key]) -> dict[Key, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return dict(groups)


def total(rows: Sequence[Row]) -> Total:
    cost, energy_kwh = sum(row.cost for row in rows), sum(row.energy_kwh for row in rows)
    short = [row.cars_short for row in rows if row.cars_short is not None]
    means = [row.mean_delay_h for row in rows if row.mean_delay_h is not None]
    return Total(
        len(rows),
        cost,
        1000 * cost / energy_kwh if energy_kwh > MIN_ENERGY_KWH else None,
        sum(short) if short else None,
        sum(map(bool, short)),
        fmean(means) if means else None,
        max((row.max_delay_h for row in rows if row.max_delay_h is not None), default=None),
    )


def relative_cost(rows: Sequence[Row], optima: Sequence[Row]) -> float | None:
    """Return the cost per MWh divided by the optimum's, or None if that is near or below zero."""
    own, best = total(rows).cost_per_mwh, total(optima).cost_per_mwh
    floor = NEAR_ZERO_SHARE * fmean(row.median_abs_price for row in optima)
    return None if own is None or best is None or best <= floor else own / best


def summaries(comparison: Sequence[Row]) -> list[Summary]:
    runs, found = grouped(comparison, lambda row: row.algorithm), []
    greedy, best = (total(runs[name]).cost_per_mwh or 0 for name in (GREEDY, P1))
    for algorithm, rows in runs.items():
        pairs = zip(rows, runs[P1], strict=True)
        daily = [ratio for a, b in pairs if (ratio := relative_cost([a], [b])) is not None]
        own, captured = total(rows), None
        if own.cost_per_mwh is not None and greedy - best > MIN_SAVING_PER_MWH:
            captured = (greedy - own.cost_per_mwh) / (greedy - best)
        pooled = relative_cost(rows, runs[P1])
        found.append(Summary(algorithm, own, pooled, median(daily) if daily else None, captured))
    return found
