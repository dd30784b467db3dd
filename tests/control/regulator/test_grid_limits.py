"""A limit on controllable devices in the second-by-second simulation, judged by what flowed."""

import numpy as np

from app.backtest.closed_loop import ClosedLoop
from app.model.grid.grid_limits import Grid, GridLimit
from app.simulation.by_second.battery import BatteryModel
from app.simulation.by_second.car import KW_PER_A, Visit
from app.simulation.by_second.site import Scenario, play
from tests.control.regulator.test_batteries import CHEAP_NOW, DEAR_NOW, STORE, steady

LIMIT_KW = 7.56


def dimmed(scenario, prices=None):
    """Return the truth, the cars' power, and what cars and battery took from the grid."""
    limit = GridLimit(source="14a", id="signal", scope="controllable", limit_kw=LIMIT_KW)
    controller = ClosedLoop(scenario, scenario.settings().under(Grid(limits=(limit,))), prices)
    truth = play(scenario, controller)
    assert controller.checkpoint.cars.answered.fallback_kw.sum() <= LIMIT_KW
    cars_kw = truth.cars_a.sum(axis=1) * KW_PER_A
    surplus_kw = (-scenario.building_a.sum(axis=1) * KW_PER_A).clip(0)
    charging_kw = truth.battery_kw.clip(0) if scenario.battery else 0
    return truth, cars_kw, cars_kw + charging_kw - surplus_kw


def test_the_building_does_not_count_and_surplus_comes_on_top_until_a_cloud():
    load_a = steady(280, 20)
    load_a[80:220] -= 32
    _, cars_kw, drawn_kw = dimmed(Scenario(63, load_a, (Visit("a", 5), Visit("b", 5))))

    assert cars_kw[70] > 6.5 and cars_kw[210] > 13
    assert drawn_kw[np.r_[:220, 232:280]].max() <= LIMIT_KW + 0.5


def test_a_battery_shares_the_limit_with_the_cars():
    battery = BatteryModel(STORE, stored_share=0.1)
    scenario = Scenario(63, steady(200, 6), (Visit("a", 80),), battery=battery)
    truth, cars_kw, drawn_kw = dimmed(scenario, CHEAP_NOW)

    assert truth.battery_kw[70] > 7 and cars_kw[-1] > 6.5
    assert drawn_kw.max() <= LIMIT_KW + 0.1


def test_a_discharge_does_not_lift_it():
    visits = Visit("a", 10, 1500, 5, states_need=True), Visit("b", 10, 1500, 5, states_need=True)
    scenario = Scenario(63, steady(160, 3), visits, battery=BatteryModel(STORE))
    truth, cars_kw, _ = dimmed(scenario, DEAR_NOW)

    assert truth.battery_kw[-1] < -5
    assert 6.5 < cars_kw.max() <= LIMIT_KW + 0.1
