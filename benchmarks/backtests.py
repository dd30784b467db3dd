"""Backtest speed and memory, each beside a baseline from the same run.

    python benchmarks/backtests.py [--before CHECKOUT] [CASE_DIR...]

A CASE_DIR, as savings.py describes it, is timed as a whole `driftcharge simulate` command.
CHECKOUT holds an earlier commit, whose code is timed on the same cases.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from functools import partial
from pathlib import Path

from savings import command
from support.timing import best_s, row

from app.backtest.paper.study.scenario import Scenario
from app.backtest.simulate import simulate
from app.model.site.settings import Site
from app.model.slots import to_datetime
from app.simulation.by_slot import generated
from app.simulation.case import Case

MONDAY_S = datetime.fromisoformat("2030-01-07T00:00Z").timestamp()


def run_s(case: Case, policy: str, site: Site, repeats: int = 3) -> float:
    return best_s(partial(simulate, case, site, policy), repeats)


def command_s_mb(folder: Path, policy: str, checkout: Path | None = None) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        began = time.perf_counter()
        line = [*command(folder.resolve(), [policy]), f"--schedule={scratch}/schedule.csv"]
        child = subprocess.Popen(
            line, cwd=checkout, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(line)}")
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def in_turn_s(folder: Path, before: Path) -> tuple[float, float]:
    """This code's best time and the earlier one's. They take turns, as a host's speed drifts."""
    times_s = [
        [command_s_mb(folder, "lyapunov", checkout)[0] for checkout in (None, before)]
        for _ in range(5)
    ]
    now_s, before_s = map(min, zip(*times_s, strict=True))
    return now_s, before_s


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", type=Path)
    parser.add_argument("--before", type=Path)
    args = parser.parse_args()
    paper = Scenario(*generated.workplace_prices(MONDAY_S, 1, 0), "UTC", 0)
    day, site = paper.case(to_datetime(MONDAY_S).date(), 200), paper.site
    for policy in ("lyapunov-paper", "lyapunov"):
        work = f"The paper's day, 200 cars, w = 12, `{policy}`"
        row(work, run_s(day, policy, site), "s", "`greedy`", run_s(day, "greedy", site))

    def workplace_s(cars: int, days: int) -> float:
        case = generated.workplace(MONDAY_S, cars, days=days)
        return run_s(case, "lyapunov", Site(limit_kw=3 * cars), 2)

    base_s = workplace_s(50, 2)
    row("500 cars a day under a limit", workplace_s(500, 2), "s", "50 cars", base_s)
    row("20 days under a limit", workplace_s(50, 20), "s", "2 days", base_s)

    for folder in args.cases:
        own, greedy = (command_s_mb(folder, policy) for policy in ("lyapunov", "greedy"))
        for unit, value, base in zip(("s", "MB"), own, greedy, strict=True):
            row(f"A month of `{folder.name}`", value, unit, "`greedy`", base)
        if args.before:
            now_s, before_s = in_turn_s(folder, args.before)
            row(f"A month of `{folder.name}`", now_s, "s", "The earlier commit", before_s)


if __name__ == "__main__":
    main()
