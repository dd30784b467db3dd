"""Plain dynamic load balancing, as a baseline: at each reading, split the headroom equally."""

from collections.abc import Mapping

import numpy as np

from app.model.arrays import Floats
from app.simulation.by_second.car import MINIMUM_A, Car
from app.simulation.by_second.site import Controller, Scenario


class EqualShare(Controller):
    """A balancer that knows each car's true current at every reading, as a local one does."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._limits_a: dict[str, float] = {}

    def charger_limits_a(
        self, second: int, cars: list[Car], grid_a: Floats | None
    ) -> Mapping[str, float]:
        if grid_a is None:
            return self._limits_a
        headroom_a = self._scenario.fuse_a - grid_a
        for car in cars:
            headroom_a[list(car.visit.lines)] += car.current_a
        served = [car for car in cars if car.wants_a]
        while served and self._each_a(served, headroom_a) < MINIMUM_A:
            served.pop()
        each_a = self._each_a(served, headroom_a)
        self._limits_a = {car.visit.charger_id: each_a for car in served}
        return self._limits_a

    def _each_a(self, cars: list[Car], headroom_a: Floats) -> float:
        counts = np.bincount([line for car in cars for line in car.visit.lines], minlength=3)
        by_phase_a = headroom_a[counts > 0] / counts[counts > 0]
        return float(np.floor(by_phase_a.min(initial=self._scenario.charger_a)))
