import pytest

from app.model.events import BuildingReading
from tests.control.rig import Rig


def test_the_buildings_usual_day_is_in_the_promise():
    rig = Rig(limit_kw=10)
    for slot in range(288):  # from 08:00; busy from 09:00 to 10:00
        rig.tell(BuildingReading(rig.now_s, load_kw=8 if 12 <= slot < 24 else 0))
        rig.now_s += 300
    rig.tell(BuildingReading(rig.now_s, load_kw=0))
    assert rig.arrive("a", 2, 20, 10).promised_kwh == pytest.approx(12, abs=0.01)


def test_exported_solar_never_lifts_a_limit():
    rig = Rig(limit_kw=10, policy="greedy")
    rig.tell(BuildingReading(rig.now_s, load_kw=1, solar_kw=9))
    assert rig.arrive("a", 2, 40, 22).power_kw == 10
