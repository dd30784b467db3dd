"""Each supply of docs/wiring.md, with every charger wanting all that it can have."""

import re
import tomllib
from pathlib import Path

import pytest
from pydantic import ValidationError

from app.model.events import BuildingReading, CarReading
from app.model.site.settings import Site
from tests.control.rig import Rig, charger, fuse

PAGE = (Path(__file__).parents[3] / "docs/wiring.md").read_text()


def documented(heading):
    section = PAGE.partition(f"# {heading}\n")[2]
    return tomllib.loads(re.search(r"```toml\n(.*?)```", section, re.DOTALL)[1])


def hungry(settings, *readings, max_kw=22):
    rig = Rig(policy="greedy", **settings)
    cars = [rig.car(c.id, 8, 500, max_kw) for c in rig.site.chargers]
    return rig.tell(*(BuildingReading(rig.now_s, **reading) for reading in readings), *cars)


@pytest.mark.parametrize(
    ("heading", "load_kw", "total_a"),
    [
        ("One phase", 6.9, 10),
        ("Split phase", 16.8, 30),
        ("230 V with no neutral", 0, 2 * 18),
        ("Chargers between two lines, behind a transformer", 0, 2 * 23),
        ("A limit on imbalance", 0, 20),
    ],
)
def test_the_documented_supplies_give_what_the_page_says(heading, load_kw, total_a):
    amps = sum(hungry(documented(heading), {"load_kw": load_kw}).amps.values())
    assert total_a - 2 <= amps <= total_a + 1


def test_the_sites_meter_counts_on_the_main_fuse_unless_that_feeds_only_chargers():
    for chargers_only, amps in ((False, 12), (True, 32)):
        settings = {"circuits": [fuse(32, chargers_only=chargers_only)], "chargers": [charger("a")]}
        assert hungry(settings, {"load_kw": 13.8}, max_kw=23).amps == {"a": amps}


def test_a_branchs_meter_counts_on_the_main_fuse_beside_the_sites():
    settings = {"circuits": [fuse(32), fuse(32, "shed", parent="main")], "chargers": [charger("a")]}
    readings = {"load_kw": 5.75}, {"circuit": "shed", "load_a": (25, 0, 0)}
    assert hungry(settings, *readings).amps == {"a": 7}


def test_an_undeclared_charger_counts_on_every_circuit():
    rig = Rig(policy="greedy", circuits=[fuse(63), fuse(20, "garage", parent="main")])
    assert rig.arrive("bay2", 8, 30, 7.4).power_kw == pytest.approx(20 * 0.23)


def test_imbalance_spares_a_three_phase_car_until_it_proves_to_be_none():
    rig = hungry(
        {"circuits": [fuse(63, max_imbalance_a=20)], "chargers": [charger("a")]}, max_kw=23
    )
    assert rig.amps == {"a": 32}
    assert rig.wait(60, CarReading("a", rig.now_s + 60, current_a=(32, 0, 0))).amps == {"a": 20}


def test_the_buildings_imbalance_counts():
    settings = {"circuits": [fuse(63, max_imbalance_a=20)], "chargers": [charger("a", ["L1"])]}
    assert hungry(settings, {"circuit": "main", "load_a": (15, 9, 3)}).amps == {"a": 8}


@pytest.mark.parametrize(
    ("circuits", "chargers", "message"),
    [
        ([fuse(40, phases=["L1"])], [charger("a")], "chargers.0.phases: .* has no L2"),
        ([fuse(40, phases=["L1"], neutral=False)], [], "two or three"),
        ([fuse(40, transformer="delta-wye")], [], "needs a parent"),
        ([{"id": "main", "max_imbalance_a": 20}], [], "needs voltage_v"),
        ([fuse(9, phases=["L1"]), fuse(9, "b", parent="main", phases=["L2"])], [], "none of these"),
    ],
)
def test_wiring_that_cannot_exist_is_refused(circuits, chargers, message):
    with pytest.raises(ValidationError, match=message):
        Site(circuits=circuits, chargers=chargers)
