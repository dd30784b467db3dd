"""Cars whose drivers said nothing, or only some of it."""

import numpy as np
import pytest

from app.model.charging.past_sessions import Visit
from app.model.events import MAX_STAY_S, CarReading, Departure, Edit
from app.model.results import Reason
from tests.control.rig import MONDAY_S, POLICIES, Rig, charger, fuse, hourly

DEAR_THEN_CHEAP = hourly(120, 120, 120, 120, 40, 40, 40, 40, 120)


def knowing(**settings):
    """A site where one driver stays nine hours for 10 kWh, and another one hour."""
    rig = Rig(DEAR_THEN_CHEAP, **settings)
    for week in range(1, 31):
        for driver, stay_h in (("long", 9), ("brief", 1)):
            arrival_s = MONDAY_S - week * 7 * 86_400
            rig.memory.add(Visit(driver, driver, arrival_s, stay_h, 10, True, None, None))
    return rig


def drive(rig, needs_kwh, slots):
    """Cars that take their offers until they are full, and whose meters say so."""
    had_kwh = {name: rig[name].delivered_kwh for name in needs_kwh}
    for _ in range(slots):
        for name, need_kwh in needs_kwh.items():
            had_kwh[name] = min(had_kwh[name] + rig.power_kw[name] / 12, need_kwh)
        rig.wait(300, *(CarReading(name, rig.now_s + 300, kwh) for name, kwh in had_kwh.items()))
    return had_kwh


@pytest.mark.parametrize("policy", POLICIES)
def test_a_site_that_knows_nobody_charges_immediately_and_promises_nothing(policy):
    car = Rig(DEAR_THEN_CHEAP, policy=policy, demand_charge_per_kw=10).plug("a", max_power_kw=7)
    assert (car.power_kw, car.promised_kwh, car.reason) == (7, 0, Reason.NOT_KNOWN)
    assert car.estimated == ("departure", "energy_kwh")


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
def test_a_driver_known_to_stay_waits_and_one_known_to_leave_does_not(policy):
    rig = knowing(policy=policy)
    for name in ("long", "brief"):
        rig.plug(name, driver_id=name, max_power_kw=7)
    assert rig.power_kw == {"long": 0, "brief": 7}
    assert rig["long"].departure_s == pytest.approx(rig.now_s + 9 * 3600, abs=1800)
    assert drive(rig, {"long": 10, "brief": 10}, 48)["long"] < 1
    assert drive(rig, {"long": 10, "brief": 10}, 30)["long"] == 10


def test_more_caution_charges_sooner():
    waits = [knowing(caution=c).plug("a", driver_id="long", max_power_kw=7) for c in (1, 30)]
    assert [car.power_kw for car in waits] == [0, 7]


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
def test_a_low_peak_is_not_bought_with_the_charge_of_a_driver_who_often_leaves_soon(policy):
    rig = Rig((100,), policy=policy, demand_charge_per_kw=10)
    for week in range(1, 31):
        arrival_s, stay_h = MONDAY_S - week * 7 * 86_400, (3, 9)[week % 2]
        rig.memory.add(Visit("d", "a", arrival_s, stay_h, 10, True, None, None))
    assert rig.plug("a", driver_id="d", max_power_kw=7).power_kw < 7
    assert drive(rig, {"a": 10}, 36)["a"] > 8


def test_below_a_peak_that_is_paid_a_driver_known_to_stay_still_waits():
    rig = knowing(demand_charge_per_kw=10)
    rig.arrive("rushed", 1, 22, kw=22)
    rig.tick(12)
    assert rig.plug("a", driver_id="long", max_power_kw=7).power_kw == 0


@pytest.mark.parametrize("policy", POLICIES)
def test_an_estimate_is_no_cap_and_the_session_lasts_until_the_car_leaves(policy):
    rig = knowing(policy=policy)
    rig.plug("a", driver_id="brief", max_power_kw=22)
    assert drive(rig, {"a": 90}, 130) == {"a": 90}
    assert rig.wait(5 * 86_400)["a"].closed_s is None
    car = rig.tell(Departure("a"))["a"]
    assert (car.energy_kwh, car.short_kwh, car.reason) == (pytest.approx(90), 0, Reason.CAR_FULL)


def test_a_session_that_nobody_ends_closes_at_the_limit_on_stays():
    rig = Rig()
    rig.plug("a")
    drive(rig, {"a": 1}, 3)
    assert rig.wait(MAX_STAY_S - 1200)["a"].closed_s is None
    assert rig.tick()["a"].closed_s == MONDAY_S + MAX_STAY_S


