import numpy as np
import pytest

from app.control.state.per_car.expected import Expected
from app.forecast.visits import LEVELS, Past, estimate
from app.model.charging.past_sessions import Visit
from app.model.events import Estimate
from tests.control.rig import MONDAY_S

MEDIAN = LEVELS.tolist().index(0.5)


def visits(count, stay_h, kwh, hour=0, *, was_full=True, stated=(None, None)):
    days_s = MONDAY_S + 3600 * hour - 7 * 86_400 * np.arange(1, count + 1)
    return [Visit("c", "d", day_s, stay_h, kwh, was_full, *stated) for day_s in days_s]


def medians(past, stay_h=None, kwh=None, hour=0):
    found = estimate("UTC", past, MONDAY_S + 3600 * hour, stay_h, kwh)
    return pytest.approx((found.stay_h[MEDIAN], found.energy_kwh[MEDIAN]), rel=0.1)


def test_a_site_that_knows_nobody_estimates_nothing():
    assert estimate("UTC", Past(visits(9, 8, 10)), MONDAY_S, None, None) == Estimate()


def test_a_new_driver_is_like_the_charger_and_a_known_one_like_themselves():
    site, charger, own = visits(300, 8, 10), visits(30, 4, 20), visits(20, 2, 5)
    assert medians(Past(site)) == (8, 10)
    assert medians(Past(site, charger)) == (4, 20)
    assert medians(Past(site, charger, own)) == (2, 5)


def test_visits_at_the_same_time_of_day_count_most():
    past = Past(visits(50, 8, 10) + visits(50, 1, 10, hour=11))
    assert (medians(past), medians(past, hour=11)) == ((8, 10), (1, 10))


def test_a_car_that_left_before_it_was_full_needed_more_than_it_got():
    assert medians(Past(visits(50, 2, 10, was_full=False))) == (2, 15)


def test_what_a_driver_states_is_corrected_by_their_past_and_never_exceeded():
    site, own = visits(50, 12, 30, stated=(8, 30)), visits(9, 4, 6, stated=(8, 30))
    assert medians(Past(site, (), own), 10, 40) == (5, 8)
    assert estimate("UTC", Past(site), MONDAY_S, 10, 40) == Estimate()  # they keep their word


def test_an_estimate_is_updated_as_the_car_stays_and_draws():
    past = Past(visits(70, 2, 5) + visits(30, 9, 30))
    expected, half = Expected.of([estimate("UTC", past, MONDAY_S, None, None)] * 2), np.array([0.5])
    assert expected.hours_left(np.array([0, 4]), half)[:, 0] == pytest.approx([2, 5], rel=0.15)
    assert expected.kwh_left(np.array([0, 10]), half)[:, 0] == pytest.approx([5, 20], rel=0.15)
