"""The paper's experiments. Its policies run with the safety layer off, so shortfalls show."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import date
from functools import partial
from typing import Any

import numpy as np
from msgspec import Struct

from app.backtest.figures import measure, paid_per_mwh
from app.backtest.offline.optimum import offline
from app.backtest.paper import aggregate
from app.backtest.paper.guarantees import Guarantee, GuaranteeWatcher
from app.backtest.paper.study.scenario import Scenario, with_noise
from app.backtest.paper.tune import Tuner
from app.backtest.simulate import simulate
from app.model.arrays import Floats
from app.model.site.settings import Site
from app.simulation.case import Case

WINDOWS = (1, 2, 5, 8, 12)
PENALTIES = (1, 2, 5, 10, 20, 50)
ALPHAS = (10, 100, 1000, 10_000)
FLEETS = (50, 100, 150, 200)
NOISY_RUNS = 30

GREEDY, MPC, P1, P2, A1, A2 = "Greedy", "MPC", "Offline (P1)", "Lower bound (P2)", "A1", "A2"
UNTUNED, OURS = "A2 at V = 10", "lyapunov"
_POLICIES = {GREEDY: "greedy", MPC: "mpc-paper", OURS: "lyapunov"}


class Row(Struct, frozen=True):
    """One run on one day. A delay is the paper's: from arrival until the car is full or leaves."""

    day: date
    algorithm: str
    cars: int
    median_abs_price: float
    cost: float
    energy_kwh: float
    cars_short: int | None = None
    mean_delay_h: float | None = None
    max_delay_h: float | None = None
    window_slots: int | None = None
    penalty_v: float | None = None
    alpha: float | None = None
    group_penalty_v: str | None = None


class Results(Struct, frozen=True):
    tables: dict[str, list[Row]]
    guarantees: list[tuple[Row, Guarantee]]
    seconds: list[tuple[date, int, float]]
    """Processor time of a whole day's run, by number of cars."""


class Study:
    """All the experiments. Call each of `tasks` in order, then read `results`."""

    def __init__(self, scenario: Scenario, days: Sequence[date], sweep_days: Sequence[date]):
        self.results = Results(defaultdict(list), [], [])
        self._scenario, self._site = scenario, scenario.site
        self.tasks: list[Callable[[], None]] = []
        for place, day in enumerate(days):
            noisy_runs = range(place, NOISY_RUNS, len(days))
            self.tasks.append(partial(self._compare, day, noisy_runs))
            if day in sweep_days:
                self.tasks += [partial(self._sweep, day, window) for window in WINDOWS]
                self.tasks.append(partial(self._scale, day))

    def _compare(self, day: date, noisy_runs: range) -> None:
        case, site, tables = self._scenario.case(day), self._site, self.results.tables
        tuner = Tuner(case, site)
        tuned = {MPC: site, A2: tuner.best_v().site, A1: tuner.best_group_v().site}
        optimum = _row(day, P1, case, site, offline(case, site).drawn_kw)
        prices = paid_per_mwh(case, site)
        fleets = aggregate.fleets(case, site).values()
        relaxed = sum(aggregate.cost(aggregate.p2(fleet, prices), prices) for fleet in fleets)
        exact = [self._run(day, name, case, on, watch=name != MPC) for name, on in tuned.items()]
        tables["comparison"] += [
            self._run(day, GREEDY, case, site),
            *exact,
            optimum,
            Row(day, P2, optimum.cars, optimum.median_abs_price, relaxed, optimum.energy_kwh),
            self._run(day, UNTUNED, case, site),
            self._run(day, OURS, case, site),
        ]
        for run in noisy_runs:
            seen = with_noise(case, np.random.default_rng([self._scenario.seed, run, 1]))
            tables["noise"] += [self._run(day, n, case, on, seen=seen) for n, on in tuned.items()]

    def _sweep(self, day: date, window: int) -> None:
        case, tables = self._scenario.case(day), self.results.tables
        site = _changed(self._site, window_slots=window)
        usual = self._run(day, UNTUNED, case, site, watch=True)
        tables["window"].append(usual)
        for setting, values in (("penalty_v", PENALTIES), ("alpha", ALPHAS)):
            tables[setting] += [
                usual
                if value == getattr(site, setting)
                else self._run(day, A2, case, _changed(site, **{setting: value}))
                for value in values
            ]
        known = (row for row in tables["comparison"] if row.algorithm == A2)
        best = next((row for row in known if (row.day, row.window_slots) == (day, window)), None)
        tables["best_v"].append(best or self._run(day, A2, case, Tuner(case, site).best_v().site))

    def _scale(self, day: date) -> None:
        for cars in FLEETS:
            case, start_s = self._scenario.case(day, cars), time.process_time()
            self.results.tables["cars"].append(self._run(day, UNTUNED, case, self._site))
            self.results.seconds.append((day, cars, time.process_time() - start_s))

    def _run(
        self,
        day: date,
        algorithm: str,
        case: Case,
        site: Site,
        *,
        watch: bool = False,
        seen: Case | None = None,
    ) -> Row:
        """Run one algorithm. The controller sees the prices of `seen`, and pays those of `case`."""
        policy, watcher = _POLICIES.get(algorithm, "lyapunov-paper"), None
        if watch:
            watcher = GuaranteeWatcher(case, site)
        if algorithm == OURS:
            site = Site(timezone=site.timezone)
        run = simulate(seen or case, site, policy, keep_promises=algorithm == OURS, watch=watcher)
        row = _row(day, algorithm, case, site, run.drawn_kw)
        if watcher:
            self.results.guarantees.extend((row, each) for each in watcher.rows(run.drawn_kw))
        return row


def _changed(site: Site, **settings: float) -> Site:
    return Site(**site.model_dump() | settings)


def _row(day: date, algorithm: str, case: Case, site: Site, drawn_kw: list[Floats]) -> Row:
    figures, settings = measure(case, site, drawn_kw), dict[str, Any]()
    if algorithm in (MPC, A1, A2, UNTUNED):
        settings["window_slots"] = site.window_slots
    if algorithm in (A1, A2, UNTUNED):
        by_group = " ".join(f"{group}={v:g}" for group, v in site.group_penalty_v.items())
        settings |= {"penalty_v": site.penalty_v, "alpha": site.alpha, "group_penalty_v": by_group}
    return Row(
        day,
        algorithm,
        figures.cars,
        float(np.median(np.abs(case.true_per_mwh))),
        figures.cost,
        figures.energy_kwh,
        figures.cars_short,
        figures.mean_finish_minutes / 60,
        figures.worst_finish_minutes / 60,
        **settings,
    )
