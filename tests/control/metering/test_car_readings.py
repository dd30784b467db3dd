import pytest

from app.model.events import CarReading, Departure, Observed
from app.model.results import Reason
from tests.control.rig import booked_kwh, charging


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
    rig.wait(60, CarReading("a", rig.now_s + 60, power_kw=drawn_kw, soc_percent=96))
    assert (rig["a"].reason, rig.power_kw["b"]) == (reason, 12)
    offered_kw = rig.power_kw["a"]
    assert drawn_kw < offered_kw < drawn_kw + 2
    assert rig.wait(60, CarReading("a", rig.now_s + 60, power_kw=offered_kw)).power_kw["a"] == 12


def test_a_shadows_car_stops_where_the_real_one_was_full():
    live, shadow = charging(), charging().tick(6)
    live.tick(2).wait(300, CarReading("a", live.now_s + 300, 2))
    live.wait(300, CarReading("a", live.now_s + 300, 2))
    (seen,) = live.outcome.shadow_events
    had_kwh = shadow["a"].delivered_kwh
    assert shadow.tell(seen).tick(3)["a"].delivered_kwh == had_kwh > 2, "it may only have paused"
    seen, _ = live.tell(Departure("a")).outcome.shadow_events
    assert (type(seen), seen.full_at_kwh) == (Observed, 2)
    assert shadow.tell(seen)["a"].delivered_kwh == pytest.approx(2) == booked_kwh(shadow)


def test_a_car_that_stops_within_a_slot_is_not_learned_as_a_taper():
    rig = charging()
    for register_kwh in (1, 1.2, 1.2):
        rig.wait(300, CarReading("a", rig.now_s + 300, register_kwh))
    assert rig.tell(Departure("a")).checkpoint.taper.counts.tolist() == [1] + [0] * 20
