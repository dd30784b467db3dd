"""The control code on generated sites that move by the second, against equal shares.

python benchmarks/regulator.py [HOURS]
"""

import itertools
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from support.timing import row

from app.backtest.closed_loop import ClosedLoop
from app.simulation.by_second import figures, generated
from app.simulation.by_second.equal_share import EqualShare
from app.simulation.by_second.site import play

FIRST_SEED = 2000
KINDS = ("steady", "lively", "sunny")
RENEWALS_PER_MINUTE = 0.2
"""Each tick renews a charger's profile, whether or not its limit has changed."""


def judge(seed: int, kind: str, controller_type: type) -> dict:
    scenario = generated.scenario(seed, kind)
    controller = controller_type(scenario)
    truth = play(scenario, controller)
    reaction_s = scenario.meter.every_s + scenario.meter.delay_s
    return {
        "kind": kind,
        "caused": figures.caused_share(truth),
        "overloaded_s": figures.is_overloaded(truth).any(axis=1).sum(),
        "late_s": [delay_s - reaction_s for delay_s in figures.cut_delays_s(truth)],
        "used": figures.used_share(truth),
        "changes": figures.changes_per_minute(truth),
        "pauses": figures.pauses(truth),
        "kwh": sum(car.energy_kwh for car in truth.cars),
        "faults": [fault for _, fault in getattr(controller, "faults", ())],
        "seed": seed,
    }


def totals(runs: list[dict]) -> dict[str, float]:
    steady = [run for run in runs if run["kind"] == "steady"]
    changes = np.concatenate([run["changes"] for run in steady])
    late_s = np.concatenate([run["late_s"] for run in runs])
    return {
        "Highest load that it caused, % of the fuse": 100 * max(run["caused"] for run in runs),
        "Hours in which it caused over 105%": sum(run["caused"] > 1.05 for run in runs),
        "Seconds over 105% in an hour, any cause": np.mean([run["overloaded_s"] for run in runs]),
        "Overloads cut by the next reading, %": 100 * np.mean(late_s <= 0),
        "Steady: headroom used, mean %": 100 * np.mean([run["used"] for run in steady]),
        "Steady: headroom used, worst site %": 100 * min(run["used"] for run in steady),
        "Steady: profiles a minute, mean": changes.mean() + RENEWALS_PER_MINUTE,
        "Steady: profiles a minute, worst charger": changes.max() + RENEWALS_PER_MINUTE,
        "Cars stopped in an hour": np.mean([run["pauses"] for run in runs]),
        "Energy in an hour, kWh": np.mean([run["kwh"] for run in runs]),
    }


def main(hours: str = "210") -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + int(hours))
    with ProcessPoolExecutor() as pool:
        ours, equal = (
            list(pool.map(judge, seeds, itertools.cycle(KINDS), itertools.repeat(each)))
            for each in (ClosedLoop, EqualShare)
        )
    baseline = totals(equal)
    for name, value in totals(ours).items():
        row(name, value, "", "equal shares", baseline[name] or np.nan)
    faults = [fault for run in ours for fault in run["faults"]]
    print(f"Sound meters: doubted {faults.count('doubted')} times; alarms:", end=" ")
    print([fault for fault in faults if fault != "doubted"])
    print("Over 105%:", [(run["seed"], run["kind"]) for run in ours if run["caused"] > 1.05])


if __name__ == "__main__":
    main(*sys.argv[1:])
