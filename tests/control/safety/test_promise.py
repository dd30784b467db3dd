import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.model.events import Edit
from tests.control.rig import POLICIES, Rig, hourly


def test_a_request_that_fits_is_promised_whole():
    session = Rig().arrive("a", 2, 10)
    assert (session.promised_kwh, session.promise_limited_by) == (10, None)


def test_a_short_stay_limits_the_promise_to_the_second():
    session = Rig().wait(60).arrive("a", 0.5 + 1 / 120, 10, 12)
    assert (session.promised_kwh, session.promise_limited_by) == (6.1, "stay")


def test_a_later_car_gets_what_earlier_promises_leave():
    rig = Rig(limit_kw=10)
    rig.arrive("a", 2, 14)
    session = rig.arrive("b", 2, 14)
    assert (session.promised_kwh, session.promise_limited_by) == (6, "limit")
    assert rig["a"].promised_kwh == 14


def test_earlier_cars_move_aside_for_an_urgent_one():
    rig = Rig(limit_kw=7)
    rig.arrive("patient", 4, 21)
    assert rig.arrive("urgent", 1, 7).promised_kwh == 7


def test_an_edit_counts_energy_as_the_total_for_the_stay():
    rig = Rig(policy="greedy")
    rig.arrive("a", 4, 10)
    rig.tick(12).tell(Edit("a", energy_kwh=12))
    assert rig["a"].promised_kwh == 12
    assert rig.tick(36)["a"].delivered_kwh == pytest.approx(12)


def test_an_edit_cannot_take_from_another_promise():
    rig = Rig(hourly(90, 90, 10, 10), limit_kw=7)
    rig.tell(rig.car("a", 4, 14), rig.car("b", 2, 10))
    rig.tell(Edit("a", departure_s=rig.now_s + 7200))
    assert (rig["a"].promised_kwh, rig["b"].promised_kwh, rig["b"].at_risk_kwh) == (4, 10, 0)


def most_that_fits_kwh(cars, promised_kwh, limit_kw):
    """By a per-car LP that shares nothing with the reserve."""
    lp = highspy.Highs()
    lp.silent()
    power = [[lp.addVariable(0, kw) for _ in range(slots)] for slots, _, kw in cars]
    for slot in range(max(map(len, power))):
        lp.addConstr(sum(p[slot] for p in power if slot < len(p)) <= limit_kw)
    for own, energy_kwh in zip(power, promised_kwh, strict=False):
        lp.addConstr(sum(own) / 12 >= energy_kwh - 1e-6)
    lp.maximize(sum(power[-1]) / 12)
    return min(lp.getObjectiveValue(), cars[-1][1])


CARS = st.tuples(st.integers(1, 18), st.floats(0.1, 15), st.sampled_from([3.7, 7.0, 11.0, 22.0]))


@pytest.mark.slow
@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(CARS, min_size=2, max_size=6), st.floats(2, 30))
def test_each_promise_is_the_most_that_fits(cars, limit_kw):
    rig, promised_kwh = Rig(policy="greedy", limit_kw=limit_kw), []
    for number, (slots, kwh, kw) in enumerate(cars):
        best_kwh = most_that_fits_kwh(cars[: number + 1], promised_kwh, limit_kw)
        promised_kwh.append(rig.arrive(str(number), slots / 12, kwh, kw).promised_kwh)
        assert promised_kwh[-1] == pytest.approx(best_kwh, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(6))
def test_limits_and_promises_hold_whatever_the_prices_and_the_timing(policy, seed):
    rng = np.random.default_rng(seed)
    rig = Rig(policy=policy, limit_kw=rng.uniform(5, 30))
    due = {}
    for turn in range(100):
        rig.prices = rng.normal(40, 200, 150)  # every forecast is overturned
        if turn < 40 and rng.random() < 0.4:
            rig.wait(rng.uniform(0, 299 - rig.now_s % 300))
            new = rig.arrive(
                str(turn), rng.uniform(0.05, 4), rng.uniform(1, 25), rng.uniform(3, 22)
            )
            due[new.session_id] = new.departure_s
        assert sum(rig.power_kw.values()) <= rig.site.limit_kw
        next_s = rig.now_s + 300 - rig.now_s % 300
        for name, departure_s in list(due.items()):
            if departure_s <= next_s:
                car = rig[name]
                last_kwh = car.power_kw * (departure_s - rig.now_s) / 3600
                if departure_s > rig.now_s:
                    assert car.delivered_kwh + last_kwh >= car.promised_kwh - 1e-3
                del due[name]
        rig.tick()
    assert not due


def test_on_a_real_clock_a_late_tick_breaks_no_promise():
    rig = Rig(hourly(500, 10))
    rig.grace_s = 30
    rig.arrive("a", 2, 7)
    for slot in range(1, 24):
        rig.wait(rig.start_s + 300 * slot + 20 - rig.now_s)
    assert rig.tick()["a"].delivered_kwh == pytest.approx(7, abs=1e-3)
