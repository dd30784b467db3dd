"""Searches for the V, or a V_g per group, that is cheapest and leaves no car short."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
from msgspec import Struct

from app.backtest.figures import Figures, delivered, measure, paid_per_mwh
from app.backtest.simulate import simulate
from app.control.planning.groups import duration_name
from app.control.policies.lyapunov_paper import group_minutes
from app.model.site.settings import Site
from app.model.slots import SLOT_H
from app.simulation.case import Case

COARSE_V = (1e-6, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1e3, 3e3, 1e4, 1e5, 1e6)
"""The values that are tried first, in this order."""
REFINEMENTS = 7
"""Further runs, between the values tried so far."""
REPAIRS = 4
"""Runs that halve V_g for groups that have more cars short once all V_g are combined."""
NEXT_GAP_WEIGHT = 6
"""How strongly a refinement prefers the gap just above the best value."""
MAX_RUNS = len(COARSE_V) + 2 * REFINEMENTS + REPAIRS

Score = tuple[int, float]
"""Cars short, then cost per MWh. Lower is better."""


class Tuned(Struct, frozen=True):
    """The best setting found. If none charges every car, the one that leaves the fewest short."""

    site: Site
    """The site with `penalty_v` and `group_penalty_v` set."""
    figures: Figures
    """The figures of `lyapunov-paper` on that site, with the safety layer off."""


class _Run(Struct, frozen=True):
    tuned: Tuned
    score: Score
    by_group: dict[str, Score]


class Tuner:
    """Both searches on one case, which reuse each other's runs. It calls `on_run` after each."""

    def __init__(self, case: Case, site: Site, on_run: Callable[[], None] | None = None) -> None:
        self._case, self._site, self._on_run = case, site, on_run
        self._prices = paid_per_mwh(case, site)
        stated_s = np.array(
            [(s.stated_departure_s or s.departure_s) - s.arrival_s for s in case.stays]
        )
        minutes = group_minutes(stated_s, site.group_minutes)
        self._members = {duration_name(each): minutes == each for each in np.unique(minutes)}
        self._uniform: dict[float, _Run] = {}

    @property
    def groups(self) -> list[str]:
        return list(self._members)

    def best_v(self) -> Tuned:
        """Find one V for all groups: the paper's A2."""
        if not self._uniform:
            for v in COARSE_V:
                self._uniform[v] = self._run(v, {})
                scores = [[t.score, *t.by_group.values()] for t in self._uniform.values()]
                if all(_is_past_best(column) for column in zip(*scores, strict=True)):
                    break
            for _ in range(REFINEMENTS):
                v = _next_v({v: run.score for v, run in self._uniform.items()})
                self._uniform[v] = self._uniform.get(v) or self._run(v, {})
        return self._uniform[_best({v: t.score for v, t in self._uniform.items()})].tuned

    def best_group_v(self) -> Tuned:
        """Find one V_g per group: the paper's A1.

        The result is never worse than `best_v`, whose V still applies to groups that the case
        lacks. Without a limit the groups do not affect each other, so each run tries a value for
        every one of them. With one they do, and the best values may need lowering once they are
        combined.
        """
        v = self.best_v().site.penalty_v
        runs = [self._uniform[v]]
        tried = {
            group: {v: run.by_group[group] for v, run in self._uniform.items()}
            for group in self._members
        }
        for _ in range(REFINEMENTS):
            group_v = {group: _next_v(scores) for group, scores in tried.items()}
            runs.append(self._run(v, group_v))
            for group, score in runs[-1].by_group.items():
                tried[group][group_v[group]] = score
        group_v = {group: _best(scores) for group, scores in tried.items()}
        fewest = {group: min(scores.values())[0] for group, scores in tried.items()}
        for _ in range(REPAIRS):
            runs.append(self._run(v, group_v))
            worse = [g for g, (short, _) in runs[-1].by_group.items() if short > fewest[g]]
            if not worse:
                break
            group_v = group_v | {g: max(_rounded(group_v[g] / 2), COARSE_V[0]) for g in worse}
        return min(runs, key=lambda run: run.score).tuned

    def _run(self, v: float, group_v: dict[str, float]) -> _Run:
        case = self._case
        site = self._site.model_copy(update={"penalty_v": float(v), "group_penalty_v": group_v})
        drawn_kw = simulate(case, site, "lyapunov-paper", keep_promises=False).drawn_kw
        figures = measure(case, site, drawn_kw)
        energy_kwh, short_kwh = delivered(case, site, drawn_kw)
        spent = SLOT_H * np.array(
            [kw @ self._prices[case.span(s)] for s, kw in zip(case.stays, drawn_kw, strict=True)]
        )
        by_group = {
            group: (
                int(np.count_nonzero(short_kwh[cars])),
                round(spent[cars].sum() / max(energy_kwh[cars].sum(), 1e-9), 6),
            )
            for group, cars in self._members.items()
        }
        if self._on_run:
            self._on_run()
        score = figures.cars_short, round(figures.cost_per_mwh or 0, 6)
        return _Run(Tuned(site, figures), score, by_group)


def _is_past_best(scores: Iterable[Score]) -> bool:
    """Return whether the last two values of V both left more cars short than the best did.

    A larger V can do better than a smaller, so one worse step does not end the search.
    """
    short = [cars_short for cars_short, _ in scores]
    return min(short[-2:]) > min(short)


def _best(scores: dict[float, Score]) -> float:
    """Return the best V. Among equals it is the smallest, the furthest from leaving a car short."""
    return float(min(scores, key=lambda v: (scores[v], v)))


def _next_v(scores: dict[float, Score]) -> float:
    """Return the middle of a wide gap near the best value, favouring the gap just above it."""
    best = min(scores, key=lambda v: (scores[v], -v))  # a plateau ends at its largest value

    def priority(gap: tuple[float, float]) -> float:
        low, high = gap
        is_near = best / 2 <= high and low <= 2 * best
        return math.log(high / low) * (NEXT_GAP_WEIGHT if low == best else 1 if is_near else 0)

    low, high = max(pairwise(sorted(scores)), key=priority)
    return _rounded(math.sqrt(low * high))


def _rounded(v: float) -> float:
    return float(f"{v:.3g}")
