"""What a site would have saved on some past sessions, worked out in processes of its own."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from msgspec import structs

from app.backtest import shortfalls
from app.backtest.compare import for_same_energy, run_policy, saving_against
from app.backtest.coverage import price_dates
from app.backtest.side_by_side import follow_parent, workers_for
from app.model.pricing.saving import Saving
from app.model.site.settings import Site
from app.simulation.case import Case

MOST_WORKERS = 4
OWN_SHARE = 0.7
"""Of the work; charging at once is the rest."""


class Verdict(Saving, frozen=True):
    policy: str
    sessions: int
    energy_kwh: float
    delivered_share: float
    cars_short: int
    cost: float
    peak_kw: float
    cost_at_once: float
    """For the same energy."""
    peak_at_once_kw: float
    demand_cost: float
    building_cost: float
    short_cars: list[shortfalls.ShortCar]
    remarks: list[str]


class Trial:
    """Runs jobs apart from the service, so that they hold up no decision and can be stopped."""

    def __init__(self, case: Case, jobs: Sequence[Callable[..., Any]]) -> None:
        context = multiprocessing.get_context("spawn")
        self._slots, self._waiting = case.end_slot - case.first_slot, list(enumerate(jobs))
        self._done = [0.0] * len(jobs)
        self._results: dict[int, Any] = {}
        self._busy: dict[Connection, int] = {}
        self._processes = {}
        for _ in range(min(workers_for(case, len(jobs)), MOST_WORKERS)):
            pipe, theirs = context.Pipe()
            self._processes[pipe] = context.Process(target=_work, args=(theirs,), daemon=True)
            self._processes[pipe].start()
            theirs.close()

    def news(self, wait_s: float) -> float | list[Any]:
        """Return the share that is done, or the results. Raises `EOFError` if a job has failed."""
        for pipe in self._processes:
            if self._waiting and pipe not in self._busy:
                self._busy[pipe], job = self._waiting.pop(0)
                pipe.send((job, self._slots))
        ready = wait(list(self._busy), wait_s)
        for pipe in [each for each in self._busy if each in ready]:
            index = self._busy[pipe]
            self._done[index], result = pipe.recv()
            if result is not None:
                self._results[self._busy.pop(pipe)] = result
        if len(self._results) < len(self._done):
            return round(sum(self._done) / len(self._done), 2)
        return [self._results[index] for index in sorted(self._results)]

    def stop(self) -> None:
        for process in self._processes.values():
            process.kill()
            process.join()


def _work(pipe: Connection) -> None:
    follow_parent()
    os.nice(10)
    while True:
        _run(pipe, *pipe.recv())


def _run(pipe: Connection, job: Callable[..., Any], slots: int) -> None:
    told = -1.0

    def report(slot: float) -> None:
        nonlocal told
        if (done := round(slot / slots, 2)) > told:
            pipe.send((told := done, None))

    pipe.send((1.0, job(on_slot=report)))


def verdict(case: Case, site: Site, on_slot: Callable[[float], None]) -> Verdict:
    """A job: the site's own policy, against charging the same energy immediately."""
    slots = case.end_slot - case.first_slot

    def on_second_run(slot: int) -> None:
        on_slot(OWN_SHARE * slots + (1 - OWN_SHARE) * slot)

    own = run_policy(case, site, site.policy, on_slot=lambda slot: on_slot(OWN_SHARE * slot))
    same = for_same_energy(case, site, own)
    at_once = run_policy(same, site, "greedy", on_slot=on_second_run).figures
    figures = structs.asdict(own.figures)
    saving = saving_against(own.figures, at_once)
    short = shortfalls.short_cars(case, site, own.simulation)
    return Verdict(
        **structs.asdict(saving),
        short_cars=short,
        remarks=[price_dates(case, site), *shortfalls.in_words(short)],
        policy=site.policy,
        sessions=own.figures.cars,
        cost_at_once=own.figures.cost + (saving.saving or 0),
        peak_at_once_kw=at_once.peak_kw,
        **{name: figures[name] for name in Verdict.__struct_fields__ if name in figures},
    )
