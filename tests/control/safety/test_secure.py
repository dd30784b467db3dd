import pytest

from app.model.events import CarReading
from app.model.slots import to_datetime
from tests.control.rig import Rig, hourly


def test_a_slow_car_does_not_cost_another_its_promise():
    rig = Rig(hourly(10, 90), limit_kw=7)
    rig.tell(rig.car("slow", 2, 7, min_power_kw=4), rig.car("b", 2, 7))
    for _ in range(24):
        rig.wait(300, CarReading("slow", rig.now_s + 300, power_kw=min(rig.power_kw["slow"], 0.5)))
    assert rig["b"].delivered_kwh == pytest.approx(7, abs=1e-3)


def test_a_lowered_limit_costs_each_car_the_same_minutes_and_each_shows_it():
    rig = Rig(limit_kw=18)
    rig.tell(rig.car("big", 1, 12, 12), rig.car("small", 1, 6, 6))
    rig.set(limit_kw=12)  # 6 kWh no longer fit: 20 minutes of each car's full power
    assert [rig[name].at_risk_kwh for name in ("big", "small")] == pytest.approx([4, 2], abs=1e-3)
    assert rig.checkpoint.degraded == ("promise_at_risk",)
    assert rig.set(limit_kw=18)["big"].at_risk_kwh == 0


def test_a_coming_curtailment_is_in_the_promise_and_the_plan():
    rig = Rig(hourly(90, 10))
    span = {"start": to_datetime(rig.now_s + 3600), "end": to_datetime(rig.now_s + 7200)}
    rig.configure(curtailments=[span | {"limit_kw": 2}])
    assert rig.arrive("a", 2, 14).promised_kwh == 9
    assert rig.trace("a", 24) == pytest.approx(hourly(7, 2), abs=1e-3)


def test_charge_now_ignores_the_price_but_not_another_promise():
    rig = Rig(hourly(90, 10, 10), limit_kw=10)
    rig.tell(rig.car("tight", 1, 7), rig.car("hurried", 3, 7, charge_now=True))
    assert rig.power_kw == {"tight": 7, "hurried": 3}


def test_a_car_that_may_not_pause_is_throttled_through_a_dear_hour():
    rig = Rig(hourly(10, 500, 20, 20, 20))
    rig.arrive("a", 5, 14, min_power_kw=2, never_pause=True)
    assert rig.trace("a", 24) == pytest.approx(hourly(7, 2))


def test_a_car_that_drew_too_little_does_not_pass_its_loss_on():
    rig = Rig(limit_kw=10)
    rig.tell(rig.car("a", 1, 5), rig.car("b", 1, 5))
    rig.tick(8)
    behind_kwh = rig["a"].delivered_kwh - 0.15  # too little to be seen as taper
    rig.tell(CarReading("a", rig.now_s, behind_kwh))
    assert (rig["a"].at_risk_kwh, rig["b"].at_risk_kwh) == (pytest.approx(0.15, abs=1e-3), 0)
