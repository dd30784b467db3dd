"""What a car lends goes by its meter."""

import pytest

from app.control.requests import after_last_visit
from app.model.charging.car_states import CarState, LendingStop
from app.model.charging.requests import ArrivalRequest
from app.model.events import BuildingReading, CarReading, Departure, Edit, LendingRange, Poll
from tests.control.rig import MONDAY_S, Rig


def lender(**more):
    """A car that is asked for 12 kW, which is 1 kWh a slot."""
    rig = Rig([900] * 6 + [20], meter_timeout_s=3600).tell(BuildingReading(MONDAY_S, load_kw=50))
    rig.arrive("a", 8, 10, 12, **({"max_discharge_kw": 12, "lend_kwh": 10} | more))
    return rig


def read(rig, seconds=300, **shown):
    return rig.wait(seconds, CarReading("a", rig.now_s + seconds, **shown))["a"]


def booked_kwh(rig):
    return sum(used.lent_kwh for used in rig.usage)


def test_the_export_counter_corrects_the_loan_the_refill_and_the_books():
    rig = lender()
    assert (rig["a"].power_kw, rig["a"].state) == (-12, CarState.NOT_KNOWN)
    car = read(rig, energy_kwh=0, lent_kwh=0.6, power_kw=-7.2)
    assert (car.state, car.measured_kw, car.delivered_kwh) == (CarState.LENDING, -7.2, 0)
    assert car.lent_kwh == pytest.approx(0.6) == booked_kwh(rig)
    assert sum(loan.energy_kwh.sum() for loan in rig.outcome.loans) == pytest.approx(0.6)
    assert car.refill_kwh == pytest.approx(0.6 * rig.site.refill_per_kwh_lent)
    assert rig.tick()["a"].lent_kwh == pytest.approx(1.2)  # at the power that it showed
    assert read(rig, 0, lent_kwh=5000).lent_kwh == pytest.approx(1.2)
    assert rig.checkpoint.doubted[-1].field == "lent_kwh"
    car = rig.tick(93)["a"]
    assert car.delivered_kwh == pytest.approx(10 + car.refill_kwh) and not car.lending_stop


@pytest.mark.parametrize("shown", [{"lent_kwh": 0}, {"power_kw": 0, "status": "SuspendedEV"}])
def test_a_car_that_does_not_lend_is_owed_nothing_and_still_charges(shown):
    rig = lender()
    car = read(rig, soc_percent=96, **shown)
    assert (car.lent_kwh, car.refill_kwh, booked_kwh(rig)) == pytest.approx((0, 0, 0))
    assert (car.state, car.lending_stop, car.power_kw) == (CarState.WAITING, LendingStop.REFUSED, 0)
    assert rig.tell(Edit("a", max_discharge_kw=12))["a"].power_kw == -12
    rig.tell(Edit("a", lend_kwh=0)).tick(94)
    assert (rig["a"].delivered_kwh, rig["a"].lent_kwh) == pytest.approx((10, 0))


@pytest.mark.parametrize("shown", [{"lent_kwh": 1.8}, {"power_kw": -21.6}])
def test_a_car_that_lends_too_much_is_stopped_and_gets_it_all_back(shown):
    rig = lender()
    car = read(rig, **shown)
    assert (car.lending_stop, car.power_kw) == (LendingStop.EXCEEDED, 0)
    assert car.lent_kwh == pytest.approx(1.8)
    car = read(rig, **{name: 2 * own if own > 0 else own for name, own in shown.items()})
    assert car.lent_kwh == pytest.approx(3.6)  # it has gone on
    assert rig.tick(94)["a"].delivered_kwh == pytest.approx(10 + car.refill_kwh)


def test_a_charger_that_is_out_of_touch_lends_until_its_setpoint_expires():
    rig = lender()
    point = rig.setpoints["a"]
    rig.polls = {"a": Poll(point.power_kw, 0, point.valid_until_s)}
    assert rig.tick(4)["a"].lent_kwh == pytest.approx(
        12 * (point.valid_until_s - rig.start_s) / 3600
    )


def test_a_car_lends_only_within_its_own_range():
    assert lender(lending_range=LendingRange(highest_kwh=-1))["a"].power_kw == 0
    assert lender(lending_range=LendingRange(min_kw=13))["a"].power_kw == 0
    assert lender(lending_range=LendingRange(lowest_kwh=-3)).tick(11)[
        "a"
    ].refill_kwh == pytest.approx(3, abs=0.01)


def test_a_replug_keeps_the_refill_and_what_is_left_of_the_opt_in():
    rig = lender().tick(3).tell(Departure("a"))
    request, _ = after_last_visit(ArrivalRequest(charger_id="b"), rig["a"], rig.now_s + 60)
    down_kwh = 3 * rig.site.refill_per_kwh_lent
    assert (request.energy_kwh, request.lend_kwh) == pytest.approx((10 + down_kwh, 10 - down_kwh))
