import highspy
import numpy as np
import pytest

from app.model.events import Booking
from app.model.results import Reason
from tests.control.rig import POLICIES, Rig, hourly


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
@pytest.mark.parametrize("shift", [0, -20, -500])
def test_charges_in_the_cheapest_hour_at_any_level_of_prices(policy, shift):
    rig = Rig(hourly(90, 20, 80, 70) + shift, policy=policy)
    session = rig.arrive("a", 4, 7)
    assert session.reason == Reason.WAITING_FOR_PRICE
    assert session.planned_start_s == rig.now_s + 3600
    assert rig.trace("a", 48) == pytest.approx(hourly(0, 7, 0, 0), abs=1e-3)


@pytest.mark.parametrize("policy", ["lyapunov", "mpc", "greedy"])
@pytest.mark.parametrize("price", [-10, 0, 50])
def test_flat_prices_mean_charging_early(policy, price):
    rig = Rig([price], policy=policy)
    rig.arrive("a", 6, 7)
    assert rig.trace("a", 24) == pytest.approx(hourly(7, 0), abs=1e-3)


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
def test_two_cars_that_want_the_same_cheap_hour_are_planned_together(policy):
    rig = Rig(hourly(90, 40, 10, 95), policy=policy, limit_kw=7)
    rig.tell(rig.car("a", 4, 7), rig.car("b", 3, 7))
    rig.tick(48)
    by_hour = np.bincount(
        [(u.slot - int(rig.start_s // 300)) // 12 for u in rig.usage],
        [u.cars_kwh for u in rig.usage],
        4,
    )
    assert by_hour == pytest.approx([0, 7, 7, 0], abs=0.01)


def test_greedy_serves_least_laxity_first():
    rig = Rig(policy="greedy", limit_kw=10)
    rig.tell(rig.car("relaxed", 8, 7), rig.car("urgent", 2, 7))
    assert rig.power_kw == {"relaxed": 3, "urgent": 7}


def test_lyapunov_tunes_v_so_that_the_threshold_is_queue_over_v():
    rig = Rig(hourly(90, 20, 40, 70), caution=0)
    rig.arrive("a", 4, 10)
    (queue,) = rig.queues.values()
    assert queue.q == pytest.approx(120)
    assert queue.threshold_per_mwh == pytest.approx(40, abs=2)
    assert queue.v == pytest.approx((queue.q + queue.z) / queue.threshold_per_mwh)


def test_the_papers_mpc_sleeps_until_the_departure_enters_its_window():
    rig = Rig(policy="mpc-paper")
    rig.keep_promises = False
    rig.arrive("a", 4, 14)
    assert sum(rig.trace("a", 37)) == 0
    assert rig.tick(11)["a"].delivered_kwh == pytest.approx(7 * 11 / 12)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_stay_longer_than_the_price_horizon_is_served(policy):
    rig = Rig(policy=policy, limit_kw=5)
    assert rig.arrive("a", 24 * 13, 60).promised_kwh == 60
    assert rig.tick(2).checkpoint.degraded == ()


@pytest.mark.parametrize("policy", [name for name in POLICIES if name != "greedy"])
@pytest.mark.parametrize("fault", ["solve_timeout", "solve_failed"])
def test_cars_charge_within_the_limit_when_the_solver_does_not_answer(policy, fault, monkeypatch):
    rig = Rig(policy=policy, limit_kw=10, solve_time_limit_s=0 if fault == "solve_timeout" else 10)
    monkeypatch.setattr(highspy.Highs, "run", lambda self: None)
    rig.tell(rig.car("a", 2, 10), rig.car("b", 2, 9))
    assert rig.checkpoint.degraded == (fault,)
    for _ in range(24):
        assert sum(rig.power_kw.values()) <= 10
        rig.tick()
    assert (rig["a"].short_kwh, rig["b"].short_kwh) == (0, 0)


def test_the_policy_can_change_in_mid_charge():
    rig = Rig(hourly(90, 20, 80), limit_kw=10)
    rig.tell(rig.car("a", 3, 12), rig.car("b", 3, 12))
    for policy in [*POLICIES, "lyapunov"]:
        rig.wait(100).set(policy=policy).tick(6)
    assert [rig[name].delivered_kwh for name in "ab"] == pytest.approx([12, 12], abs=1e-3)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("limit_kw", [None, 10])
@pytest.mark.parametrize("hours", [0.2, 5])
def test_a_booking_at_an_empty_site_decides_nothing(policy, limit_kw, hours):
    rig = Rig(policy=policy, limit_kw=limit_kw)
    rig.bookings = (Booking(rig.now_s + hours * 3600, rig.now_s + 8 * 3600, 10, 7),)
    assert (rig.tell().tick().power_kw, rig.checkpoint.degraded) == ({}, ())


@pytest.mark.parametrize(
    ("hours", "known_slots", "power_kw"), [(1.25, 1, 7), (1.25, 15, 0), (6, 1, 0)]
)
def test_a_car_with_little_slack_does_not_wait_for_a_small_gain_that_is_unsure(
    hours, known_slots, power_kw
):
    rig = Rig([53, 50])
    rig.doubt = {"spread_per_mwh": 20, "known_slots": known_slots}
    assert rig.arrive("a", hours, 7).power_kw == power_kw
