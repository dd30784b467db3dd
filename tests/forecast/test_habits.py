"""What a site learns of its arrivals and its drivers, and what the policies do with it."""

import numpy as np
import pytest

from app.forecast.arrivals import ArrivalHabits, expected_arrivals
from app.model.events import Booking, Departure, PastArrivals
from app.model.site.settings import Site
from tests.control.rig import MONDAY_S, Rig, hourly

NO_BOOKINGS = np.zeros((0, 4))


def a_week_of_noon_cars():
    habits = ArrivalHabits()
    for day in range(5):
        noon_s = MONDAY_S + day * 86_400 + 4 * 3600
        cars = np.array([[2, 10, 7]] * 3)
        habits = habits.after(Site(), cars, noon_s)
    return habits


def expected_on(day, booked=NO_BOOKINGS):
    now_s = MONDAY_S + day * 86_400
    return expected_arrivals(Site(), a_week_of_noon_cars(), booked, now_s, now_s + 8 * 3600)


def test_weekdays_and_weekends_are_learnt_apart():
    start_s = MONDAY_S + 7 * 86_400 + 4.5 * 3600
    assert expected_on(7) == pytest.approx(np.array([[start_s, start_s + 7200, 30, 21]]), abs=1e-3)
    assert len(expected_on(12)) == 0


def test_a_booked_car_counts_as_one_of_the_usual_ones():
    noon_s = MONDAY_S + 7 * 86_400 + 4 * 3600
    assert expected_on(7, np.array([[noon_s, noon_s + 7200, 10, 7]]))[:, 2] == pytest.approx(
        [10, 20]
    )


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
@pytest.mark.parametrize(("is_booked", "promised_kwh"), [(False, 0), (True, 7)])
def test_headroom_is_kept_for_a_booked_car(policy, is_booked, promised_kwh):
    rig = Rig(hourly(90, 10), policy=policy, limit_kw=7)
    if is_booked:
        rig.bookings = (Booking(rig.now_s + 3600, rig.now_s + 7200, 7, 7),)
    rig.arrive("a", 2, 7)
    assert rig.tick(12).arrive("b", 1, 7).promised_kwh == pytest.approx(promised_kwh, abs=0.01)


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
@pytest.mark.parametrize(("stayed_h", "caution", "power_kw"), [(4, 1, 0), (2, 1, 7), (2, 0, 0)])
def test_a_site_whose_drivers_leave_early_charges_sooner(policy, stayed_h, caution, power_kw):
    rig = Rig(policy=policy, caution=caution)
    rig.tell(*(rig.car(str(n), 4, 1) for n in range(20)))
    rig.wait(stayed_h * 3600, *(Departure(str(n)) for n in range(20)))
    rig.start_s, rig.prices = rig.now_s, hourly(50, 60, 60, 45)
    assert rig.plug("a", 4, energy_kwh=7, max_power_kw=7).power_kw == pytest.approx(power_kw)


def test_a_history_tells_a_new_site_when_cars_come():
    year_ago_s = MONDAY_S - 364 * 86_400 + 4 * 3600
    past = PastArrivals(tuple((year_ago_s + day * 86_400, 2, 10, 7) for day in range(5)))
    habits = Rig().tell(past).checkpoint.arrivals
    expected = expected_arrivals(Site(), habits, NO_BOOKINGS, MONDAY_S, MONDAY_S + 8 * 3600)
    assert expected[:, 2:] == pytest.approx(np.array([[10, 7]]))
