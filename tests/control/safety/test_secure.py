import pytest

from app.model.events import CarReading
from app.model.slots import to_datetime
from tests.control.rig import Rig, charger, fuse, hourly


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


def test_a_car_that_may_not_pause_is_throttled_through_an_expensive_hour():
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


def first_day(count):
    """One car is there, prices are high for two hours, and the fuse carries one car at a time."""
    chargers = [charger(str(n), ["L1"]) for n in range(count)]
    rig = Rig(hourly(90, 90, 10), circuits=[fuse(32)], chargers=chargers, caution=0)
    return rig.arrive("0", 8, 14, 7.36)


def test_on_its_first_day_a_site_waits_only_if_cars_in_its_empty_connectors_would_fit():
    assert (first_day(1).power_kw, first_day(8).power_kw) == (
        0,
        pytest.approx(7.36),
    )


def test_while_a_limit_leaves_a_car_short_no_headroom_goes_unused():
    shed = {"circuits": [{"id": "main"}, fuse(16, "shed", parent="main")]}
    chargers = [charger("patient", ["L1"]), charger("short", ["L1"], circuit="shed")]
    rig = Rig(hourly(900, 10), **shed, chargers=chargers, caution=0)
    assert rig.arrive("patient", 9, 7, 7).power_kw == 0
    assert rig.arrive("short", 1, 7, 7).promise_limited_by == "limit"
    assert rig.power_kw["patient"] > 6


def test_promises_leave_headroom_to_taper_only_where_there_are_meters():
    promised_kwh = []
    for is_metered in (False, True):
        rig = Rig(limit_kw=7)
        rig.arrive("a", 4, 14)
        rig.wait(1, *[CarReading("a", rig.now_s + 1, power_kw=7)] * is_metered)
        promised_kwh.append(rig.arrive("b", 4, 14).promised_kwh)
    assert promised_kwh == pytest.approx([14, (14 - 0.4 * 14) / 1.4], abs=0.6)
