"""Timing, and one way to print a result beside its baseline."""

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
    own, base = (f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (value, base_value))
    figures = f"{own} {unit} | {baseline}: {base} {unit} | {value / base_value:.2f}"
    print(f"| {work} | {figures} |", flush=True)
