"""Batteries, cars that lend and solar only, against a world that keeps its own books."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from pytest import approx

from app.backtest.compare import run_policy
from app.backtest.figures import delivered, load_kw
from app.model.charging.past_sessions import Stay
from app.model.events import BatteryReading, BuildingReading
from app.model.pricing.prices import PriceInterval
from app.model.results import Reason
from app.model.site.settings import Site
from app.simulation.case import Case
from tests.control.rig import MONDAY_S, Rig, hourly

STORE = {"id": "b", "capacity_kwh": 20, "reserve_kwh": 2, "max_charge_kw": 10}
STORE |= {"max_discharge_kw": 10, "round_trip_efficiency": 0.81, "wear_per_mwh": 10}


def case_of(prices, other_kw, *cars, slots_each=6):
    """Prices and the building's net load change together. A car's times are in those steps."""
    step_s, last = 300 * slots_each, len(prices)
    posted = [
        PriceInterval(MONDAY_S + n * step_s, MONDAY_S + (n + 1) * step_s, price)
        for n, price in enumerate([*prices, *[prices[-1]] * 600])
    ]
    stays = [
        Stay(str(n), str(n), MONDAY_S + a * step_s, MONDAY_S + d * step_s, kwh, 7, **more)
        for n, (a, d, kwh, more) in enumerate([(0, last, 0.01, {}), *cars])
    ]
    net_kw = np.repeat(np.array(other_kw, float), slots_each)
    case = Case.build(stays, posted, known_slots=576)
    return replace(case, building_kw=net_kw.clip(0), solar_kw=(-net_kw).clip(0))


def played(case, policy="lyapunov", **site):
    result = run_policy(case, Site(**site), policy)
    run = result.simulation
    return result, load_kw(case, run.drawn_kw, run.batteries_kw) + case.other_kw


@pytest.mark.parametrize("policy", ["lyapunov", "mpc", "offline"])
def test_a_battery_buys_low_to_cover_a_high_price_unless_wear_takes_the_gain(policy):
    case = case_of([10, 10, 400, 400, 400, 400, 50], [8] * 7)
    battery_kw = played(case, policy, batteries=[STORE])[0].simulation.batteries_kw["b"]
    assert battery_kw[:12].sum() / 12 == approx(10, abs=0.1)
    assert battery_kw[12:36] == approx(-7.65, abs=7.65) and battery_kw[12:36].sum() < -150

    worn = STORE | {"wear_per_mwh": 500}
    assert played(case, policy, batteries=[worn])[0].figures.discharged_kwh == 0


def test_greedy_stores_surplus_and_covers_load_whatever_the_price():
    case = case_of([400, 10, 10], [-6, 4, 4])
    result, grid_kw = played(case, "greedy", batteries=[STORE])
    assert grid_kw == approx(0, abs=1e-5)
    assert result.simulation.batteries_kw["b"][[3, 9]] == approx([6, -4])


def test_losses_are_not_burnt_at_a_negative_price():
    case = case_of([-500] * 2, [0] * 2, slots_each=1)
    free = STORE | {"wear_per_mwh": 0, "capacity_kwh": 0.2, "reserve_kwh": 0}
    tariff = {"export_at_spot": True}
    best, _ = played(case, "offline", batteries=[free], tariff=tariff)
    levels_kwh = 0.1 + np.cumsum(best.simulation.batteries_kw["b"] * 0.9) / 12
    assert levels_kwh.max() <= 0.2 + 1e-6


LENDS = {"max_discharge_kw": 7, "lend_kwh": 4}
STEPS = 6


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    prices=st.lists(st.sampled_from([-100, 20, 90, 600]), min_size=STEPS, max_size=STEPS),
    other_kw=st.lists(st.sampled_from([-25, -5, 0, 6, 14]), min_size=STEPS, max_size=STEPS),
    cars=st.lists(
        st.tuples(st.integers(0, 2), st.integers(3, STEPS), st.sampled_from([0.5, 3])), max_size=3
    ),
    policy=st.sampled_from(["lyapunov", "mpc", "greedy"]),
    from_grid=st.booleans(),
    export_kw=st.sampled_from([None, 0, 3]),
    per_kw=st.sampled_from([0, 5]),
)
def test_storage_keeps_every_limit_level_and_promise_and_never_beats_hindsight(
    prices, other_kw, cars, policy, from_grid, export_kw, per_kw
):
    case = case_of(prices, other_kw, *((*car, LENDS) for car in cars), slots_each=4)
    site = {
        "batteries": [STORE | {"charges_from_grid": from_grid}],
        "limit_kw": 40,
        "export_limit_kw": export_kw,
        "demand_charge_per_kw": per_kw,
        "tariff": {"export_at_spot": True, "fee_per_mwh": 30},
    }
    result, grid_kw = played(case, policy, **site)
    battery_kw, drawn_kw = result.simulation.batteries_kw["b"], result.simulation.drawn_kw
    discharges = load_kw(case, [kw.clip(None, 0) for kw in drawn_kw]) + battery_kw.clip(None, 0) < 0

    assert np.abs(grid_kw).max() <= 40 + 1e-5
    assert (grid_kw[discharges] >= -(40 if export_kw is None else export_kw) - 1e-4).all()
    assert from_grid or (grid_kw[battery_kw > 1e-5] <= 1e-4).all()
    for power_kw in drawn_kw:
        assert np.cumsum(np.where(power_kw > 0, 1, 1 / 0.95**2) * power_kw).min() / 12 >= -4.001
    assert not delivered(case, Site(**site), drawn_kw)[1].any()
    assert played(case, "offline", **site)[0].figures.cost <= result.figures.cost + 1e-3


def lender(**said):
    rig = Rig(hourly(500, 20), lending_wear_per_mwh=30)
    rig.tell(BuildingReading(rig.now_s, load_kw=5))
    request = {"hours": 6, "energy_kwh": 10, "max_power_kw": 7} | LENDS | said
    return rig, rig.plug("a", **request)


def test_a_car_covers_the_building_at_a_high_price_and_gets_it_back_with_the_losses():
    rig, car = lender()
    assert (car.power_kw, car.reason) == (approx(-5), Reason.LENDING)
    for _ in range(71):
        rig.wait(300, BuildingReading(rig.now_s + 300, load_kw=5))
    assert rig["a"].lent_kwh == approx(4 * 0.95**2, abs=1e-3)
    assert rig["a"].delivered_kwh == approx(14, abs=1e-3)
    assert sum(used.wear_cost for used in rig.usage) == approx(rig["a"].lent_kwh * 0.03)


@pytest.mark.parametrize(
    "said",
    [
        {"lend_kwh": None},
        {"max_discharge_kw": 0},
        {"hours": None},
        {"energy_kwh": None},
        {"hours": 1.5, "energy_kwh": 10.5},
        {"charge_now": True},
    ],
    ids=str,
)
def test_a_car_lends_nothing_without_its_drivers_consent_or_time_to_spare(said):
    assert lender(**said)[1].power_kw >= 0


def test_a_promise_counts_on_no_discharge_and_an_unread_battery_is_idle():
    rig = Rig(hourly(500, 20), limit_kw=7, batteries=[STORE])
    assert "stale_battery" in rig.tell().checkpoint.degraded
    rig.tell(BatteryReading("b", rig.now_s, 20, -10))
    assert rig.arrive("a", 1, 14, 14).promised_kwh == approx(7)
    assert rig["a"].power_kw == approx(14)

    rig.tick(2)
    assert rig["a"].power_kw == approx(7)
    assert rig.checkpoint.regulation.batteries["b"].setpoint_kw == 0


def test_solar_only_takes_the_surplus_passes_over_cheap_power_and_is_topped_up_in_time():
    case = case_of([90, 10, 90, 90, 90, 90], [-3, 2, 2, 2, 2, 2], (0, 6, 5, {}))
    result, _ = played(case, solar_only=True)
    car_kw = result.simulation.drawn_kw[1]
    assert car_kw[1:6] == approx(3, abs=0.2)
    assert not car_kw[6:26].any()
    assert result.figures.cars_short == 0


@pytest.mark.parametrize("is_read_first", [True, False])
def test_a_surplus_that_comes_with_a_cars_own_draw_is_no_sun(is_read_first):
    def took_kwh(sun_kw):
        rig = Rig(hourly(350, 350, 100), limit_kw=30)
        if is_read_first or sun_kw:
            rig.tell(BuildingReading(rig.now_s, load_kw=0.02 - sun_kw, includes_chargers=True))
        rig.plug("a", 12, energy_kwh=30, max_power_kw=11, first_kwh=0.9)
        for slot in range(12):
            # With no sun, a battery that nobody declared holds the meter near zero.
            shown_kw = 0.02 + 0.01 * (slot % 3) + (rig["a"].power_kw - sun_kw) * bool(sun_kw)
            rig.wait(
                300, BuildingReading(rig.now_s + 300, load_kw=shown_kw, includes_chargers=True)
            )
        return rig["a"].delivered_kwh

    assert took_kwh(0) < 1.5
    assert took_kwh(11) > 9
