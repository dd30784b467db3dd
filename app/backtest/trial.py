"""What a site would have saved on some past sessions, worked out in a process of its own."""

import multiprocessing
import os
from collections.abc import Callable
from multiprocessing.connection import Connection

from msgspec import Struct, structs

from app.backtest.case import Case
from app.backtest.compare import for_same_energy, run_policy
from app.backtest.side_by_side import follow_parent
from app.model.site import Site

OWN_SHARE = 0.7
"""Of the work; charging at once is the rest."""


class Verdict(Struct, frozen=True):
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


class Trial:
    """Apart from the service, so that it holds up no decision and can be stopped."""

    def __init__(self, case: Case, site: Site) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()
        self._task: tuple[Case, Site] | None = case, site

    def news(self, wait_s: float) -> float | Verdict | None:
        """The share that is done, or the verdict. Raises `EOFError` if the process has failed."""
        if self._task:
            self._pipe.send(self._task)
            self._task = None
        found: float | Verdict | None = self._pipe.recv() if self._pipe.poll(wait_s) else None
        return found

    def stop(self) -> None:
        self._process.kill()
        self._process.join()


def _work(pipe: Connection) -> None:
    follow_parent()
    os.nice(10)
    case, site = pipe.recv()
    slots, told = case.end_slot - case.first_slot, -1.0

    def reporter(before: float, share: float) -> Callable[[int], None]:
        def report(slot: int) -> None:
            nonlocal told
            if (done := round(before + share * slot / slots, 2)) > told:
                pipe.send(told := done)

        return report

    own = run_policy(case, site, site.policy, on_slot=reporter(0, OWN_SHARE))
    rest = reporter(OWN_SHARE, 1 - OWN_SHARE)
    at_once = run_policy(for_same_energy(case, site, own), site, "greedy", on_slot=rest).figures
    figures = structs.asdict(own.figures)
    pipe.send(
        Verdict(
            policy=site.policy,
            sessions=own.figures.cars,
            cost_at_once=(at_once.cost_per_mwh or 0) * own.figures.energy_kwh / 1000,
            peak_at_once_kw=at_once.peak_kw,
            **{name: figures[name] for name in Verdict.__struct_fields__ if name in figures},
        )
    )
