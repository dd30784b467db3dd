"""Priorities, and energy that goes immediately."""

import numpy as np
import pytest

from app.control import readout
from app.model.events import BuildingReading, Edit
from app.model.results import Reason
from tests.control.rig import POLICIES, Rig, charger, fuse, hourly


@pytest.mark.parametrize("policy", POLICIES)
def test_a_higher_priority_takes_headroom_from_a_lower_promise(policy):
    rig = Rig(policy=policy, limit_kw=11)
    rig.arrive("low", 2, 22, 11)
    assert rig.arrive("high", 1, 8, 11, priority=1).promised_kwh == 8
    assert (rig["low"].at_risk_kwh, rig["high"].at_risk_kwh) == pytest.approx((8, 0))
    assert rig.tick(12)["high"].delivered_kwh == pytest.approx(8)
    assert rig.tick(12)["low"].delivered_kwh == pytest.approx(14)


def test_a_lower_priority_takes_nothing_until_it_is_raised():
    rig = Rig(limit_kw=11)
    rig.arrive("a", 1, 11, 11)
    assert rig.arrive("b", 1, 11, 11, priority=-1).promised_kwh == 0
    assert rig.tell(Edit("b", priority=2))["b"].promised_kwh == 11


def test_a_promise_that_was_pushed_aside_is_kept_if_the_headroom_comes_back():
    rig = Rig(limit_kw=11)
    rig.arrive("low", 1, 11, 11)
    rig.arrive("high", 1, 11, 11, priority=1)
    assert rig.tell(Edit("high", energy_kwh=0)).tick(12)["low"].delivered_kwh == pytest.approx(11)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_no_promise_suffers_from_a_lower_priority_and_the_fuse_holds(seed):
    rng, names = np.random.default_rng(seed), "abcdefgh"
    steps = {"min_current_a": 6 * (seed % 2), "step_a": seed % 2}
    wiring = {
        "circuits": [fuse(25)],
        "chargers": [charger(name, amps=16, **steps) for name in names],
    }
    rig = Rig(rng.normal(60, 40, 60), policy=POLICIES[seed % 5], **wiring)
    promised = {}
    for slot in range(60):
        if slot < 16 and slot % 2 == 0:
            priority = int(rng.integers(3))
            car = rig.arrive(names[slot // 2], rng.integers(6, 36) / 12, 12, 11, priority=priority)
            promised = {n: p for n, p in promised.items() if rig[n].priority >= priority}
            above = [s for s in readout.sessions(rig.checkpoint) if s.priority > priority]
            if not any(session.at_risk_kwh for session in above):  # those may yet claim headroom
                promised[car.session_id] = car.promised_kwh
        for name, promised_kwh in promised.items():
            if rig[name].departure_s == rig.now_s:
                assert rig[name].delivered_kwh >= promised_kwh - 0.01
        assert sum(rig.amps.values()) <= 25.001
        rig.tick()


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
@pytest.mark.parametrize("limit_kw", [None, 12])
def test_the_first_energy_goes_immediately_and_the_plan_shows_it(policy, limit_kw):
    rig = Rig(hourly(300, 300, 50, 60), policy=policy, limit_kw=limit_kw, caution=0)
    car = rig.arrive("a", 5, 18, 12, first_kwh=6)
    assert (car.reason, car.planned_end_s) == (Reason.FIRST_KWH, rig.now_s + 3 * 3600)
    planned = readout.planned_kw(rig.checkpoint)[:36]
    assert planned == pytest.approx([12] * 6 + [0] * 18 + [12] * 12)
    assert rig.trace("a", 36) == pytest.approx(planned)


def test_the_plan_of_cars_that_charge_now_stays_under_the_limit():
    rig = Rig(hourly(300, 300, 50), limit_kw=12)
    for name in "ab":
        rig.arrive(name, 8, 6, 12, charge_now=True)
    assert readout.planned_kw(rig.checkpoint) == pytest.approx([12] * 12)


def test_a_car_that_waits_for_its_first_kwh_may_start_when_the_building_frees_headroom():
    rig = Rig(hourly(*[900] * 29, 10), limit_kw=20, caution=0)
    for _ in range(24):
        rig.wait(3600, BuildingReading(rig.now_s + 3600, None, 5))
    rig.wait(60, BuildingReading(rig.now_s + 60, None, 20))
    assert rig.arrive("a", 20, 8, 12, first_kwh=6).power_kw == 0
    assert rig.checkpoint.bounds.ceiling_kw.tolist() == [12]
