"""Random sites, events and faults: no circuit is overloaded, and promises hold while capacity does.

The physics here is written from the site's settings alone, and shares nothing with the controller.
"""

import numpy as np
import pytest

from app.model.events import BuildingReading, CarReading, Departure, Edit, Poll
from app.model.slots import to_datetime
from tests.control.rig import POLICIES, Rig

PHASES, VOLTS = ("L1", "L2", "L3"), 230
FAULTS = (None, "solver", "full_cars", "curtailment", "building", "silence")
TAKES_CAPACITY = ("curtailment", "building", "silence")


def random_site(rng):
    circuits = [{"id": "main", "limit_a": rng.uniform(20, 70), "voltage_v": VOLTS}]
    for number in range(rng.integers(0, 4)):
        limit = (
            {"limit_kw": rng.uniform(5, 25)}
            if rng.random() < 0.5
            else {"limit_a": rng.uniform(10, 32)}
        )
        parent = circuits[rng.integers(len(circuits))]["id"]
        circuits.append({"id": f"c{number}", "parent": parent, "voltage_v": VOLTS, **limit})
    is_stepped = rng.random() < 0.7
    chargers = [
        {
            "id": f"charger{number}",
            "circuit": circuits[rng.integers(len(circuits))]["id"],
            "phases": PHASES if rng.random() < 0.4 else (PHASES[rng.integers(3)],),
            "voltage_v": VOLTS,
            "min_current_a": rng.choice([6, 8]) * is_stepped,
            "max_current_a": rng.choice([16, 32]),
            "step_a": rng.choice([1, 2]) * is_stepped,
        }
        for number in range(7)
    ]
    return {
        "limit_kw": rng.uniform(10, 50),
        "circuits": circuits,
        "chargers": chargers,
        "min_on_minutes": rng.choice([0, 15]),
        "min_off_minutes": rng.choice([0, 10]),
        "max_pauses": [None, 1][rng.integers(2)],
        "demand_charge_per_kw": rng.choice([0, 10]),
    }


