"""What each car is taken to be doing, against what it really does."""

import re

import numpy as np
import pytest

from app.backtest.closed_loop import ClosedLoop
from app.control import readout
from app.control.safety.tiers import TIERS
from app.model.charging.car_states import EVIDENCE_TEXT, TRANSITIONS, CarState
from app.model.events import CarReading
from app.model.results import Reason
from app.simulation.by_second import building
from app.simulation.by_second.car import Lag, Visit
from app.simulation.by_second.grid_meter import MeterModel
from app.simulation.by_second.site import Scenario, play
from tests.control.rig import Rig, charger, fuse, hourly
from tests.test_deployment import ROOT

SECONDS = 2400
SOUND = (CarState.CHARGING, CarState.WAITING, CarState.FULL, CarState.NOT_KNOWN)


class Watched(ClosedLoop):
    """Notes the seconds at which the site would show green."""

    def __init__(self, scenario):
        super().__init__(scenario)
        self.green_s = []

    def charger_limits_a(self, second, cars, grid_a):
        limits_a = super().charger_limits_a(second, cars, grid_a)
        if second % 30 == 0 and not self.checkpoint.degraded:
            shown = readout.sessions(self.checkpoint)
            if all(car.state in SOUND and car.promised_kwh >= car.energy_kwh for car in shown):
                self.green_s.append(second)
        return limits_a


@pytest.mark.slow
@pytest.mark.parametrize("trouble", [None, "ground_fault", "stops", "sleeps", "building"])
@pytest.mark.parametrize("seed", range(2))
def test_the_site_is_not_green_while_a_car_is_bound_to_miss_its_promise(seed, trouble):
    rng = np.random.default_rng(seed)
    from_s, building_a = int(rng.integers(200, 600)), building.steady(SECONDS, 5, 0.3, rng)
    if trouble in ("building", "sleeps"):  # a short one is enough to pause the sleeper
        building_a[from_s : from_s + (SECONDS if trouble == "building" else 40)] += 32
    alike = {"leaves_s": SECONDS, "needs_kwh": rng.uniform(4, 5), "states_need": True}
    own = {"trouble": None if trouble == "building" else trouble, "trouble_s": from_s}
    visits = Visit("a", 5, lag=Lag.random(rng), **alike, **own), Visit("b", 9, **alike)
    scenario = Scenario(40, building_a, visits, MeterModel(every_s=5), seed=seed)
    truth = play(scenario, controller := Watched(scenario))
    short_kwh = max(car.visit.needs_kwh - car.energy_kwh for car in truth.cars)
    assert (short_kwh > 1) == bool(trouble)
    # It takes a restart and a reading to see a sleeper, and three minutes to believe a load.
    assert any(second > from_s + 210 for second in controller.green_s) == (trouble is None)
    assert controller.green_s


def garage(rig, slots, draws_a, reports=lambda name, reading: reading):
    """Each three-phase car draws `draws_a[name](offer, its kWh)`. Returns energies and offers."""
    rig.kwh = getattr(rig, "kwh", dict.fromkeys(draws_a, 0.0))
    offers = {name: [] for name in draws_a}
    for _ in range(slots):
        amps = {name: draw(rig.amps[name], rig.kwh[name]) for name, draw in draws_a.items()}
        for name in draws_a:
            offers[name].append(rig.amps[name])
            rig.kwh[name] += 0.69 * amps[name] / 12
        rig.tick()
        shown = {name: (rig.kwh[name], 0.69 * a, (a,) * 3) for name, a in amps.items()}
        rig.tell(
            *(CarReading(name, rig.now_s - 1, *reports(name, each)) for name, each in shown.items())
        )
    return rig.kwh, offers


def site(fuse_a, names, prices=(50,), **said):
    rig = Rig(prices, circuits=[fuse(fuse_a)], chargers=[charger(name, amps=16) for name in names])
    for name in names:
        rig.plug(name, **said.get(name, {}))
    return rig


def hungry(offer_a, _):
    return offer_a


def until_full(kwh, standby_a=0.0):
    return lambda offer_a, has_kwh: offer_a if has_kwh < kwh else min(offer_a, standby_a)


