"""Meters, wishes, curtailments and the building, beyond what tests/api/test_field.py shows."""

import numpy as np
import pytest

from app.control.step import rewind
from app.model.events import BuildingReading, CarReading, Departure, Observed
from app.model.results import Reason
from app.model.slots import to_datetime
from tests.control.rig import Rig, hourly


def charging(**settings):
    rig = Rig(policy="greedy", **settings)
    rig.arrive("a", 8, 40, 12)
    return rig


def booked_kwh(rig):
    return sum(used.cars_kwh for used in rig.usage)


def test_a_late_reading_replaces_only_the_energy_before_it():
    rig = charging().tick(4)
    rig.tell(CarReading("a", rig.start_s + 600, 1.9))
    assert rig["a"].delivered_kwh == pytest.approx(3.9) == booked_kwh(rig)


def test_repeated_and_out_of_order_readings_change_nothing():
    rig = charging().tick(3)
    newest = CarReading("a", rig.now_s, 2.9)
    rig.tell(newest).tell(newest, CarReading("a", rig.now_s - 300, 1.0), newest)
    assert rig["a"].delivered_kwh == pytest.approx(2.9) == booked_kwh(rig)


def test_a_meter_that_resets_counts_on():
    rig = charging()
    for register_kwh in (1, 2, 0.95, 1.95):
        rig.wait(300, CarReading("a", rig.now_s + 300, register_kwh))
    assert rig["a"].delivered_kwh == pytest.approx(3.95)


def test_of_a_lifetime_counter_only_the_gains_count():
    rig = charging()
    for register_kwh in (5000, 5000.95):
        rig.wait(300, CarReading("a", rig.now_s + 300, register_kwh))
    assert rig["a"].delivered_kwh == pytest.approx(1.95)


@pytest.mark.parametrize(("drawn_kw", "reason"), [(3, Reason.CAR_TAPERING), (0, Reason.CAR_FULL)])
def test_a_car_that_takes_less_gives_up_its_power_and_gets_it_back(drawn_kw, reason):
    rig = charging(limit_kw=16)
    rig.arrive("b", 12, 20, 12)
    rig.wait(60, CarReading("a", rig.now_s + 60, power_kw=drawn_kw))
    assert (rig["a"].reason, rig.power_kw["b"]) == (reason, 12)
    offered_kw = rig.power_kw["a"]
    assert drawn_kw < offered_kw < drawn_kw + 2
    assert rig.wait(60, CarReading("a", rig.now_s + 60, power_kw=offered_kw)).power_kw["a"] == 12


def test_a_slow_car_does_not_cost_another_its_promise():
    rig = Rig(hourly(10, 90), limit_kw=7)
    rig.tell(rig.car("slow", 2, 7, min_power_kw=4), rig.car("b", 2, 7))
    for _ in range(24):
        rig.wait(300, CarReading("slow", rig.now_s + 300, power_kw=min(rig.power_kw["slow"], 0.5)))
    assert rig["b"].delivered_kwh == pytest.approx(7, abs=1e-3)


def test_a_shadows_car_stops_where_the_real_one_was_full():
    live, shadow = charging(), charging().tick(6)
    live.tick(2).wait(300, CarReading("a", live.now_s + 300, 2))
    live.wait(300, CarReading("a", live.now_s + 300, 2))
    (seen,) = live.outcome.shadow_events
    assert (type(seen), seen.full_at_kwh) == (Observed, 2)
    assert shadow.tell(seen).tick(3)["a"].delivered_kwh == pytest.approx(2) == booked_kwh(shadow)


def test_a_lowered_limit_costs_each_car_the_same_minutes_and_each_shows_it():
    rig = Rig(limit_kw=18)
    rig.tell(rig.car("big", 1, 12, 12), rig.car("small", 1, 6, 6))
    rig.set(limit_kw=12)  # 6 kWh no longer fit: 20 minutes of each car's full power
    assert [rig[name].at_risk_kwh for name in ("big", "small")] == pytest.approx([4, 2], abs=1e-3)
    assert rig.run.degraded == ("promise_at_risk",)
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


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
@pytest.mark.parametrize(("export", "power_kw"), [(5, 4), (60, 0)])
def test_surplus_solar_is_priced_at_the_export_rate(policy, export, power_kw):
    tariff = {"export_price_per_mwh": export}
    rig = Rig(hourly(90, 90, 30), policy=policy, tariff=tariff, caution=0)
    rig.tell(BuildingReading(rig.now_s, load_kw=2, solar_kw=6))
    assert rig.arrive("a", 3, 11 if power_kw else 2).power_kw == pytest.approx(power_kw)


def test_the_buildings_usual_day_is_in_the_promise():
    rig = Rig(limit_kw=10)
    for slot in range(288):  # from 08:00; busy from 09:00 to 10:00
        rig.tell(BuildingReading(rig.now_s, load_kw=8 if 12 <= slot < 24 else 0))
        rig.now_s += 300
    rig.tell(BuildingReading(rig.now_s, load_kw=0))
    assert rig.arrive("a", 2, 20, 10).promised_kwh == pytest.approx(12, abs=0.01)


@pytest.mark.parametrize("policy", ["lyapunov", "mpc"])
def test_a_demand_charge_flattens_the_load_but_a_paid_peak_is_free(policy):
    rig = Rig(hourly(10, 20, 20, 20), policy=policy, demand_charge_per_kw=15)
    rig.arrive("a", 4, 8)
    assert rig.trace("a", 48) == pytest.approx(np.full(48, 2), abs=0.02)
    rig.arrive("b", 1, 7)
    assert rig.tick(12).run.peak_kw == pytest.approx(7)
    assert rig.arrive("c", 4, 8).power_kw == pytest.approx(7)


def test_the_peak_starts_anew_on_the_billing_day():
    rig = charging(billing_day=8).tick(12)
    assert (rig.wait(14 * 3600).run.peak_kw, rig.wait(3600).run.peak_kw) == (pytest.approx(12), 0)


def test_after_a_rewind_energy_counts_from_the_new_time():
    rig = charging().tick(12)
    rig.now_s = rig.start_s + 300
    rig.run = rewind(rig.run, rig.now_s)
    assert rig.tick()["a"].delivered_kwh == pytest.approx(13)
    assert rig.setpoints["a"].valid_until_s == rig.now_s + 660


def test_a_car_that_stops_within_a_slot_teaches_no_taper():
    rig = charging()
    for register_kwh in (1, 1.2, 1.2):
        rig.wait(300, CarReading("a", rig.now_s + 300, register_kwh))
    assert rig.tell(Departure("a")).run.drivers.taper.tolist() == [1] + [0] * 20


def test_a_car_that_drew_too_little_does_not_pass_its_loss_on():
    rig = Rig(limit_kw=10)
    rig.tell(rig.car("a", 1, 5), rig.car("b", 1, 5))
    rig.tick(8)
    behind_kwh = rig["a"].delivered_kwh - 0.15  # too little to be seen as taper
    rig.tell(CarReading("a", rig.now_s, behind_kwh))
    assert (rig["a"].at_risk_kwh, rig["b"].at_risk_kwh) == (pytest.approx(0.15, abs=1e-3), 0)
