"""Runs several policies on one case, each in a process while there are cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, MutableSequence, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from functools import partial
from typing import Any

from app.backtest.case import Case
from app.backtest.compare import Result, run_policy
from app.model.site import Site

LEAST_SLOTS = 1000
"""A shorter case is over before another process has started."""
REPORT_S = 0.2

_slots_done: MutableSequence[int] = []
"""In a worker: by policy, and shared with the parent."""


def run_policies(
    case: Case,
    site: Site,
    policies: Sequence[str],
    on_progress: Callable[[int], None],
    *,
    safety: bool,
    trace: bool,
) -> dict[str, Result]:
    """`on_progress` hears how many slots are done, over all the policies."""
    run = partial(run_policy, case, site, safety=safety, trace=trace)
    slots, workers = case.end_slot - case.first_slot, min(_cores(), len(policies))
    if workers > 1 and slots >= LEAST_SLOTS:
        return _in_processes(run, policies, workers, on_progress)
    results: dict[str, Result] = {}
    for name in policies:
        results[name] = run(name, on_slot=lambda slot: on_progress(slots * len(results) + slot))
    return results


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_processes(
    run: Callable[..., Result],
    policies: Sequence[str],
    workers: int,
    on_progress: Callable[[int], None],
) -> dict[str, Result]:
    # A fork would copy the locks of the progress bar's thread and the solver's.
    context = multiprocessing.get_context("spawn")
    done = context.RawArray("i", len(policies))
    with ProcessPoolExecutor(workers, context, _begin, (done,)) as pool:
        futures = [pool.submit(_work, run, name, index) for index, name in enumerate(policies)]
        while wait(futures, REPORT_S).not_done:
            on_progress(sum(done))
    return {name: future.result() for name, future in zip(policies, futures, strict=True)}


def _begin(done: Any) -> None:
    global _slots_done
    _slots_done = done
    follow_parent()


def follow_parent() -> None:
    """For a worker: end when the process that started it does."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a worker without a traceback
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work(run: Callable[..., Result], policy: str, index: int) -> Result:
    return run(policy, on_slot=partial(_slots_done.__setitem__, index))
