"""What the benchmarks share: timing, and one way to print a result beside its baseline."""

import time
from collections.abc import Callable


def best_s(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest wall time of some runs, since a shared machine only ever adds to it."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def row(work: str, value: float, unit: str, baseline: str, base_value: float) -> None:
    figures = (
        f"{value:,.3g} {unit} | {baseline}: {base_value:,.3g} {unit} | {value / base_value:.2f}"
    )
    print(f"| {work} | {figures} |", flush=True)
