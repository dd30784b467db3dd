from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.backtest.paper.aggregate import Fleet, disaggregate, p1, p2, p3, p3_bounds

SLOTS = 5
SUBSETS = np.array(list(product([False, True], repeat=SLOTS)))
quick = settings(derandomize=True, deadline=None, max_examples=120, database=None)
prices = st.lists(st.integers(-20, 50), min_size=SLOTS, max_size=SLOTS).map(np.array)


def fleet_of(*cars):
    """Each car is (arrival, departure, power, minimum energy, maximum energy)."""
    table = np.array(cars, float).T
    return Fleet(*table[:2].astype(int), *table[2:])


@st.composite
def cars(draw):
    arrival = draw(st.integers(0, SLOTS - 1))
    departure, power = draw(st.integers(arrival + 1, SLOTS)), draw(st.integers(1, 4))
    least = draw(st.integers(1, power * (departure - arrival)))
    return arrival, departure, power, least, least + draw(st.integers(0, 4))


fleets = st.lists(cars(), min_size=1, max_size=4).map(lambda rows: fleet_of(*rows))


def meets_p3(fleet, group_kw):
    least, most = np.array([p3_bounds(fleet, slots) for slots in SUBSETS]).T
    sums = SUBSETS @ group_kw
    return bool(((least - 1e-9 <= sums) & (sums <= most + 1e-9)).all())


def assert_meets_p1(fleet, power_kw, group_kw):
    assert power_kw.sum(axis=0) == pytest.approx(group_kw)
    for car, row in enumerate(power_kw):
        inside = row[fleet.arrival[car] : fleet.departure[car]]
        assert inside.sum() == pytest.approx(row.sum())
        assert 0 <= row.min() <= row.max() <= fleet.max_kw[car]
        assert fleet.min_energy[car] - 1e-6 <= row.sum() <= fleet.max_energy[car] + 1e-6


def test_the_two_car_example():
    fleet, falling = fleet_of((0, 1, 1, 1, 2), (0, 2, 2, 1, 2)), np.array([9.0, 4])
    assert p2(fleet, falling).tolist() == [0, 2]
    assert disaggregate(fleet, p2(fleet, falling)) is None
    assert p3_bounds(fleet, np.array([True, False])) == (1, 3)
    assert p3(fleet, falling).tolist() == p1(fleet, falling).tolist() == [1, 1]
    assert disaggregate(fleet, p3(fleet, falling)).tolist() == [[1, 0], [0, 1]]


@quick
@given(fleets, prices)
def test_p3_costs_what_p1_does_and_p2_no_more(fleet, prices):
    group_kw = p3(fleet, prices)
    assert meets_p3(fleet, group_kw)
    assert group_kw @ prices == pytest.approx(p1(fleet, prices) @ prices)
    assert p2(fleet, prices) @ prices <= group_kw @ prices + 1e-9
    assert_meets_p1(fleet, disaggregate(fleet, group_kw), group_kw)


def test_a_schedule_can_be_disaggregated_exactly_when_it_meets_p3():
    verdicts = []

    @quick
    @given(fleets, prices, prices, st.integers(0, SLOTS - 1), st.integers(0, SLOTS - 1))
    def check(fleet, one, other, source, target):
        # Between two of P1's schedules, then nudged: on both sides of the boundary.
        group_kw = (p1(fleet, one) + p1(fleet, other)) / 2
        assert meets_p3(fleet, group_kw)
        group_kw[source] -= 0.5
        group_kw[target] += 0.5
        power_kw = disaggregate(fleet, group_kw)
        assert (power_kw is not None) == meets_p3(fleet, group_kw)
        if power_kw is not None:
            assert_meets_p1(fleet, power_kw, group_kw)
        verdicts.append(power_kw is not None and source != target)

    check()
    assert 5 < sum(verdicts) < len(verdicts) - 5


def test_cars_that_can_take_more_fill_up_at_negative_prices():
    fleet = fleet_of((0, 3, 2, 1, 3))
    for solver in (p1, p2, p3):
        assert solver(fleet, np.array([-1.0, 5, -2])).tolist() == [1, 0, 2]