class RandomSite:
    """Chargers that obey the contract, and cars that draw what their charger applies."""

    def __init__(self, policy, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.fault = FAULTS[seed % len(FAULTS)]
        self.polling = self.fault == "silence" or rng.random() < 0.3
        limit_s = 0 if self.fault == "solver" else 10
        self.rig = Rig(policy=policy, solve_time_limit_s=limit_s, **random_site(rng))
        self.chargers = {charger.id: charger for charger in self.rig.site.chargers}
        self.cars, self.held, self.silent, self.building_a = {}, {}, None, np.zeros(3)
        self.recorded, self.promises_checked = {}, 0

    def tell(self, *events):
        rig = self.rig
        rig.prices = self.rng.normal(40, 80, 120)
        for _ in range(3 if self.polling else 1):
            rig.tell(*events)
            events = ()
            points = list(rig.setpoints.values())
            for place in self.rng.permutation(len(points)):  # they fetch one by one, in any order
                point = points[place]
                if point.charger_id != self.silent or point.charger_id not in self.held:
                    self.held[point.charger_id] = Poll(
                        point.power_kw, point.fallback_kw, point.valid_until_s
                    )
                    self.recorded[point.charger_id] = Poll(
                        point.power_kw, point.fallback_kw, rig.checkpoint.valid_until_s
                    )
                if self.polling and self.fault not in ("curtailment", "building"):
                    self.check_limits(self.applied_kw())
            self.held = {p.charger_id: self.held[p.charger_id] for p in points}
            rig.polls = {name: self.recorded[name] for name in self.held} if self.polling else {}
        self.check_limits(self.applied_kw())
        self.check_limits({name: poll.fallback_kw for name, poll in self.held.items()})
        for point in points:
            charger = self.chargers[point.charger_id]
            amps = point.power_kw / charger.kw_per_a
            assert amps == 0 or charger.min_current_a - 1e-4 <= amps <= charger.max_current_a + 1e-4
            assert not charger.step_a or abs((amps / charger.step_a + 0.5) % 1 - 0.5) < 1e-4

    def applied_kw(self):
        return {
            name: poll.power_kw if self.rig.now_s < poll.valid_until_s else poll.fallback_kw
            for name, poll in self.held.items()
            if name in self.cars
        }

    def check_limits(self, power_kw):
        site, now = self.rig.site, to_datetime(self.rig.now_s)
        cuts_kw = [cut.limit_kw for cut in site.curtailments if cut.start <= now < cut.end]
        headroom_kw = min([site.limit_kw, *cuts_kw]) - self.building_a.sum() * VOLTS / 1000
        assert sum(power_kw.values()) <= max(headroom_kw, 0) + 1e-5
        for circuit in site.circuits:
            below = [c for c in power_kw if circuit.id in site.feeders(self.chargers[c].circuit)]
            assert sum(power_kw[c] for c in below) <= (circuit.limit_kw or np.inf) + 1e-5
            for phase, other_a in zip(
                PHASES, self.building_a * (circuit.id == "main"), strict=True
            ):
                on_it = [self.chargers[c] for c in below if phase in self.chargers[c].phases]
                amps = sum(1000 * power_kw[c.id] / VOLTS / len(c.phases) for c in on_it)
                assert amps <= max((circuit.limit_a or np.inf) - other_a, 0) + 1e-4

    def pass_time(self, seconds):
        rig = self.rig
        for name, power_kw in self.applied_kw().items():
            car = self.cars[name]
            session = rig[car["id"]]
            stays_s = np.clip(session.departure_s - rig.now_s, 0, seconds)
            if 0 < session.departure_s - rig.now_s <= seconds and self.fault not in TAKES_CAPACITY:
                due_kwh = min(car["promised_kwh"], car["takes_kwh"])
                assert car["kwh"] + power_kw * stays_s / 3600 >= due_kwh - 0.01
                self.promises_checked += 1
            car["kwh"] = min(car["kwh"] + power_kw * seconds / 3600, car["takes_kwh"])
        rig.now_s += seconds

    def random_event(self):
        rng, rig = self.rng, self.rig
        name = f"charger{rng.integers(7)}"
        if name not in self.cars:
            car = rig.car(
                f"{name}@{rig.now_s}",
                rng.uniform(0.1, 2.5),
                rng.uniform(0.5, 15),
                rng.choice([3.7, 7.4, 11, 22]),
                charger=name,
                never_pause=rng.random() < 0.2,
                charge_now=rng.random() < 0.1,
            )
            share = rng.uniform(0.3, 1) if self.fault == "full_cars" else 1
            self.cars[name] = {"id": car.session_id, "kwh": 0, "takes_kwh": car.energy_kwh * share}
            self.tell(car)
        elif rng.random() < 0.3:
            self.tell(Edit(self.cars[name]["id"], departure_s=rig.now_s + rng.uniform(300, 7200)))
        else:
            if rng.random() < 0.2:
                self.tell(Departure(self.cars.pop(name)["id"]))
            return
        self.cars[name]["promised_kwh"] = rig[self.cars[name]["id"]].promised_kwh

    def tick_events(self, slot):
        rng, rig = self.rng, self.rig
        if self.fault == "full_cars":
            return [CarReading(car["id"], rig.now_s, car["kwh"]) for car in self.cars.values()]
        if self.fault == "building":
            self.building_a = rng.uniform(0, 30, 3)
            return [BuildingReading(rig.now_s, "main", load_a=tuple(self.building_a))]
        if self.fault == "curtailment" and slot % 12 == 5:
            start_s = rig.now_s + 300 * rng.integers(4)
            cut = {
                "start": to_datetime(start_s),
                "end": to_datetime(start_s + 1800),
                "limit_kw": rng.uniform(0, 9),
            }
            rig.configure(curtailments=[cut])
        if self.fault == "silence" and slot % 4 == 0:  # one at a time, with a pause between
            self.silent = (
                f"charger{rng.integers(7)}"
                if slot % 12 == 4
                else self.silent
                if slot % 12
                else None
            )
        return []


@pytest.mark.slow
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("round_", range(len(FAULTS)))
def test_no_overload_and_no_broken_promise(policy, round_):
    world = RandomSite(policy, seed=len(FAULTS) * POLICIES.index(policy) + round_)
    play(world)
    assert world.promises_checked or world.fault in TAKES_CAPACITY


def play(world):
    for slot in range(45):
        world.tell(*world.tick_events(slot))
        world.cars = {
            name: car for name, car in world.cars.items() if car["id"] in world.rig.power_kw
        }
        for seconds in np.diff([0, *sorted(world.rng.uniform(0, 300, 2 * (slot < 25)))]):
            world.pass_time(seconds)
            world.tell()
            world.cars = {
                n: car for n, car in world.cars.items() if car["id"] in world.rig.power_kw
            }
            world.random_event()
        world.pass_time(300 - world.rig.now_s % 300)
        world.rig.now_s = round(world.rig.now_s)
