"""Runs the service's backtests in child processes, so that they hold up no decision."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from app.backtest.parallel import follow_parent, workers_for
from app.simulation.case import Case

MAX_WORKERS = 4
NICENESS = 10


class BackgroundJobs:
    """Jobs in low-priority processes. Call `progress` until it returns results, then `stop`."""

    def __init__(self, case: Case, jobs: Sequence[Callable[..., Any]]) -> None:
        context = multiprocessing.get_context("spawn")
        self._slots, self._waiting = case.end_slot - case.first_slot, list(enumerate(jobs))
        self._done = [0.0] * len(jobs)
        self._results: dict[int, Any] = {}
        self._busy: dict[Connection, int] = {}
        self._processes = {}
        for _ in range(min(workers_for(case, len(jobs)), MAX_WORKERS)):
            pipe, child_pipe = context.Pipe()
            self._processes[pipe] = context.Process(target=_work, args=(child_pipe,), daemon=True)
            self._processes[pipe].start()
            child_pipe.close()

    def progress(self, wait_s: float) -> float | list[Any]:
        """Start waiting jobs, and return the share that is done, or the results once all are.

        Raises `EOFError` if a job has failed.
        """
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
    os.nice(NICENESS)
    while True:
        _run(pipe, *pipe.recv())


def _run(pipe: Connection, job: Callable[..., Any], slots: int) -> None:
    reported = -1.0

    def report(slot: float) -> None:
        nonlocal reported
        if (done := round(slot / slots, 2)) > reported:
            pipe.send((reported := done, None))

    pipe.send((1.0, job(on_slot=report)))
