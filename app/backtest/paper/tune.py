"""The V, and V_g per group, at which the paper's policy is cheapest and leaves no car short."""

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

LADDER = (1e-6, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1e3, 3e3, 1e4, 1e5, 1e6)
REFINEMENTS = 7
REPAIRS = 4
MOST_RUNS = len(LADDER) + 2 * REFINEMENTS + REPAIRS

Score = tuple[int, float]
"""Cars short, then cost per MWh. Lower is better."""


class Tuned(Struct, frozen=True):
    """If no setting that was tried charges every car, the one that leaves the fewest short."""

    site: Site
    """With `penalty_v` and `group_penalty_v` set."""
    figures: Figures
    """Of `lyapunov-paper` on that site, with the safety layer off."""


class _Trial(Struct, frozen=True):
    tuned: Tuned
    score: Score
    by_group: dict[str, Score]


class Tuner:
    """Searches share their runs, so ask one tuner for both. `on_run` is called after each run."""

    def __init__(self, case: Case, site: Site, on_run: Callable[[], None] | None = None) -> None:
        self._case, self._site, self._on_run = case, site, on_run
        self._prices = paid_per_mwh(case, site)
        said_s = np.array(
            [(s.stated_departure_s or s.departure_s) - s.arrival_s for s in case.stays]
        )
        minutes = group_minutes(said_s, site.group_minutes)
        self._members = {duration_name(each): minutes == each for each in np.unique(minutes)}
        self._uniform: dict[float, _Trial] = {}

    @property
    def groups(self) -> list[str]:
        return list(self._members)

    def best_v(self) -> Tuned:
        """One V for all groups: the paper's A2."""
        if not self._uniform:
            for v in LADDER:
                self._uniform[v] = self._run(v, {})
                scores = [[t.score, *t.by_group.values()] for t in self._uniform.values()]
                if all(_is_past_the_edge(column) for column in zip(*scores, strict=True)):
                    break
            for _ in range(REFINEMENTS):
                v = _next_v({v: trial.score for v, trial in self._uniform.items()})
                self._uniform[v] = self._uniform.get(v) or self._run(v, {})
        return self._uniform[_best({v: t.score for v, t in self._uniform.items()})].tuned

    def best_group_v(self) -> Tuned:
        """One V_g per group: the paper's A1. Never worse than `best_v`, which other groups keep.

        Without a limit the groups do not affect each other, so each run tries a value for every
        one of them. With one they do, and the best values may need lowering once they are combined.
        """
        v = self.best_v().site.penalty_v
        trials = [self._uniform[v]]
        tried = {
            group: {v: trial.by_group[group] for v, trial in self._uniform.items()}
            for group in self._members
        }
        for _ in range(REFINEMENTS):
            group_v = {group: _next_v(scores) for group, scores in tried.items()}
            trials.append(self._run(v, group_v))
            for group, score in trials[-1].by_group.items():
                tried[group][group_v[group]] = score
        group_v = {group: _best(scores) for group, scores in tried.items()}
        fewest = {group: min(scores.values())[0] for group, scores in tried.items()}
        for _ in range(REPAIRS):
            trials.append(self._run(v, group_v))
            worse = [g for g, (short, _) in trials[-1].by_group.items() if short > fewest[g]]
            if not worse:
                break
            group_v = group_v | {g: max(_rounded(group_v[g] / 2), LADDER[0]) for g in worse}
        return min(trials, key=lambda trial: trial.score).tuned

    def _run(self, v: float, group_v: dict[str, float]) -> _Trial:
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
        return _Trial(Tuned(site, figures), score, by_group)


def _is_past_the_edge(scores: Iterable[Score]) -> bool:
    """A larger V can do better than a smaller, so one worse step does not end the climb."""
    short = [cars_short for cars_short, _ in scores]
    return min(short[-2:]) > min(short)


def _best(scores: dict[float, Score]) -> float:
    """Among equals the smallest, which is the furthest from leaving a car short."""
    return float(min(scores, key=lambda v: (scores[v], v)))


def _next_v(scores: dict[float, Score]) -> float:
    """The middle of a wide gap near the best value, favouring the gap just above it."""
    best = min(scores, key=lambda v: (scores[v], -v))  # a plateau ends at its largest value

    def promise(gap: tuple[float, float]) -> float:
        low, high = gap
        is_near = best / 2 <= high and low <= 2 * best
        return math.log(high / low) * (6 if low == best else 1 if is_near else 0)

    low, high = max(pairwise(sorted(scores)), key=promise)
    return _rounded(math.sqrt(low * high))


def _rounded(v: float) -> float:
    return float(f"{v:.3g}")
