import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from app.model.events import BuildingReading, CarReading
from tests.control.rig import Rig, charger, fuse

SITES = {
    "kw": ({"limit_kw": 30}, lambda kw: {"load_kw": kw}),
    "a main fuse": ({"circuits": [fuse(44)]}, lambda kw: {"load_kw": kw}),
    "amps": ({"circuits": [fuse(44)]}, lambda kw: {"circuit": "main", "load_a": (kw / 0.69,) * 3}),
}


@pytest.mark.slow
@pytest.mark.parametrize("spike", [[6553.5], [6553.5, 6553.5], [55]])
@pytest.mark.parametrize("first", [0, 3])
@pytest.mark.parametrize("kind", SITES)
def test_a_spike_cuts_immediately_and_is_then_forgotten(kind, first, spike):
    settings, shown = SITES[kind]
    rig = Rig(policy="greedy", **settings)
    rig.arrive("a", 8, 30, 3)
    for load_kw in [5] * first + spike:
        rig.tick().tell(BuildingReading(rig.now_s, **shown(load_kw)))
    assert rig.power_kw == {"a": 0}
    assert "doubtful_reading" in rig.checkpoint.degraded
    assert rig.arrive("b", 8, 10, 3).promised_kwh == (0 if spike == [55] else 10)
    rig.tick().tell(BuildingReading(rig.now_s, **shown(5))).tick()
    assert (rig.checkpoint.peak_kw < 12, rig["b"].promised_kwh) == (True, 10)
    assert min(point.fallback_kw for point in rig.setpoints.values()) > 1
    assert len(rig.checkpoint.doubted) == len(spike)


@pytest.mark.parametrize("settings", [{"limit_kw": 30}, {}])
def test_a_high_load_that_is_confirmed_counts_from_its_start(settings):
    rig = Rig(**settings)
    for load_kw in (5, 5, 5, 90, 92, 94):
        rig.tell(BuildingReading(rig.now_s, load_kw=load_kw)).tick()
    assert rig.checkpoint.peak_kw == approx(92)


def test_with_no_limit_a_spike_stays_out_of_the_peak():
    rig = Rig()
    for load_kw in (6553.5, 5, 5, 655, 5):
        rig.tell(BuildingReading(rig.now_s, load_kw=load_kw)).tick()
    assert rig.checkpoint.peak_kw < 6


@pytest.mark.parametrize(
    "lie",
    [
        {"load_kw": -6553.5, "includes_chargers": True},
        {"load_kw": 0, "includes_chargers": True},
        {"load_kw": 25, "solar_kw": 6553.5},
    ],
)
def test_a_doubtful_reading_never_raises_power(lie):
    rig = Rig(policy="greedy", limit_kw=30)
    rig.tell(BuildingReading(rig.now_s, load_kw=25), rig.car("a", 8, 30, 11))
    assert rig.wait(60, BuildingReading(rig.now_s + 60, **lie)).power_kw["a"] <= 5


def test_a_promise_cut_by_a_passing_load_is_raised_again():
    rig = Rig(limit_kw=30)
    rig.tell(BuildingReading(rig.now_s, load_kw=28))
    rig.tell(*(rig.car(name, 2, 12) for name in "abc"))
    assert sum(rig[name].promised_kwh for name in "abc") == approx(4, abs=0.01)
    rig.wait(10, BuildingReading(rig.now_s + 10, load_kw=15))
    assert [rig[name].promised_kwh for name in "ab"] == [12, 12]
    assert (rig["a"].promise_limited_by, rig["c"].promise_limited_by) == (None, "limit")
    assert 5 < rig["c"].promised_kwh < 6


@pytest.mark.parametrize("car_a", [None, (16, 0, 0)])
def test_a_one_phase_cars_current_is_never_learned_as_the_buildings(car_a):
    rig = Rig(policy="greedy", circuits=[fuse(63)], chargers=[charger("a", amps=16)])
    rig.arrive("a", 8, 30, 11.04)
    rig.wait(60, CarReading("a", rig.now_s + 60, power_kw=3.68, current_a=car_a))
    rig.tell(BuildingReading(rig.now_s, "main", load_a=(16, 20, 0), includes_chargers=True))
    assert rig.checkpoint.meters["main"].highest[1:] == approx([0, 20 if car_a else 4, 0])


@pytest.mark.parametrize(("is_grid_meter", "fallback_a"), [(True, 21), (False, 0)])
def test_a_high_that_an_earlier_release_took_from_a_grid_meter_is_forgotten(
    is_grid_meter, fallback_a
):
    rig = Rig(policy="greedy", circuits=[fuse(63)], chargers=[charger("a")])
    for _ in range(3):
        rig.tell(BuildingReading(rig.now_s, "main", load_a=(20, 20, 20))).tick()
    false = {"highest": np.array([68, 99, 99, 99.0]), "has_settled_highest": False}
    rig.checkpoint.meters["main"] = replace(rig.checkpoint.meters["main"], **false)
    rig.tell(BuildingReading(rig.now_s, "main", None, None, (15, 15, 15), is_grid_meter))
    rig.arrive("a", 8, 30, 22)
    assert rig.setpoints["a"].fallback_kw == approx(fallback_a * 0.69)
