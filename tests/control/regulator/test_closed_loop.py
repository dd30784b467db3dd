"""The control code against the second-by-second simulation, judged by what really flowed."""

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from app.backtest.closed_loop import ClosedLoop
from app.control import readout
from app.simulation.by_second import building, figures, generated
from app.simulation.by_second.car import KW_PER_A, Lag, Visit
from app.simulation.by_second.grid_meter import MeterModel
from app.simulation.by_second.site import MAIN, Scenario, play

SLOW = Lag(cut_s=5, raise_s=10, start_s=25)


def played(scenario):
    controller = ClosedLoop(scenario)
    return play(scenario, controller), controller


def steady(seconds, *base_a, noise_a=0.3):
    return building.steady(seconds, np.array(base_a), noise_a, np.random.default_rng(0))


def cars(names, **alike):
    return tuple(Visit(name, 10 + place, **alike) for place, name in enumerate(names))


def overloaded_s(truth):
    return figures.is_overloaded(truth).any(axis=1).sum()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lively", "sunny"])
@pytest.mark.parametrize(("seed", "fuse_a"), [(101, 25), (102, 63), (103, 100)])
def test_we_cause_no_overload_and_cut_the_buildings_with_the_next_reading(kind, seed, fuse_a):
    scenario = generated.scenario(seed, kind, 1200, fuse_a)
    truth, controller = played(replace(scenario, meter=MeterModel(every_s=3, delay_s=0)))
    assert figures.caused_share(truth) <= 1.05
    assert max(figures.cut_delays_s(truth), default=0) <= 3
    assert truth.cars_a.sum() > 0
    assert {fault for _, fault in controller.faults} <= {"doubted"}


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "fuse_a"), [(104, 40), (105, 100)])
def test_a_steady_site_is_full_and_calm(seed, fuse_a):
    scenario = generated.scenario(seed, "steady", 1200, fuse_a)
    truth, _ = played(replace(scenario, meter=MeterModel()))
    assert overloaded_s(truth) == 0
    assert figures.used_share(truth) >= 0.9
    assert figures.changes_per_minute(truth).max() <= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("reports_every_s", [60, None])
def test_slow_cars_cause_no_overload_and_are_not_learned_as_the_building(reports_every_s):
    visits = cars("ab", lag=SLOW, max_a=32, reports_every_s=reports_every_s)
    truth, controller = played(Scenario(63, steady(700, 35, 35, 35), visits, charger_a=32))
    assert truth.load_a.max() <= 63 and truth.cars_a[-1].min() >= 26
    assert controller.checkpoint.meters[MAIN].highest[1:].max() < 36
    assert controller.checkpoint.cars.answered.fallback_kw.min() > 0


def test_a_car_that_starts_a_minute_late_keeps_its_headroom():
    late = Visit("late", 10, lag=Lag(start_s=60), reports_every_s=None)
    visits = late, Visit("prompt", 15, reports_every_s=None)
    truth, _ = played(Scenario(32, steady(300, 8, 8, 8), visits))
    assert truth.load_a.max() <= 32 and truth.cars_a[-1].min() >= 22


@pytest.mark.slow
@pytest.mark.parametrize("from_s", [0, 200])
@pytest.mark.parametrize("fault", ["frozen", "zero", "reversed"])
def test_a_meter_that_is_wrong_is_found_before_it_costs_an_overload(fault, from_s):
    meter = MeterModel(fault=fault, fault_from_s=from_s or 1)
    visits = Visit("a", 20), Visit("b", 260)
    truth, controller = played(Scenario(40, steady(600, 3, 14, 2), visits, meter))
    assert overloaded_s(truth) == 0
    assert controller.checkpoint.meters[MAIN].fault == fault.replace("zero", "frozen")
    assert truth.cars_a[-1].max() <= 18


