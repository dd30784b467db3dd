"""Each kind of demand charge: its bill worked by hand, the optimum, and the plan."""

from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from app.backtest.compare import run_policy
from app.backtest.figures import demand_costs, load_kw
from app.model.charging.past_sessions import Stay
from app.model.site.settings import Site
from app.simulation.case import Case

PLANNERS = ["offline", "lyapunov", "mpc"]
STEPS = [{"from_kw": 0, "price": 100}, {"from_kw": 5, "price": 300}, {"from_kw": 10, "price": 450}]
EVENING = {"price_per_kw": 15, "start": "16:00", "end": "20:00"}


def case_of(*cars):
    """Cars are (arrival in UTC, hours, kWh), at 12 kW. 4 May 2026 is a Monday."""
    stays = []
    for number, (arrival, hours, kwh) in enumerate(cars):
        arrival_s = datetime.fromisoformat(f"2026-{arrival}:00Z").timestamp()
        stays.append(Stay(f"s{number}", f"c{number}", arrival_s, arrival_s + 3600 * hours, kwh, 12))
    return Case.build(stays, [])


def site_of(*charges, periods=(), tariff=None, **more):
    tariff = {"periods": [*periods, {"price_per_mwh": 100}]} | (tariff or {})
    return Site(tariff=tariff, demand_charges=charges, demand_window_minutes=60, **more)


def bill(site, *hours):
    """Of whole hours at the power given."""
    case = case_of(*((start, 1, kw) for start, kw in hours))
    load = load_kw(case, [np.full(12, float(stay.energy_kwh)) for stay in case.stays])
    return approx(demand_costs(case, site, load).sum())


def test_each_charge_bills_the_peak_within_its_own_hours_days_and_months():
    weekdays = {"price_per_kw": 2, "weekdays": ["mon", "tue", "wed", "thu", "fri"]}
    hours = ("05-04T08", 9), ("05-04T17", 4), ("05-04T20", 6), ("05-09T19", 5), ("05-10T03", 11)
    assert bill(site_of(EVENING), *hours) == 15 * 5
    assert bill(site_of(weekdays), *hours) == 2 * 9
    assert bill(site_of(weekdays, tariff={"holidays": ["2026-05-04"]}), *hours) == 0
    assert bill(site_of(EVENING | {"months": [6]}), *hours, ("06-01T16", 3)) == 15 * 3
    assert bill(site_of(EVENING, weekdays, demand_charge_per_kw=1), *hours) == 75 + 18 + 11
    assert bill(site_of(EVENING, timezone="America/New_York"), *hours) == 15 * 6


def test_the_mean_of_three_days_picks_the_step():
    site = site_of({"steps": STEPS, "top_days": 3})
    two_on_one_day = ("05-04T08", 8), ("05-04T12", 7), ("05-05T08", 4), ("05-06T08", 2)
    assert bill(site, *two_on_one_day) == 100  # (8 + 4 + 2) / 3 is under 5
    assert bill(site, *two_on_one_day, ("05-07T08", 3)) == 300  # (8 + 4 + 3) / 3 is 5
    assert bill(site, *two_on_one_day, ("06-01T08", 1)) == 100 + 100


def test_a_ratchet_looks_back_on_peaks_and_not_on_what_was_billed():
    charge = {"price_per_kw": 10, "ratchet_percent": 80, "ratchet_months": 2}
    months = ("01-05T08", 10), ("02-05T08", 2), ("03-05T08", 3), ("04-05T08", 1)
    assert bill(site_of(charge), *months) == 10 * (10 + 8 + 8 + 2.4)
    assert bill(site_of(charge | {"min_kw": 9}), *months) == 10 * (10 + 9 + 9 + 9)


@pytest.mark.parametrize("policy", PLANNERS)
def test_only_what_does_not_fit_before_the_evening_is_spread_over_it(policy):
    figures = run_policy(case_of(("05-04T15", 5, 20)), site_of(EVENING), policy).figures
    assert (figures.energy_kwh, figures.demand_cost) == (approx(20), approx(15 * 2, abs=0.1))


