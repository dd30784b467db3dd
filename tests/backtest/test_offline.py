from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.backtest.figures import load_kw, measure
from app.backtest.offline.optimum import offline
from app.backtest.simulate import simulate
from app.model.charging.past_sessions import Stay
from app.model.energy.building import BuildingInterval
from app.model.errors import InputError
from app.model.pricing.prices import PriceInterval
from app.model.site.settings import Site
from app.model.slots import to_datetime
from app.simulation.case import Case

T = datetime(2026, 5, 4, 8, tzinfo=UTC).timestamp()


def case_of(prices, *cars):
    """Cars are (first slot, slots, kWh), at 12 kW: 1 kWh a slot."""
    stays = [
        Stay(f"s{n}", f"c{n}", T + 300 * first, T + 300 * (first + slots), kwh, 12)
        for n, (first, slots, kwh) in enumerate(cars)
    ]
    intervals = [PriceInterval(T + 300 * n, T + 300 * (n + 1), p) for n, p in enumerate(prices)]
    return Case.build(stays, intervals)


def best_load(case, **site):
    return pytest.approx(load_kw(case, offline(case, Site(**site)).drawn_kw).tolist(), abs=1e-6)


def test_takes_the_cheapest_slots_and_the_earliest_among_equals():
    case = case_of([50, 20, 20, 20, 90, -5], (0, 4, 2), (4, 2, 0.5))
    assert best_load(case) == [0, 12, 12, 0, 0, 6]


def test_energy_comes_before_any_price_or_peak():
    case = case_of([10, 9000], (0, 2, 1), (0, 1, 1))
    assert best_load(case, limit_kw=12) == [12, 12]
    assert best_load(case, demand_charge_per_kw=500, demand_window_minutes=5) == [12, 12]


def test_the_peak_is_a_mean_over_the_metering_window():
    case = case_of([10, 20, 30, 40, 50, 60], (0, 6, 2))
    assert best_load(case, demand_charge_per_kw=9, demand_window_minutes=5) == [4] * 6
    assert best_load(case, demand_charge_per_kw=9, demand_window_minutes=15) == [12, 0, 0] * 2


def test_circuits_and_curtailments_hold():
    case = case_of([10, 20, 30, 40], (0, 4, 1))
    cut = {"start": to_datetime(T), "end": to_datetime(T + 300), "limit_kw": 2}
    circuits = [{"id": "main", "limit_kw": 6}]
    assert best_load(case, circuits=circuits, curtailments=[cut]) == [2, 6, 4, 0]


@settings(derandomize=True, deadline=None, max_examples=20)
@given(
    st.lists(st.integers(-50, 200), min_size=12, max_size=12),
    st.lists(st.tuples(st.integers(0, 6), st.integers(1, 6), st.integers(1, 4)), min_size=1),
    st.sampled_from([None, 10, 30]),
    st.sampled_from([0, 0.01, 15]),
)
def test_no_policy_does_better(prices, cars, limit_kw, charge):
    case, site = case_of(prices, *cars), Site(limit_kw=limit_kw, demand_charge_per_kw=charge)
    drawn_kw = offline(case, site).drawn_kw
    best, other = (
        measure(case, site, kw) for kw in (drawn_kw, simulate(case, site, "mpc").drawn_kw)
    )
    assert load_kw(case, drawn_kw).max() <= (limit_kw or 1e9) + 1e-6
    assert best.energy_kwh >= other.energy_kwh - 1e-6
    assert best.cost <= other.cost + 1e-3 or best.energy_kwh > other.energy_kwh + 1e-5


def test_surplus_solar_costs_what_export_would_earn_and_lifts_no_limit():
    solar = [BuildingInterval(T, T + 600, 2, 0), BuildingInterval(T + 600, T + 900, 2, 20)]
    case = case_of([50, 60, 200], (0, 3, 1.5)).with_building(solar, "b.csv")
    site = {"limit_kw": 10, "tariff": {"export_price_per_mwh": 20}}
    assert best_load(case, **site) == [8, 0, 10]
    figures = measure(case, Site(**site), offline(case, Site(**site)).drawn_kw)
    assert figures.cost == pytest.approx((8 * 50 + 10 * 20) / 12_000)
    with pytest.raises(InputError, match=r"b\.csv: has no load at 2026-05-04T08:10"):
        case.with_building(solar[:1], "b.csv")


def test_a_gap_in_the_load_between_stays_is_refused():
    load = [BuildingInterval(T, T + 300, 2, None), BuildingInterval(T + 600, T + 900, 2, None)]
    with pytest.raises(InputError, match="has no load at 2026-05-04T08:05"):
        case_of([50, 60, 200], (0, 1, 0.5), (2, 3, 0.5)).with_building(load, "b.csv")
