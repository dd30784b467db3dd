"""What each mechanism of the plans and forecasts buys: the crossed cases, with it taken out.

    python benchmarks/ablation.py DATA [KIND...]

A point is a hundredth of the possible saving. One percent of the energy counts as ten points,
which is about the rate at which `caution` trades the two.
"""

import sys
from collections.abc import Mapping
from contextlib import ExitStack
from multiprocessing import Pool
from pathlib import Path
from unittest.mock import patch

import numpy as np
from crossed import CROSSINGS, Crossing, Score, score

from app.control.planning import peaks
from app.forecast import prices

PRICES, ARRIVALS, VISITS = (f"app.forecast.{name}." for name in ("prices", "arrivals", "visits"))
STAY, WAITING, PEAKS = (
    f"app.control.planning.{name}." for name in ("whole_stay", "waiting", "peaks")
)


def without_fade(row: int) -> dict:
    return {PRICES + "_FADES": prices._FADES * (np.arange(len(prices._FADES)) != row)[:, None]}


WITHOUT = {
    "energy": {
        "The forecast's usual error": {PRICES + "PRIOR_DAYS": 1e9},
        "Trusting only part of it": {PRICES + "BIAS_SHARE": 1},
        "The last error": without_fade(0),
        "The last 20 minutes' errors": without_fade(1),
        "The last 4 hours' errors": without_fade(2),
        "The cost of lateness": {WAITING + "LATE_SPREADS": 0},
        "The risk of a spike": {PRICES + "SPIKE_SHARE": 0},
        "Dropping stale plans": {"app.control.policies.lyapunov.STALE_SHARE": 1e9},
    },
    "limit": {
        "Expected cars": {ARRIVALS + "ArrivalHabits.after": lambda habits, *_: habits},
        "The tightest car first": {STAY + "_tightest_first": lambda *_: 0},
        "The cost of lateness": {WAITING + "LATE_SPREADS": 0},
    },
    "unstated": {
        "The charger's visits": {VISITS + "CHARGER_WEIGHT": 0},
        "The time of day": {VISITS + "NEAR_HOURS": 1e9},
        "Blurred visits": {VISITS + "BLUR": np.ones(1)},
        "Anything may happen": {VISITS + "DOUBT": 1e-9},
        "Early leavers count less": {WAITING + "EARLY_LEAVER_SHARE": 1},
        "The price level in missed energy": {WAITING + "MISSED_MEANS": 0},
    },
    "peak": {
        "What a kW saves on later days": {PEAKS + "UNSEEN_DAYS": 1e9},
        "The chance that it is needed anyway": {
            PEAKS + "_chance": lambda needed, *_: 0 * needed + 1
        },
        "The cost of lateness": {WAITING + "LATE_PEAK_KW_PER_MWH": 0},
        "A lower bid for expected cars": {STAY + "EXPECTED_BID_SHARE": 1},
        "A rush goes on": {ARRIVALS + "RUSH_SHARE": 0},
    },
}


def score_without(data: Path, kind: str, name: str | None, crossing: Crossing) -> Score:
    changes: Mapping[str, object] = WITHOUT[kind].get(name, {})
    prices._fit.cache_clear()
    peaks._outlook.cache_clear()
    with ExitStack() as stack:
        for target, value in changes.items():
            stack.enter_context(patch(target, value))
        return score(data, crossing, "lyapunov")


def main() -> None:
    data = Path(sys.argv[1])
    print("| Cases | Mechanism | Points, mean | Best case | Pauses |\n|---|---|---|---|---|")
    with Pool() as pool:
        for kind in sys.argv[2:] or WITHOUT:
            runs = {
                name: pool.starmap_async(
                    score_without, [(data, kind, name, c) for c in CROSSINGS[kind]], 1
                )
                for name in (None, *WITHOUT[kind])
            }
            whole = np.array(runs.pop(None).get())
            for name, run in runs.items():
                captured, delivered, pauses = (whole - np.array(run.get())).T
                points = 100 * (captured + 10 * delivered)
                figures = f"{points.mean():+.1f} | {points.max():+.1f} | {pauses.mean():+.1f}"
                print(f"| {kind} | {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
