"""Random sites whose cars, chargers and meters misbehave, checked against the true loads."""

from copy import copy
from datetime import datetime

import numpy as np
import pytest
from msgspec import structs

from app.backtest.simulate import simulate
from app.model.charging.past_sessions import Stay
from app.model.pricing.prices import PriceInterval
from app.model.site.settings import Site
from app.simulation.by_slot.car import Car
from app.simulation.by_slot.site import SimulatedSite
from app.simulation.case import Case, Faults

START_S = datetime.fromisoformat("2030-01-07T08:00Z").timestamp()
ALL, PAIRS = ["L1", "L2", "L3"], [["L1", "L2"], ["L2", "L3"], ["L3", "L1"]]
ONES = [["L1"], ["L2"], ["L3"]]
# The supply, and the ways to connect a charger to it.
SUPPLIES = {
    "three phases": (
        {"voltage_v": 230},
        [(p, 230, True) for p in [ALL, ["L2", "L3", "L1"], *ONES]],
    ),
    "one phase": ({"voltage_v": 230, "phases": ["L1"]}, [(["L1"], 230, True)]),
    "split phase": (
        {"voltage_v": 120, "phases": ["L1", "L2"]},
        [(["L1", "L2"], 240, False), (["L2"], 120, True)],
    ),
    "no neutral": ({"voltage_v": 230, "neutral": False}, [(p, 230, False) for p in [ALL, *PAIRS]]),
    "transformer": (
        {"voltage_v": 120, "parent": "primary", "transformer": "delta-wye"},
        [*((p, 208, False) for p in PAIRS), (ALL, 120, True)],
    ),
}
SEEDS = 3
POLICIES = ["lyapunov", "greedy", "mpc"]


def random_site(rng, supply, scale=1, max_imbalance_a=20):
    main, hookups = SUPPLIES[supply]
    branch = {name: main[name] for name in main.keys() & {"voltage_v", "neutral"}}
    circuits = [
        {"id": "main", "limit_a": scale * rng.uniform(35, 70), **main},
        {"id": "branch", "parent": "main", "limit_a": scale * rng.uniform(16, 40), **branch},
    ]
    if "parent" in main:
        circuits.append({"id": "primary", "limit_a": scale * rng.uniform(15, 25), "voltage_v": 277})
    if supply == "three phases":
        circuits[0]["max_imbalance_a"] = scale * max_imbalance_a
    chargers = []
    for number in range(6):
        phases, voltage_v, neutral = hookups[rng.integers(len(hookups))]
        wiring = {"phases": phases, "voltage_v": voltage_v, "neutral": neutral}
        place = {"id": f"c{number}", "circuit": "branch" if number < 2 else "main"}
        chargers.append(place | wiring | {"max_current_a": rng.choice([16, 32])})
    return Site(limit_kw=scale * rng.uniform(15, 40), circuits=circuits, chargers=chargers)


def random_case(rng, site, most_share=0.8, **realities):
    stays = []
    for charger in site.chargers:
        arrival_s, hours = START_S + 300 * rng.integers(18), rng.integers(24, 60) / 12
        max_kw = min(charger.kw_per_a * charger.max_current_a, rng.choice([7.4, 11, 22]))
        energy_kwh = max_kw * hours * rng.uniform(0.1, most_share)
        name = charger.id
        stays.append(Stay(name, name, arrival_s, arrival_s + 3600 * hours, energy_kwh, max_kw))
    falling = rng.normal(200, 20, 28) - 6 * np.arange(28)  # so that cars would rather wait
    prices = [
        PriceInterval(START_S + 900 * n, START_S + 900 * (n + 1), p) for n, p in enumerate(falling)
    ]
    return structs.replace(Case.build(stays, prices, (), 600), **realities)


def loads_if(simulated, slot, offers_kw):
    """The true loads, were these cars offered something else."""
    other = copy(simulated)
    other.cars = {place: copy(car) for place, car in simulated.cars.items()}
    for place, offer_kw in offers_kw.items():
        other.cars[place].offer_kw = offer_kw
    return other.loads(slot)


