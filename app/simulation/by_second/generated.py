"""Scenarios from a seed, for tests and benchmarks."""

from typing import Literal

import numpy as np

from app.model.arrays import Floats
from app.simulation.by_second import building
from app.simulation.by_second.car import Lag, Visit
from app.simulation.by_second.grid_meter import MeterModel
from app.simulation.by_second.site import Scenario

Kind = Literal["steady", "lively", "sunny"]
"""The kind of site.

`steady` has a constant load, and all its cars from the start. At `lively`, loads switch on and
off, and cars come and go. `sunny` adds solar under passing clouds to that.
"""
CARS_BY_FUSE_A = {25: 2, 32: 2, 40: 3, 63: 6, 100: 10, 160: 20, 400: 50}
"""For each fuse, enough cars to overload it."""
FUSE_A_PER_APPLIANCE = 60
MAX_HOUSE_FUSE_A = 40
"""A building with a larger fuse has a lift in place of an oven."""


def scenario(seed: int, kind: Kind, seconds: int = 3600, fuse_a: int | None = None) -> Scenario:
    rng = np.random.default_rng(seed)
    fuse_a = fuse_a or int(rng.choice(list(CARS_BY_FUSE_A)))
    visits = [_visit(number, kind, seconds, rng) for number in range(CARS_BY_FUSE_A[fuse_a])]
    meter = MeterModel(every_s=int(rng.choice([1, 3, 3, 5])), delay_s=int(rng.integers(3)))
    charger_a = max(visit.max_a for visit in visits)
    building_a = building_for(fuse_a, kind, seconds, rng)
    return Scenario(fuse_a, building_a, tuple(visits), meter, charger_a, seed=seed)


def building_for(fuse_a: float, kind: Kind, seconds: int, rng: np.random.Generator) -> Floats:
    base_a = fuse_a * (rng.uniform(0.1, 0.4) + rng.uniform(-0.05, 0.05, 3))
    load_a = building.steady(seconds, base_a, fuse_a * rng.uniform(0.005, 0.03), rng)
    if kind == "sunny":
        load_a += building.solar(seconds, fuse_a * rng.uniform(0.3, 0.7), rng)
    if kind != "steady":
        for _ in range(1 + int(fuse_a // FUSE_A_PER_APPLIANCE)):
            load_a += building.runs(seconds, building.KETTLE, rng)
        load_a += building.runs(
            seconds, building.LIFT if fuse_a > MAX_HOUSE_FUSE_A else building.OVEN, rng
        )
    return load_a


def _visit(number: int, kind: Kind, seconds: int, rng: np.random.Generator) -> Visit:
    phases, is_steady = int(rng.choice([1, 3, 3])), kind == "steady"
    arrives_s = int(rng.integers(5, 30 if is_steady else seconds // 2))
    return Visit(
        charger_id=f"charger-{number + 1}",
        arrives_s=arrives_s,
        leaves_s=86_400 if is_steady else arrives_s + rng.uniform(0.3, 2) * seconds,
        needs_kwh=100 if is_steady else rng.uniform(2, 20),
        lines=tuple((number + turn) % 3 for turn in range(phases)),
        max_a=float(rng.choice([16, 16, 32])),
        lag=Lag.random(rng),
    )
