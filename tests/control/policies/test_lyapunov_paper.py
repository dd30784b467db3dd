"""Algorithm 1, and each place where it cannot be coded as printed."""

import numpy as np
import pytest

from app.control.policies.lyapunov_paper import demand_so_far_kwh
from app.model.events import Booking, Departure
from tests.control.rig import Rig


def paper(prices, **settings):
    return Rig(prices, policy="lyapunov-paper", **settings)


def test_demand_is_full_power_then_the_remainder_and_sums_to_the_request():
    # 2.5 kWh at 12 kW is h = 30 kW-slots: 12, 12 and 6.
    so_far = demand_so_far_kwh(np.array(2.5), np.array(12.0), 300.0 * np.arange(6))
    assert np.diff(so_far) * 12 == pytest.approx([12, 12, 6, 0, 0])


def test_one_slot_window_is_standard_lyapunov_optimisation():
    # V·π = 30 and α/R = 24/24. q: 0, 12, 24, 36; z: 0, 0, 1, 2; it charges once q + z > 30.
    rig = paper([30], window_slots=1, penalty_v=1, alpha=24)
    rig.arrive("a", 2, 4, 12)
    seen = []
    for _ in range(6):
        seen.append((rig.queues["2h"].q, rig.queues["2h"].z, rig["a"].power_kw))
        rig.tick()
    assert seen == [(0, 0, 0), (12, 0, 0), (24, 1, 0), (36, 2, 12), (36, 0, 12), (24, 0, 0)]


@pytest.mark.parametrize("window", [1, 3, 5])
def test_queues_follow_the_papers_updates_run_backwards(window):
    rng = np.random.default_rng(window)
    rig = paper(rng.uniform(10, 90, 80), window_slots=window, penalty_v=2, alpha=960)
    rig.tell(rig.car("a", 8, 30, 6), rig.car("b", 8, 40, 9))
    a = [6 * (t < 60) + 9 * (t < 53) + 3 * (t == 53) for t in range(40)]
    q, z, x = [], [], []
    for t in range(40):
        past = slice(max(t - window, 0), t)
        q_then, z_then = (q[t - window], z[t - window]) if t >= window else (0, 0)
        q.append(max(q_then + sum(a[past]) - sum(x[past]), 0))
        z.append(max(z_then - sum(x[past]) + 960 / 96 * (q_then > 0), 0))
        assert (rig.queues["8h"].q, rig.queues["8h"].z) == pytest.approx((q[t], z[t]), abs=1e-3)
        x.append(sum(rig.power_kw.values()))
        rig.tick()
    assert max(z) > 0 < max(x)


def test_power_is_the_average_of_the_plans_that_exist():
    # The threshold q/V is 0, 12, 24 and 36 against a price of 10: every plan but the first says 12.
    rig = paper([10], window_slots=3, penalty_v=1, alpha=1e-6)
    rig.arrive("a", 5, 20, 12)
    assert rig.trace("a", 4) == pytest.approx([0, 12 / 2, 24 / 3, 12])


def test_a_revision_adds_no_plan_and_steps_no_queue():
    quiet, busy = (paper([10], window_slots=3, penalty_v=1) for _ in range(2))
    for rig in (quiet, busy):
        rig.arrive("a", 5, 20, 12)
    for _ in range(5):
        quiet.tick()
        busy.wait(70).wait(100).tick()
        assert busy.power_kw == pytest.approx(quiet.power_kw)
        assert busy.queues["5h"].q == pytest.approx(quiet.queues["5h"].q)


def test_a_group_serves_first_in_first():
    rig = paper([10], window_slots=2, penalty_v=1)
    rig.tell(rig.car("first", 5, 20, 12), rig.car("second", 5, 20, 12))
    assert rig.tick().power_kw == {"first": 12, "second": 0}


def test_a_car_is_never_given_more_than_it_can_take():
    rig = paper([-5])
    rig.arrive("a", 3, 1.5, 12)
    assert rig.trace("a", 3) == pytest.approx([12, 6, 0])


def test_a_car_that_leaves_takes_its_demand_out_of_the_queue():
    rig = paper([1000])
    rig.tell(rig.car("a", 5, 20, 12), rig.car("b", 5, 20, 6))
    assert rig.tick(2).queues["5h"].q == 36
    assert rig.tell(Departure("a")).queues["5h"].q == 12


def test_each_group_can_have_its_own_v():
    rig = paper([10], window_slots=1, penalty_v=100, group_penalty_v={"4h": 1})
    rig.tell(rig.car("eager", 4, 10, 12), rig.car("patient", 6, 10, 12))
    assert rig.tick().power_kw == {"eager": 12, "patient": 0}


def test_a_booked_car_is_planned_for_before_it_comes():
    def first_power_kw(booked):
        rig = paper([-5], window_slots=4)
        rig.arrive("a", 5, 50, 12)
        if booked:
            rig.bookings = (Booking(rig.now_s + 1500, rig.now_s + 1500 + 5 * 3600, 20, 12),)
        rig.tick(5)
        return rig.arrive("b", 5, 20, 12).power_kw

    assert (first_power_kw(False), first_power_kw(True)) == (3, 12)
