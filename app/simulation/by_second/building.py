"""A generated building: its current on each phase in each second, with export negative."""

import numpy as np
from msgspec import Struct

from app.model.arrays import Floats


class Appliance(Struct, frozen=True):
    current_a: float
    phases: int
    runs_s: tuple[int, int]
    """The shortest and the longest run."""
    runs_per_hour: float


KETTLE = Appliance(9, 1, (60, 200), 4)
OVEN = Appliance(14, 1, (300, 900), 1)
LIFT = Appliance(12, 3, (8, 25), 8)
CLOUD_S, SUNNY_S = (20, 240), (60, 600)
CLOUD_EDGE_S = 8
UNDER_CLOUD_SHARE = 0.25


def steady(seconds: int, base_a: Floats, noise_a: float, rng: np.random.Generator) -> Floats:
    """Return seconds × phases of a load that varies by up to `noise_a` around `base_a`."""
    load_a: Floats = base_a + rng.uniform(-noise_a, noise_a, (seconds, 3))
    return load_a


def runs(seconds: int, appliance: Appliance, rng: np.random.Generator) -> Floats:
    """Return the load of one appliance that is switched on at random."""
    load_a, lines = np.zeros((seconds, 3)), rng.permutation(3)[: appliance.phases]
    for start_s in rng.integers(
        seconds, size=rng.poisson(appliance.runs_per_hour * seconds / 3600)
    ):
        load_a[start_s : start_s + rng.integers(*appliance.runs_s), lines] = appliance.current_a
    return load_a


def hob(seconds: int, current_a: float, on_s: int, off_s: int) -> Floats:
    """Return the load of a hob on L1 whose thermostat cycles."""
    is_on = np.arange(seconds) % (on_s + off_s) >= off_s
    return np.outer(is_on, [current_a, 0, 0]).astype(float)


def solar(seconds: int, peak_a: float, rng: np.random.Generator) -> Floats:
    """Return a three-phase inverter's output under passing clouds, as a negative load."""
    share, start_s = np.ones(seconds + CLOUD_EDGE_S - 1), rng.integers(*SUNNY_S)
    while start_s < seconds:
        end_s = start_s + rng.integers(*CLOUD_S)
        share[start_s:end_s] = UNDER_CLOUD_SHARE
        start_s = end_s + rng.integers(*SUNNY_S)
    smooth = np.convolve(share, np.ones(CLOUD_EDGE_S) / CLOUD_EDGE_S, "valid")
    return np.outer(smooth, np.full(3, -peak_a))
