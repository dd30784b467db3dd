"""Runs several jobs on one case for the command line, in parallel if there are cores to use."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, MutableSequence, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from functools import partial
from typing import Any, TypeVar

from app.backtest.compare import Result, run_policy
from app.model.site.settings import Site
from app.model.slots import HOUR_SLOTS
from app.simulation.case import Case

MIN_PARALLEL_SLOTS = 1000
"""A shorter case is over before another process has started."""
PROGRESS_EVERY_S = 0.2
T = TypeVar("T")

_slots_done: MutableSequence[int] = []
"""In a worker process: the progress of each job, in memory shared with the parent."""


def run_policies(
    case: Case,
    site: Site,
    policies: Sequence[str],
    on_progress: Callable[[int], None],
    *,
    safety: bool,
    trace: bool,
) -> dict[str, Result]:
    """Run each policy. `on_progress` gets the number of slots done, over all the policies."""
    jobs = [partial(run_policy, case, site, name, safety=safety, trace=trace) for name in policies]
    return dict(zip(policies, run_jobs(case, jobs, on_progress), strict=True))


def run_jobs(
    case: Case, jobs: Sequence[Callable[..., T]], on_progress: Callable[[int], None]
) -> list[T]:
    """Run the jobs, and return their results in order.

    Each job plays the case once, and calls its `on_slot` argument with the number of slots done.
    """
    slots, workers = case.end_slot - case.first_slot, workers_for(case, len(jobs))
    if workers > 1:
        return _in_processes(jobs, workers, on_progress)
    results: list[T] = []

    def on_slot(slot: int) -> None:
        if slot % HOUR_SLOTS == 0:
            on_progress(slots * len(results) + slot)

    for job in jobs:
        results.append(job(on_slot=on_slot))
    return results


def workers_for(case: Case, jobs: int) -> int:
    return min(_cores(), jobs) if case.end_slot - case.first_slot >= MIN_PARALLEL_SLOTS else 1


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_processes(
    jobs: Sequence[Callable[..., T]], workers: int, on_progress: Callable[[int], None]
) -> list[T]:
    # A fork would copy the locks of the progress bar's thread and the solver's.
    context = multiprocessing.get_context("spawn")
    done = context.RawArray("i", len(jobs))
    with ProcessPoolExecutor(workers, context, _init_worker, (done,)) as pool:
        futures = [pool.submit(_work, job, index) for index, job in enumerate(jobs)]
        while wait(futures, PROGRESS_EVERY_S).not_done:
            on_progress(sum(done))
    return [future.result() for future in futures]


def _init_worker(done: Any) -> None:
    global _slots_done
    _slots_done = done
    follow_parent()


def follow_parent() -> None:
    """Make this worker process exit when its parent does."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a worker without a traceback
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work(job: Callable[..., T], index: int) -> T:
    return job(on_slot=partial(_slots_done.__setitem__, index))
