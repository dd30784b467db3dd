"""The table of docs/results.md: every policy on every case.

    python benchmarks/savings.py CASE_DIR...

Each folder holds sessions.csv, prices.csv, case.json (timezone, known_slots and
optionally limit_kw, demand_charge, monthly and blind) and optionally forecast.csv.
"""

import json
import subprocess
import sys
from pathlib import Path

POLICIES = ["lyapunov", "mpc", "lyapunov-paper", "mpc-paper"]
CURRENTS = ["--voltage-v", "208", "--min-current-a", "6", "--step-a", "1"]


def variants(case: Path) -> dict[str, list[str]]:
    runs: dict[str, list[str]] = {case.name: []}
    if case.name.startswith("workplace"):
        runs[f"{case.name}, price known for 1 slot"] = ["--known-slots", "1"]
    if case.name == "limited":
        runs["limited, 6 A minimum, 1 A steps"] = CURRENTS
        runs["limited, 6 A minimum, 1 A steps, taper"] = [*CURRENTS, "--taper"]
    return runs


def command(case: Path, policies: list[str]) -> list[str]:
    flags = [f"--policy={policy}" for policy in policies]
    flags += [f"--{path.stem}={path}" for path in case.glob("*.csv")]
    settings = json.loads((case / "case.json").read_text())
    if settings.pop("blind", False):
        flags.append("--blind")
    if settings.pop("monthly", False):
        settings |= {"billing_day": 1, "demand_window_minutes": 5}
    flags += [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    return [sys.executable, "-m", "app", "simulate", *flags]


def simulate(case: Path, policies: list[str], extra: list[str]) -> dict[str, dict]:
    line = [*command(case, policies), "--json", *extra]
    answer = json.loads(subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout)
    return {run["policy"]: run for run in answer["policies"]}


def cell(run: dict) -> str:
    captured = "n/a" if run["saving_captured"] is None else f"{run['saving_captured']:z.3f}"
    short = (
        f"; {run['delivered_share']:.2%}, {run['cars_short']} short" if run["cars_short"] else ""
    )
    return f"{captured} ({run['pauses_per_car']:.1f}){short}"


def table_row(case: Path, name: str) -> str:
    """The paper's policies run only on the workplaces, which are most like its own scenario."""
    extra = variants(case)[name]
    is_like_the_paper = case.name.startswith("workplace") and not extra
    runs = simulate(case, POLICIES if is_like_the_paper else POLICIES[:2], extra)
    cells = [cell(runs[policy]) if policy in runs else "" for policy in POLICIES]
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    print("| Case |", " | ".join(f"`{policy}`" for policy in POLICIES), "|")
    print("|---" * (len(POLICIES) + 1) + "|")
    for case in map(Path, sys.argv[1:]):
        for name in variants(case):
            print(table_row(case, name), flush=True)


if __name__ == "__main__":
    main()
