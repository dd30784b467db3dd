"""Sessions and energy over time."""

import numpy as np
import pytest

from app.model.events import Departure
from app.model.results import Reason
from tests.control.rig import POLICIES, Rig


def test_energy_is_counted_for_the_part_of_the_slot_that_each_setpoint_held():
    rig = Rig(policy="greedy").wait(60)
    rig.arrive("a", 8, 30, 12)
    rig.wait(120).set(limit_kw=6).tick()
    assert rig["a"].delivered_kwh == pytest.approx((12 * 120 + 6 * 120) / 3600)
    assert sum(used.cars_kwh for used in rig.usage) == pytest.approx(0.6)


def test_an_arrival_on_a_busy_charger_ends_the_old_session():
    rig = Rig()
    rig.arrive("old", 4, 10, charger="c")
    rig.arrive("new", 4, 10, charger="c")
    assert (rig["old"].closed_by, list(rig.power_kw)) == ("new_arrival", ["new"])


def test_a_car_past_its_departure_and_still_short_keeps_charging():
    rig = Rig([900])
    rig.arrive("a", 1, 14)
    assert (rig.tick(13)["a"].power_kw, rig["a"].reason) == (7, Reason.OVERDUE)
    assert (rig.tick(11)["a"].closed_by, rig["a"].short_kwh) == ("charged", 0)


def test_an_overdue_car_takes_nothing_from_a_promise():
    rig = Rig(limit_kw=7)
    rig.arrive("overdue", 0.5, 50)
    assert rig.tick(6).arrive("b", 1, 7).promised_kwh == 7
    assert rig.power_kw == {"overdue": 0, "b": 7}


def test_a_session_with_no_departure_posted_closes_by_itself():
    rig = Rig(overstay_hours=1)
    rig.tell(rig.car("charged", 1, 3), rig.car("short", 1, 100))
    assert list(rig.tick(12).power_kw) == ["short"]
    assert rig.tick(12)["short"].closed_by == "overstay"


def test_an_outage_is_counted_at_the_setpoint_until_it_expires_then_at_the_fallback():
    rig = Rig([900] * 30 + [1], limit_kw=6)
    rig.arrive("a", 10, 20)
    assert (rig["a"].power_kw, rig.setpoints["a"].fallback_kw) == (0, 6)
    assert rig.wait(3600)["a"].delivered_kwh == pytest.approx(6 * (60 - 11) / 60)


def test_a_clock_that_jumps_counts_no_energy_twice():
    rig = Rig(policy="greedy")
    rig.arrive("a", 10, 20, 12)
    assert rig.tick(2).wait(-500).wait(500)["a"].delivered_kwh == pytest.approx(2)
    assert rig.wait(10 * 365 * 86_400)["a"].delivered_kwh == pytest.approx(20)


def test_pauses_and_delay_are_recorded():
    rig = Rig([10, 90, 10, 90, 90, 10, 90], policy="mpc", caution=0)
    rig.arrive("a", 1, 3, 12)
    assert (rig.tick(12)["a"].pauses, rig["a"].delay_s) == (2, pytest.approx(900, abs=0.1))


@pytest.mark.slow
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("limit_kw", [None, 18])
def test_events_at_one_instant_give_the_same_setpoints_together_or_apart(policy, limit_kw):
    rng = np.random.default_rng(1)
    prices = rng.normal(40, 25, 200)
    together, apart = (Rig(prices, policy=policy, limit_kw=limit_kw) for _ in range(2))
    for slot in range(60):
        events = [Departure(name) for name in together.power_kw if rng.random() < 0.05]
        events += [
            together.car(f"{slot}.{n}", rng.integers(6, 40) / 12, rng.uniform(1, 12))
            for n in range(rng.poisson(0.4))
        ]
        together.tell(*events)
        for some in [(), *((event,) for event in events)]:
            apart.tell(*some)
        assert apart.power_kw == pytest.approx(together.power_kw, abs=1e-4)
        together.now_s = apart.now_s = apart.now_s + 300


def test_a_car_with_no_time_to_spare_says_so_and_so_does_one_that_left_short():
    rig = Rig()
    assert rig.arrive("a", 1, 10.5, 11).reason == Reason.DEADLINE
    assert rig.tell(Departure("a"))["a"].reason == Reason.LEFT_SHORT
