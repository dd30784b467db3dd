"""A battery in the second-by-second simulation, judged by what really flowed."""

import numpy as np
import pytest

from app.backtest.closed_loop import ClosedLoop
from app.model.site.battery import Battery
from app.model.site.settings import Site
from app.simulation.by_second import building
from app.simulation.by_second.battery import BatteryModel
from app.simulation.by_second.car import KW_PER_A, Visit
from app.simulation.by_second.grid_meter import MeterModel
from app.simulation.by_second.site import Scenario, play

STORE = Battery(id="store", capacity_kwh=60, max_charge_kw=20, max_discharge_kw=20, wear_per_mwh=10)
CHEAP_NOW, DEAR_NOW = np.repeat([10.0, 400], 12), np.repeat([400.0, 100], 12)


def steady(seconds, base_a):
    return building.steady(seconds, np.full(3, float(base_a)), 0.2, np.random.default_rng(0))


def played(scenario, prices=None, **settings):
    site = Site(**scenario.settings().model_dump() | settings)
    controller = ClosedLoop(scenario, site, prices)
    truth = play(scenario, controller)
    return truth, truth.load_a.sum(axis=1) * KW_PER_A, controller


@pytest.mark.parametrize(("lag_s", "every_s", "delay_s"), [(1, 1, 0), (4, 5, 2), (2, 3, 1)])
def test_self_consumption_settles_and_a_balanced_meter_is_still_believed(lag_s, every_s, delay_s):
    load_a = steady(300, 8)
    load_a[200:] -= 20
    meter, battery = MeterModel(every_s, delay_s), BatteryModel(STORE, lag_s)
    scenario = Scenario(40, load_a, (Visit("a", 60),), meter, battery=battery)
    truth, grid_kw, controller = played(scenario, policy="greedy")

    assert np.abs(grid_kw[np.r_[40:60, 160:200, 265:300]]).max() < 1
    assert truth.battery_kw[190] < -15 and truth.cars_a[190].min() > 15
    assert controller.faults == []


def test_it_charges_in_the_headroom_and_gives_way_to_a_car():
    battery = BatteryModel(STORE, lag_s=4, stored_share=0.1)
    scenario = Scenario(32, steady(280, 6), (Visit("a", 100),), battery=battery)
    truth, _, _ = played(scenario, CHEAP_NOW)

    assert truth.load_a.max() <= 32.5
    assert truth.battery_kw[90] > 16
    assert truth.cars_a[-1].min() > 15 and truth.battery_kw[-1] > 5


def test_cars_make_way_for_a_battery_that_charges_against_its_setpoint():
    battery = BatteryModel(STORE, stored_share=0.1, stuck_from_s=100, stuck_kw=12)
    scenario = Scenario(32, steady(400, 6), (Visit("a", 10),), battery=battery)
    truth, _, controller = played(scenario)

    assert truth.cars_a[95].min() > 15
    assert truth.load_a[125:].max() <= 32.5
    assert "disobedient_battery" in controller.checkpoint.degraded


def test_cars_use_a_measured_discharge_above_the_connection_but_never_above_a_fuse():
    visits = Visit("a", 10, 1500, 5, states_need=True), Visit("b", 10, 1500, 5, states_need=True)
    battery = BatteryModel(STORE, stuck_from_s=200)
    scenario = Scenario(63, steady(280, 3), visits, battery=battery)
    truth, grid_kw, controller = played(scenario, DEAR_NOW, limit_kw=13)

    assert truth.cars_a[190].sum() * KW_PER_A > 18
    assert grid_kw[:200].max() <= 13.5 and grid_kw[220:].max() <= 13.5
    assert controller.checkpoint.cars.answered.fallback_kw.sum() <= 13

    truth, _, _ = played(Scenario(19, steady(200, 3), visits, battery=battery), DEAR_NOW)
    assert 12 < truth.cars_a.max() <= 16.5 and truth.battery_kw.min() < -5


def test_it_covers_a_load_that_was_not_forecast_before_that_sets_a_peak():
    load_a = steady(280, 10)
    load_a[120:] += 15
    scenario = Scenario(63, load_a, (Visit("a", 9999),), battery=BatteryModel(STORE))
    _, grid_kw, _ = played(scenario, demand_charge_per_kw=20)

    assert grid_kw[135:].max() <= grid_kw[60:120].max() + 0.5


def test_it_is_idle_while_the_meter_is_silent():
    meter = MeterModel(fault="silent", fault_from_s=60)
    scenario = Scenario(40, steady(120, 8), (Visit("a", 9999),), meter, battery=BatteryModel(STORE))
    truth, _, _ = played(scenario, policy="greedy")

    assert truth.battery_kw[55] < -5 and not truth.battery_kw[90:].any()