@pytest.mark.parametrize("needs_a", [8, 12])
def test_a_car_that_needs_more_current_is_tried_higher_and_keeps_that(needs_a):
    rig = site(20, "abc")
    kwh, offers = garage(rig, 48, {"a": lambda a, _: a * (a >= needs_a), "b": hungry, "c": hungry})
    assert kwh["a"] > 10 and not any(0 < a < needs_a for a in offers["a"][8:])


def test_a_car_that_sleeps_is_tried_three_times_and_then_reported():
    said = {"hours": 5, "energy_kwh": 20, "max_power_kw": 11, "first_kwh": 2}
    rig = site(20, "a", hourly(300, 50), a=said)
    _, offers = garage(rig, 24, {"a": until_full(2)})
    assert offers["a"][13:20] == [0, 8, 0, 13, 0, 15, 6]
    assert (rig["a"].state, rig["a"].reason) == (CarState.STOPPED_SHORT, Reason.STOPPED_SHORT)
    assert rig["a"].at_risk_kwh == pytest.approx(rig["a"].short_kwh) and rig["a"].short_kwh > 17


def test_a_car_on_its_own_timer_is_no_alarm_while_there_is_time():
    rig = site(20, "a", a={"hours": 6, "energy_kwh": 20, "max_power_kw": 11})
    garage(rig, 24, {"a": until_full(0)})
    assert (rig["a"].state, rig.checkpoint.degraded) == (CarState.PAUSED, ())
    garage(rig, 18, {"a": until_full(0)})
    assert rig["a"].state == CarState.STOPPED_SHORT


def test_a_car_that_rests_and_wakes_gets_its_share_again():
    rig = site(20, "abc")
    garage(rig, 6, dict.fromkeys("abc", hungry))
    garage(rig, 12, {"a": until_full(0), "b": hungry, "c": hungry})
    assert garage(rig, 36, dict.fromkeys("abc", hungry))[0]["a"] > 12


@pytest.mark.parametrize("standby_a", [0, 0.4, 1.2])
def test_full_cars_neither_starve_nor_pause_the_one_that_charges(standby_a):
    rig, draws_a = site(20, "abc"), dict.fromkeys("abc", until_full(1, standby_a))
    garage(rig, 9, draws_a)
    rig.configure(chargers=[charger(name, amps=16) for name in "abcd"])
    rig.plug("d")
    rig.kwh["d"] = 0
    kwh, offers = garage(rig, 48, draws_a | {"d": hungry})
    assert kwh["d"] > 38 and min(offers["d"]) >= 6
    assert [rig[name].state for name in "abc"] == [CarState.FULL] * 3


def test_a_power_of_zero_is_not_believed_while_the_counter_runs():
    rig = site(16, "ab")
    zeroed = lambda name, shown: (shown[0], 0, (0, 0, 0)) if name == "a" else shown  # noqa: E731
    assert garage(rig, 36, dict.fromkeys("ab", hungry), zeroed)[0]["a"] > 15
    assert rig["a"].state == CarState.CHARGING and rig.checkpoint.doubted[0].field == "power_kw"


def test_a_power_that_sticks_is_not_believed_while_the_counter_stands():
    rig = site(16, "ab")
    stuck = lambda name, shown: (shown[0], 5.52, (8, 8, 8)) if name == "a" else shown  # noqa: E731
    _, offers = garage(rig, 24, {"a": until_full(2), "b": hungry}, stuck)
    assert offers["b"][-2] == 16 and rig["a"].state == CarState.FULL


def test_never_pause_covers_the_first_start():
    said = {"hours": 6, "energy_kwh": 11, "max_power_kw": 11, "never_pause": True}
    assert site(20, "a", hourly(300, 300, 50), a=said).amps["a"] == 6


def test_the_manual_has_the_transitions_and_the_tiers_as_they_are():
    page = (ROOT / "docs/car-states.md").read_text()
    for evidence, (_, state) in TRANSITIONS.items():
        assert re.search(rf"\| {EVIDENCE_TEXT[evidence]} \|.*\| `{state.name.lower()}` \|", page)
    names = re.findall(r"^\| \*([\w ]+)\* \|", (ROOT / "docs/algorithm.md").read_text(), re.M)
    assert names == [tier.name for tier in TIERS]
