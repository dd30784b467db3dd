"""The simulated current waveforms, against figures worked by hand."""

import pytest

from app.model.charging.past_sessions import Stay
from app.model.site.settings import Site
from app.simulation.by_slot.car import Car, Quirks
from app.simulation.by_slot.currents import true_loads


def amps(*pairs):
    circuits = [
        {"id": "primary", "voltage_v": 277},
        {"id": "panel", "parent": "primary", "voltage_v": 120, "transformer": "delta-wye"},
    ]
    wiring = {"circuit": "panel", "voltage_v": 208, "neutral": False, "max_current_a": 32}
    site = Site(
        circuits=circuits, chargers=[{"id": "".join(p), "phases": p} | wiring for p in pairs]
    )
    cars = [Car(Stay(c.id, c.id, 0, 3600, 9, 9), c, Quirks()) for c in site.chargers]
    for car in cars:
        car.offer_kw = 2.08
    loads = [true for true in true_loads(site, cars, 0) if true.what.startswith("L")]
    return {
        name: sorted(t.load for t in loads if t.circuit == name) for name in ("panel", "primary")
    }


def test_one_pair_loads_two_lines_of_the_panel_and_all_three_of_the_primary():
    found = amps(("L1", "L2"))
    assert found["panel"] == pytest.approx([0, 10, 10])
    assert found["primary"] == pytest.approx([2.5, 2.5, 5], abs=0.01)


def test_three_pairs_add_up_to_the_root_of_three():
    found = amps(("L1", "L2"), ("L2", "L3"), ("L3", "L1"))
    assert found["panel"] == pytest.approx([17.32] * 3, abs=0.01)
    assert found["primary"] == pytest.approx([7.5] * 3, abs=0.01)