class Inspector:
    """Checks every slot. A fault counts against the controller once a reading has shown it."""

    def __init__(self, simulated):
        self.simulated, self.caught, self.seen_drawing, self.fullest = simulated, set(), set(), 0

    def __call__(self, slot, checkpoint):
        simulated, cars = self.simulated, checkpoint.cars
        told = dict(zip(cars.charger_id, cars.answered.power_kw, strict=True))
        told_kw = {place: told.get(car.charger.id, 0) for place, car in simulated.cars.items()}
        down = simulated.polling.offline if simulated.polling else ()
        offline = {place for place, car in simulated.cars.items() if car.charger.id in down}
        hidden = {
            p: min(told_kw[p], simulated.cars[p].offer_kw) for p in simulated.stuck - self.caught
        }
        obedient = dict.fromkeys(
            simulated.cars.keys() - offline - (simulated.stuck & self.caught), 0
        )
        end_s = (slot + 1) * 300 - 1
        drawing = {place for place, car in simulated.cars.items() if car.power_kw(end_s) > 0}

        pairs = zip(
            loads_if(simulated, slot, hidden), loads_if(simulated, slot, obedient), strict=True
        )
        for true, least in pairs:
            if true.what != "imbalance" or drawing <= self.seen_drawing:
                assert true.load <= max(true.limit, least.load) + 1e-3, (slot, true)
                self.fullest = max(self.fullest, true.load / true.limit)
        self.note_evidence(told_kw, drawing, end_s + 1)

    def note_evidence(self, told_kw, drawing, at_s):
        """What the next readings will show, if they are on time."""
        simulated = self.simulated
        is_punctual = not simulated.case.faults.bad_readings
        self.seen_drawing |= drawing if is_punctual else set()
        self.caught = set()
        for place in simulated.stuck if is_punctual else ():
            car = simulated.cars[place]
            shown_kw = car.power_kw(at_s)
            if simulated.meters[place].reads_amps:
                shown_kw = max(car.phase_currents_a(at_s)) * car.charger.kw_per_a
            if shown_kw > 1.1 * told_kw[place] + 0.25 and place in drawing:
                self.caught.add(place)


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["stuck", "silent", "meters"])
@pytest.mark.parametrize("supply", SUPPLIES)
@pytest.mark.parametrize("seed", range(SEEDS))
def test_the_true_current_is_within_every_limit(seed, supply, trouble):
    rng = np.random.default_rng([seed, len(supply), len(trouble)])
    site = random_site(rng, supply)
    faults = Faults(0.7, 0.25 * (trouble == "stuck"), 0.2 * (trouble == "meters"), seed)
    case = random_case(rng, site, faults=faults, lost_polls=0.4 * (trouble == "silent"))
    if trouble != "silent" and supply != "transformer":
        case = structs.replace(case, building_kw=rng.uniform(0, 4, case.end_slot - case.first_slot))
    simulated = SimulatedSite(case, site)
    inspector = Inspector(simulated)
    simulate(case, site, POLICIES[seed % 3], watch=inspector, simulated=simulated)
    assert inspector.fullest > 0.5


class Recorder:
    def __init__(self, simulated):
        self.simulated, self.cars, self.promised_kwh, self.counted_kwh = simulated, {}, {}, {}

    def __call__(self, _slot, checkpoint):
        cars = checkpoint.cars
        self.cars |= {car.stay.session_id: car for car in self.simulated.cars.values()}
        for name, promised_kwh in zip(cars.session_id, cars.answered.promised_kwh, strict=True):
            self.promised_kwh.setdefault(name, promised_kwh)


def could_take_kwh(car, lost_slots):
    """At its charger's full current for its whole stay, but for some slots."""
    stay, alone = car.stay, Car(car.stay, car.charger, car.quirks)
    start_s = stay.arrival_s + car.quirks.timer_s + 300 * lost_slots
    for at_s in np.arange(start_s, stay.departure_s, 300):
        alone.charge(car.charger.kw_per_a * car.charger.max_current_a, at_s, 300)
    return alone.energy_kwh


@pytest.mark.slow
@pytest.mark.parametrize("bad_readings", [0, 0.15])
@pytest.mark.parametrize("supply", SUPPLIES)
@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_car_gets_all_of_its_promise_that_it_could_take(seed, supply, bad_readings):
    rng = np.random.default_rng([seed, len(supply)])
    site = random_site(rng, supply, scale=20)
    case = random_case(rng, site, faults=Faults(1, 0, bad_readings, seed))
    recorder = Recorder(simulated := SimulatedSite(case, site))
    simulate(case, site, POLICIES[seed % 3], watch=recorder, simulated=simulated)
    for name, car in recorder.cars.items():
        # Its first readings must come before it can be known.
        due_kwh = min(recorder.promised_kwh[name], could_take_kwh(car, 6 if bad_readings else 3))
        assert car.energy_kwh >= due_kwh - 0.01 * car.stay.energy_kwh - 0.05, (
            name,
            car.quirks,
            car.charger,
            car.stay,
        )


@pytest.mark.slow
@pytest.mark.parametrize("supply", SUPPLIES)
@pytest.mark.parametrize("seed", range(SEEDS))
def test_under_tight_limits_odd_cars_cost_a_plain_one_nothing(seed, supply):
    rng = np.random.default_rng([seed, len(supply)])
    # Under a limit on imbalance, a car that proves to use one phase takes capacity from all.
    site = random_site(rng, supply, max_imbalance_a=1000)
    case = random_case(rng, site, faults=Faults(0.5, seed=seed))
    recorder = Recorder(simulated := SimulatedSite(case, site))
    simulate(case, site, POLICIES[seed % 3], watch=recorder, simulated=simulated)
    for name, car in recorder.cars.items():
        if car.quirks == type(car.quirks)():
            assert car.energy_kwh >= recorder.promised_kwh[name] - 0.05, name