def test_a_stated_energy_alone_is_a_cap_but_no_promise():
    rig = Rig()
    assert rig.plug("a", energy_kwh=5, max_power_kw=12).promised_kwh == 0
    assert rig.tick(12)["a"].delivered_kwh == pytest.approx(5)


def test_stating_both_later_earns_a_promise():
    rig = Rig(DEAR_THEN_CHEAP)
    rig.plug("a", max_power_kw=7)
    car = rig.tell(Edit("a", rig.now_s + 8 * 3600, 14))["a"]
    assert (car.promised_kwh, car.power_kw, car.estimated) == (14, 0, ())


def test_a_car_of_unknown_power_is_tried_before_it_waits():
    rig = Rig(DEAR_THEN_CHEAP, circuits=[fuse(32)], chargers=[charger("a", amps=16)])
    assert rig.plug("a", 8, energy_kwh=10).power_kw == pytest.approx(11.04)
    assert rig.wait(60, CarReading("a", rig.now_s + 60, power_kw=11))["a"].power_kw == 0


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("make", [Rig, knowing])
def test_cars_of_unknown_need_share_scarce_headroom_evenly(policy, make):
    rig = make(policy=policy, limit_kw=9)
    for name in "abc":
        rig.plug(name, driver_id="brief", max_power_kw=7)
    assert rig.power_kw == pytest.approx(dict.fromkeys("abc", 3))


def test_where_not_all_can_have_their_minimum_they_take_turns():
    rig = Rig(circuits=[fuse(13)], chargers=[charger(name) for name in "abcd"])
    for name in "abcd":
        rig.plug(name)
    had_kwh = list(drive(rig, dict.fromkeys("abcd", 99), 72).values())
    assert np.ptp(had_kwh) < 4 and sum(had_kwh) > 53
    assert max(rig[name].pauses for name in "abcd") <= 3


def test_cars_of_unknown_need_never_break_a_promise():
    rig = Rig(limit_kw=7)
    rig.arrive("promised", 2, 10)
    rig.plug("other", priority=5)
    assert rig.tick(24)["promised"].delivered_kwh == pytest.approx(10)
    assert rig["other"].delivered_kwh == pytest.approx(4, abs=0.01)


def test_a_depots_defaults_are_promised_and_are_no_cap():
    settings = {"default_departure": "17:00", "default_energy_kwh": 20, "timezone": "Europe/Oslo"}
    rig = Rig(DEAR_THEN_CHEAP, **settings)
    van = rig.plug("a", max_power_kw=11)
    assert (van.departure_s, van.promised_kwh, van.power_kw) == (MONDAY_S + 8 * 3600, 20, 0)
    assert drive(rig, {"a": 30}, 100) == {"a": 30}
    assert rig["a"].closed_s is None


@pytest.mark.parametrize(("limit_kw", "power_kw"), [(20, 7), (7, 0)])
def test_a_full_car_may_warm_its_cabin_when_there_is_headroom(limit_kw, power_kw):
    rig = Rig(hourly(10, 10, 900, 10), limit_kw=limit_kw)
    rig.plug("a", 9, energy_kwh=6, max_power_kw=7, charge_now=True)
    drive(rig, {"a": 5}, 25)
    rig.tell(Edit("a", energy_kwh=30))
    rig.tell(Edit("a", charge_now=False), rig.car("b", 1, 7))
    car = rig.wait(60, CarReading("a", rig.now_s + 60, power_kw=1.4))["a"]
    assert car.power_kw == power_kw
    assert not power_kw or car.reason == Reason.WARMING


def test_a_car_that_waits_for_headroom_with_no_promise_is_given_no_times():
    rig = Rig(limit_kw=5)
    first, second = (rig.plug(name, max_power_kw=11, min_power_kw=4) for name in "ab")
    assert (second.power_kw, second.planned_start_s, second.planned_end_s) == (0, None, None)
    assert first.planned_end_s == pytest.approx(rig.now_s + 3600 * first.energy_kwh / 5)


def test_a_guess_that_no_visit_backs_is_marked_as_unknown():
    rig = Rig()
    assert rig.plug("a").unknown == ("departure", "energy_kwh")
    assert rig.plug("b", 3).unknown == ("energy_kwh",)
    for day in range(1, 11):
        rig.memory.add(Visit("c", None, rig.now_s - day * 86_400, 8, 10, True, None, None))
    assert rig.plug("c").unknown == ()
