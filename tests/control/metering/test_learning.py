"""Cars that take less than they are offered, and chargers that give more."""

import pytest
from pytest import approx

from app.model.events import CarReading
from app.model.results import Reason
from tests.control.rig import Rig, charger, fuse, hourly

RESPONSES = {
    "one phase of three": (charger("a"), 7.4, 14, lambda amps: 0.23 * amps),
    "two phases of three": (charger("a", amps=16), 7.4, 16, lambda amps: 0.46 * amps),
    "a low voltage": (charger("a", ["L1"]), 7.36, 15, lambda amps: 0.2 * amps),
    "under its pilot": (charger("a", amps=16), 11.04, 22, lambda amps: 0.66 * max(amps - 1.5, 0)),
    "both, and a ceiling": (charger("a"), 11, 8, lambda amps: 0.22 * min(max(amps - 1, 0), 16)),
}


def charge(rig, slots, response, *, reads=("energy_kwh", "power_kw")):
    """The car `a` draws `response(amps)` kW. Returns its true energy."""
    energy_kwh = 0
    for _ in range(slots):
        point = rig.setpoints.get("a")
        power_kw = response(point.current_a) if point else 0
        energy_kwh += power_kw / 12
        shown = {"energy_kwh": energy_kwh, "power_kw": power_kw}
        rig.tick().tell(CarReading("a", rig.now_s - 1, **{name: shown[name] for name in reads}))
    return energy_kwh


@pytest.mark.slow
@pytest.mark.parametrize("reads", [("energy_kwh", "power_kw"), ("energy_kwh",), ("power_kw",)])
@pytest.mark.parametrize("others", ["none", "hungry", "cheap later"])
@pytest.mark.parametrize("kind", RESPONSES)
def test_a_car_that_follows_at_a_distance_is_not_ratcheted_down(kind, others, reads):
    wiring, max_kw, energy_kwh, response = RESPONSES[kind]
    prices = hourly(90, 80, 10) if others == "cheap later" else [50]
    rig = Rig(prices, circuits=[fuse(40)], chargers=[wiring, charger("b")], caution=0)
    rig.arrive("a", 3, energy_kwh, max_kw)
    if others == "hungry":
        rig.arrive("b", 24, 300, 22, charge_now=False)
    assert charge(rig, 36, response, reads=reads) == approx(energy_kwh, abs=0.45)


def test_amps_show_which_phase_a_car_loads_and_free_the_others():
    chargers = [charger("a", ["L2", "L3", "L1"]), charger("b", ["L1"]), charger("c", ["L2"])]
    rig = Rig(policy="greedy", circuits=[fuse(32)], chargers=chargers)
    rig.arrive("a", 2, 14, 22.08, charge_now=True)
    rig.tell(rig.car("b", 9, 9, 7.36), rig.car("c", 9, 9, 7.36))
    assert rig.amps == {"a": 32, "b": 0, "c": 0}
    rig.wait(60, CarReading("a", rig.now_s + 60, current_a=(31.8, 0.2, 0)))
    assert rig.amps == {"a": 32, "b": 32, "c": 0}
    rig.wait(60, CarReading("a", rig.now_s + 60, current_a=(31.8, 31.8, 31.8)))
    assert rig.amps["a"] + max(rig.amps["b"], rig.amps["c"]) <= 32


def test_power_alone_never_frees_a_phase():
    rig = Rig(policy="greedy", circuits=[fuse(32)], chargers=[charger("a"), charger("b", ["L3"])])
    rig.arrive("a", 3, 20, 7.4)
    rig.arrive("b", 24, 50, 7.36)
    charge(rig, 6, lambda amps: 0.23 * amps)
    assert rig.amps == {"a": 32, "b": 0}


@pytest.mark.parametrize("reading", [{"power_kw": 11}, {"energy_kwh": 11 / 12}])
def test_a_charger_that_disobeys_is_counted_at_what_it_draws_until_it_stops(reading):
    rig = Rig(hourly(300, 300, 50, 50, 50, 50, 50, 50), limit_kw=15, caution=0)
    rig.tell(rig.car("a", 8, 30, 11), rig.car("b", 8, 30, 11, charge_now=True))
    rig.tick().tell(CarReading("a", rig.now_s, **reading))
    assert (rig.power_kw, rig["a"].reason) == (approx({"a": 0, "b": 4}), Reason.CHARGER_DISOBEYS)
    assert "disobedient_charger" in rig.checkpoint.degraded
    assert rig.setpoints["b"].fallback_kw <= 4
    assert rig.tick()["a"].delivered_kwh == approx(22 / 12)
    rig.tell(CarReading("a", rig.now_s, power_kw=0))
    assert (rig.power_kw, rig.checkpoint.degraded) == ({"a": 0, "b": 11}, ())


def test_a_charger_that_cannot_pause_still_gets_its_promise():
    rig = Rig(hourly(300, 50), circuits=[fuse(63)], chargers=[charger("a", ["L1"])], caution=0)
    rig.arrive("a", 2, 8, 7.36)
    assert charge(rig, 24, lambda amps: 0.23 * max(amps, 6)) >= 8


def test_a_reading_from_before_a_cut_is_no_disobedience():
    rig = Rig(policy="greedy", limit_kw=11)
    rig.grace_s = 30
    rig.arrive("a", 8, 30, 11)
    rig.wait(100).set(limit_kw=4)
    for after_s in (-5, 10):
        rig.wait(20, CarReading("a", rig.start_s + 100 + after_s, power_kw=11))
        assert rig.checkpoint.degraded == ()
    rig.wait(20, CarReading("a", rig.now_s + 20, power_kw=11))
    assert "disobedient_charger" in rig.checkpoint.degraded


def test_an_absurd_power_cuts_others_but_enters_no_count():
    rig = Rig(policy="greedy", limit_kw=22)
    rig.tell(rig.car("a", 8, 30, 11), rig.car("b", 8, 30, 11))
    rig.wait(150, CarReading("a", rig.now_s + 150, power_kw=6553.5))
    assert (rig.power_kw["b"], rig.checkpoint.degraded) == (0, ("doubtful_reading",))
    rig.wait(150, CarReading("a", rig.now_s + 149, power_kw=0))
    assert rig["a"].delivered_kwh < 1
    assert rig.power_kw["b"] == 11