@pytest.mark.parametrize("policy", PLANNERS)
def test_two_charges_are_weighed_together(policy):
    site = site_of(EVENING | {"price_per_kw": 1}, demand_charge_per_kw=20)
    figures = run_policy(case_of(("05-04T14", 4, 12)), site, policy).figures
    assert figures.demand_cost == approx(21 * 3, abs=0.1)


@pytest.mark.parametrize("policy", PLANNERS)
def test_a_step_is_filled_in_the_cheap_hour_but_not_passed(policy):
    cheap = [{"start": "08:00", "end": "09:00", "price_per_mwh": 10}]
    case = case_of(*((f"05-0{day}T08", 4, 10) for day in (4, 5, 6, 7)))
    figures = run_policy(
        case, site_of({"steps": STEPS, "top_days": 3}, periods=cheap), policy
    ).figures
    assert (figures.demand_cost, figures.energy_cost) == (100, approx(4 * 0.55, abs=0.03))


@pytest.mark.parametrize("policy", PLANNERS)
def test_after_one_high_day_the_others_keep_the_mean_under_the_step(policy):
    case = case_of(("05-04T08", 1, 9), *((f"05-0{day}T08", 4, 10) for day in (5, 6, 7)))
    assert (
        run_policy(case, site_of({"steps": STEPS, "top_days": 3}), policy).figures.demand_cost
        == 100
    )


@pytest.mark.parametrize("policy", PLANNERS)
def test_a_step_that_is_reached_anyway_is_free_to_its_top(policy):
    cheap = [{"start": "08:00", "end": "09:00", "price_per_mwh": 10}]
    case = case_of(("05-04T12", 1, 6), ("05-05T08", 4, 9))
    figures = run_policy(case, site_of({"steps": STEPS}, periods=cheap), policy).figures
    assert (figures.demand_cost, figures.energy_cost) == (300, approx(0.6 + 0.09))


@pytest.mark.parametrize("policy", PLANNERS)
def test_what_a_ratchet_bills_anyway_is_free(policy):
    cheap = [{"start": "08:00", "end": "09:00", "price_per_mwh": 10}]
    site = site_of({"price_per_kw": 10, "ratchet_percent": 80}, periods=cheap)
    figures = run_policy(case_of(("04-29T12", 1, 10), ("05-05T08", 4, 10)), site, policy).figures
    assert (figures.demand_cost, figures.energy_cost) == (approx(180), approx(1 + 0.08 + 0.2))


@pytest.mark.parametrize("policy", PLANNERS)
def test_the_old_months_peak_is_used_before_it_ends(policy):
    case = case_of(("04-30T08", 1, 10), ("04-30T23", 5, 14))
    assert run_policy(case, site_of({"price_per_kw": 10}), policy).figures.demand_cost == approx(
        110, abs=0.1
    )


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=12)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["04-30", "05-01", "05-02"]),
            st.integers(14, 20),
            st.integers(1, 3),
            st.integers(1, 12),
        ),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from([{}, {"start": "16:00", "end": "19:00"}]),
    st.sampled_from([{"price_per_kw": 3}, {"steps": STEPS}, {"price_per_kw": 0.01, "min_kw": 4}]),
    st.sampled_from([{}, {"top_days": 2}, {"ratchet_percent": 70}]),
)
def test_no_policy_beats_hindsight_or_leaves_a_car_short(cars, hours, price, rule):
    case = case_of(*((f"{day}T{hour}", stay, kwh) for day, hour, stay, kwh in cars))
    site = site_of(hours | price | rule, periods=[{"end": "17:00", "price_per_mwh": 300}])
    best, *others = (run_policy(case, site, name).figures for name in [*PLANNERS, "greedy"])
    assert all(best.cost <= other.cost + 1e-2 for other in others)
    assert not any(figures.cars_short for figures in (best, *others))