@pytest.mark.parametrize("refresh_s", [1, 10])
def test_a_meter_that_freezes_while_no_setpoint_changes_is_found(refresh_s):
    from_s = 300
    meter = MeterModel(refresh_s=refresh_s, fault="frozen", fault_from_s=from_s)
    building_a = steady(from_s + 90, 5, 5, 5)
    building_a[from_s + 45 :] += 9
    truth, controller = played(Scenario(32, building_a, cars("a", max_a=32), meter, charger_a=32))
    assert truth.cars_a[from_s, 0] >= 25 and overloaded_s(truth) == 0
    [(found_s, fault)] = controller.faults
    assert fault == "frozen" and found_s > from_s


def test_a_coarse_meter_that_flickers_and_then_rests_is_not_taken_for_frozen():
    building_a = steady(400, 5, 5, 5, noise_a=0)
    building_a[:200] += building.hob(200, 0.1, on_s=6, off_s=6)
    _, controller = played(Scenario(32, building_a, cars("a"), MeterModel(noise_a=0)))
    assert controller.faults == []


def test_a_meter_that_moves_again_is_trusted_again():
    meter = MeterModel(fault="frozen", fault_from_s=100, fault_until_s=300)
    truth, controller = played(Scenario(40, steady(500, 10, 10, 10), cars("ab"), meter))
    assert truth.cars_a[290, 0] <= 15 and truth.cars_a[-1, 0] >= 28
    assert controller.checkpoint.meters[MAIN].fault is None


def test_a_silent_meter_is_stale_within_seconds():
    meter = MeterModel(fault="silent", fault_from_s=100)
    truth, controller = played(Scenario(40, steady(200, 10, 10, 10), cars("ab"), meter))
    assert truth.cars_a[100, 0] >= 28 and truth.cars_a[115, 0] <= 15
    assert "stale_meter" in controller.checkpoint.degraded


def test_cars_that_are_not_on_their_declared_phases_are_cut_all_the_same():
    declared = {"b": (1,), "c": (2,)}
    visits = cars("abc", lines=(0,))
    truth, controller = played(Scenario(32, steady(600, 10, 4, 4), visits, declared_lines=declared))
    assert overloaded_s(truth) <= 30 and truth.load_a[300:].max() <= 32
    assert truth.cars_a[-1, 0] >= 18
    assert controller.checkpoint.meters[MAIN].is_any_phase


@pytest.mark.parametrize("off_s", [10, 40])
def test_a_hob_that_cycles_stops_a_car_at_most_twice(off_s):
    building_a = steady(300, 6, 3, 3) + building.hob(300, 16, on_s=10, off_s=off_s)
    truth, _ = played(Scenario(25, building_a, (Visit("a"),)))
    assert 1 <= figures.pauses(truth) <= 2


@pytest.mark.slow
def test_passing_clouds_do_not_turn_a_surplus_into_full_power_from_the_grid():
    """The car has all day, and 4.5 kW of surplus is free."""
    rng, seconds = np.random.default_rng(3), 1800
    building_a = steady(seconds, 1, 1, 1, noise_a=0.1) + building.solar(seconds, 7.5, rng)
    visit = Visit("a", 5, leaves_s=8 * 3600, needs_kwh=12, states_need=True)
    truth, _ = played(Scenario(25, building_a, (visit,)))
    assert 0 < 3 * KW_PER_A * truth.cars_a.max() < 6
    assert figures.pauses(truth) <= 2


def test_what_the_regulator_withholds_is_not_counted_as_charged():
    building_a = steady(901, 10, 10, 10) + building.hob(901, 14, on_s=100, off_s=100)
    visit = Visit("a", reports_every_s=None, lag=Lag(0, 0, 0, 99))
    truth, controller = played(Scenario(32, building_a, (visit,)))
    [session] = readout.sessions(controller.checkpoint)
    assert session.delivered_kwh == approx(truth.cars[0].energy_kwh, rel=0.01)
    assert session.delivered_kwh < 0.85 * 11.04 / 4
