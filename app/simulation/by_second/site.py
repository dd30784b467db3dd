"""A site behind one fuse and one grid meter, played second by second against a controller."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
from msgspec import Struct

from app.model.arrays import Floats
from app.model.site.settings import Site
from app.model.site.wiring import PHASES, Charger, Circuit
from app.simulation.by_second.battery import Battery, BatteryModel
from app.simulation.by_second.car import KW_PER_A, VOLTAGE_V, Car, Visit
from app.simulation.by_second.grid_meter import GridMeter, MeterModel

MAIN = "main"


class Scenario(Struct, frozen=True):
    fuse_a: float
    building_a: Floats
    """The building's current, as seconds × phases. Its length sets the scenario's."""
    visits: tuple[Visit, ...]
    meter: MeterModel = MeterModel()
    charger_a: float = 16
    declared_lines: Mapping[str, tuple[int, ...]] = {}
    """By charger, the phases in the settings, where they differ from the real wiring."""
    seed: int = 0
    battery: BatteryModel | None = None

    def settings(self) -> Site:
        """Return what an installer would tell the controller."""
        lines = {visit.charger_id: visit.lines for visit in self.visits} | {**self.declared_lines}
        chargers = [
            Charger(
                id=name,
                circuit=MAIN,
                phases=tuple(PHASES[(own[0] + turn) % 3] for turn in range(3)),
                voltage_v=VOLTAGE_V,
                max_current_a=self.charger_a,
            )
            for name, own in lines.items()
        ]
        main = Circuit(id=MAIN, limit_a=self.fuse_a, voltage_v=VOLTAGE_V)
        batteries = (self.battery.settings,) if self.battery else ()
        return Site(circuits=(main,), chargers=tuple(chargers), batteries=batteries, shadows=())


class Controller(Protocol):
    def charger_limits_a(
        self, second: int, cars: list[Car], grid_a: Floats | None
    ) -> Mapping[str, float]:
        """Take one second's cars and grid reading. Return each charger's limit in amps."""

    def battery_setpoint_kw(self, second: int, report: tuple[float, float] | None) -> float:
        """Take the battery's kWh and kW, if it reports in this second. Return its setpoint."""
        return 0


class Truth(Struct, frozen=True):
    """What really happened. The arrays are seconds × phases, unless they say otherwise."""

    scenario: Scenario
    cars_a: Floats
    allowed_a: Floats
    """What the cars will draw once they have followed their limits."""
    wanted_a: Floats
    limits_a: Floats
    """Seconds × visits. NaN while the car is away."""
    cars: list[Car]
    battery_kw: Floats
    """The battery's power in each second."""

    @property
    def load_a(self) -> Floats:
        return self.cars_a + self.scenario.building_a + self.battery_kw[:, None] / (3 * KW_PER_A)


def play(scenario: Scenario, controller: Controller) -> Truth:
    """Run the scenario against a controller."""
    seconds, cars = len(scenario.building_a), [Car(visit) for visit in scenario.visits]
    meter = GridMeter(scenario.meter, np.random.default_rng(scenario.seed))
    on_lines = np.array([np.isin(range(3), car.visit.lines) for car in cars], float)
    drawn_a, wanted_a = np.zeros((2, seconds, len(cars)))
    limits_a = np.full((seconds, len(cars)), np.nan)
    limit_of: Mapping[str, float] = {}
    battery = Battery(scenario.battery) if scenario.battery else None
    battery_kw, setpoint_kw = np.zeros(seconds), 0.0
    for second in range(seconds):
        present = {
            n: c for n, c in enumerate(cars) if c.visit.arrives_s <= second < c.visit.leaves_s
        }
        for index, car in present.items():
            car.charge(limit_of.get(car.visit.charger_id, 0), second)
            drawn_a[second, index], wanted_a[second, index] = car.current_a, car.wants_a
        if battery:
            battery.follow(setpoint_kw, second)
            battery_kw[second] = battery.power_kw
            setpoint_kw = controller.battery_setpoint_kw(second, battery.report(second))
        other_a = scenario.building_a[second] + battery_kw[second] / (3 * KW_PER_A)
        grid_a = meter.read(second, other_a + drawn_a[second] @ on_lines)
        limit_of = controller.charger_limits_a(second, list(present.values()), grid_a)
        for index, car in present.items():
            limits_a[second, index] = limit_of.get(car.visit.charger_id, 0)
    wanted_a = np.minimum(wanted_a, scenario.charger_a)
    allowed_a = np.minimum(np.nan_to_num(limits_a), wanted_a)
    by_phase_a = drawn_a @ on_lines, allowed_a @ on_lines, wanted_a @ on_lines
    return Truth(scenario, *by_phase_a, limits_a, cars, battery_kw)
