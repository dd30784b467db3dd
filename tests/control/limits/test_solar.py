"""Solar output is counted once, and a solar meter lifts no limit. All weather is generated."""

import numpy as np
import pytest
from msgspec import structs

from app.control.limits.building import building_kw
from app.forecast.building import Meter
from app.model.events import BuildingForecast, BuildingReading, MeterAdded
from app.model.slots import slot_of
from tests.control.rig import Rig, charger, charging, fuse

NOON, NOTHING = 48, np.full(2016, np.nan)
"""In slots from the rig's 08:00."""


def sun_kw(first_slot, count, peak_kw=20):
    hours = (first_slot + np.arange(count)) % 288 / 12
    return peak_kw * np.sin((hours - 6) / 12 * np.pi).clip(0)


def forecast(rig, peak_kw=20):
    slot = slot_of(rig.now_s)
    return BuildingForecast(None, slot, NOTHING, sun_kw(slot, 2016, peak_kw))


def roof(rig, solar_kw, name="roof"):
    return BuildingReading(rig.now_s, solar_kw=solar_kw, solar_id=name)


def live(rig, slots, *, grid, measured, peak_kw=20, circuit=None):
    """The building uses 8 kW."""
    for step in range(slots):
        solar_kw = sun_kw(slot_of(rig.now_s), 1, peak_kw).item()
        load_kw = 8 - solar_kw * grid + step % 2 / 1000  # or it would count as frozen
        load = BuildingReading(rig.now_s, circuit, load_kw, includes_chargers=grid)
        rig.tell(load, *[roof(rig, solar_kw)] * measured)
        rig.now_s += 300


def ahead_kw(rig):
    return building_kw(rig.site, rig.checkpoint, 289)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "measured", "circuit"),
    [(True, True, None), (True, False, "main"), (False, True, "main"), (False, False, None)],
)
def test_the_sun_counts_once_whatever_the_meters(grid, measured, circuit):
    rig = Rig(circuits=[fuse(63)])
    rig.tell(forecast(rig))
    for slots in (1, 288):  # on its first morning, and with a usual day
        live(rig, slots, grid=grid, measured=measured, circuit=circuit)
        assert ahead_kw(rig)[[0, NOON]] == pytest.approx([-2, -12], abs=0.3)
    booked_kwh = sum(used.building_kwh for used in rig.usage)
    seen_kwh = sun_kw(0, 288).sum() / 12 * (grid or measured)
    assert booked_kwh == pytest.approx(8 * 24 - seen_kwh, abs=0.1)
    rig.tell(forecast(rig, 5))
    assert ahead_kw(rig)[NOON + 48] == pytest.approx(5.5, abs=0.4), "a dull afternoon"


def test_a_grid_meters_usual_day_has_the_sun_in_it_before_a_forecast_comes():
    rig = Rig()
    live(rig, 289, grid=True, measured=False)
    rig.tell(forecast(rig))
    assert ahead_kw(rig)[NOON] == pytest.approx(-12, abs=0.5)


@pytest.mark.parametrize("solar_id", [None, "roof"])
@pytest.mark.parametrize("circuit", [None, "main"])
def test_a_solar_reading_beside_a_grid_meter_frees_nothing(solar_id, circuit):
    rig = Rig(policy="greedy", limit_kw=12, circuits=[fuse(63)])
    rig.tell(BuildingReading(rig.now_s, circuit, 9, includes_chargers=True))
    rig.tell(BuildingReading(rig.now_s, solar_kw=6, solar_id=solar_id))
    assert rig.arrive("a", 8, 40, 12).power_kw == pytest.approx(3)
    assert ahead_kw(rig)[0] == pytest.approx(9)


def test_solar_readings_do_not_stand_in_for_a_meter_that_has_never_answered():
    rig = charging(limit_kw=12)
    rig.tell(MeterAdded(None))
    rig.tell(BuildingReading(rig.now_s, solar_kw=6), roof(rig, 6), forecast(rig))
    assert rig.power_kw == {"a": 6} and "stale_meter" in rig.checkpoint.degraded


def test_output_that_is_taken_off_a_load_counts_only_while_it_is_fresh():
    rig = charging(limit_kw=12)
    rig.tell(BuildingReading(rig.now_s, load_kw=9))
    rig.tell(BuildingReading(rig.now_s, solar_kw=6, timeout_s=400))
    offered_kw = []
    for _ in range(3):
        rig.tell(BuildingReading(rig.now_s, load_kw=9))
        offered_kw.append(rig.power_kw["a"])
        rig.now_s += 300
    assert offered_kw == pytest.approx([9, 9, 3])


@pytest.mark.slow
def test_no_solar_meter_or_forecast_changes_what_a_limit_leaves_now():
    rng = np.random.default_rng(1)
    for grid in (None, False, True):
        wiring = {"circuits": [fuse(25)], "chargers": [charger("a")]}
        plain, sunny = rigs = [charging(limit_kw=12, **wiring) for _ in range(2)]
        for _ in range(25):
            load_kw = rng.uniform(0, 8) + (plain.power_kw["a"] if grid else 0)
            load = BuildingReading(plain.now_s, load_kw=load_kw, includes_chargers=bool(grid))
            loads = [load] * (grid is not None and rng.random() < 0.8)
            news = [roof(sunny, rng.uniform(0, 30)), forecast(sunny, rng.uniform(0, 40))]
            plain.tell(*loads)
            sunny.tell(*loads, *(each for each in news if rng.random() < 0.3))
            assert sunny.power_kw == pytest.approx(plain.power_kw)
            for rig in rigs:
                rig.now_s += 300


def test_a_dead_solar_meter_shows_no_sun_whatever_the_forecast():
    rig = Rig()
    rig.tell(forecast(rig), roof(rig, 6), roof(rig, 4, "shed"))
    assert ahead_kw(rig)[0] == pytest.approx(-10)
    rig.tick(NOON)
    assert ahead_kw(rig)[0] == 0 and ahead_kw(rig)[36] < -10
    assert sum(used.building_kwh for used in rig.usage) > -10 * 0.5


def test_an_impossible_output_is_set_aside():
    rig = Rig(limit_kw=30).tell()
    rig.tell(roof(rig, 6553.5))
    rig.tick(2)
    assert [(each.field, each.value) for each in rig.checkpoint.doubted] == [("solar_kw", 6553.5)]
    assert ahead_kw(rig).min() == 0 and not any(used.building_kwh for used in rig.usage)


def test_a_solar_meter_that_an_earlier_release_took_for_the_buildings_does_not_go_stale():
    rig = charging(limit_kw=12)
    old = structs.replace(Meter.new(rig.now_s), solar_kw=5)
    rig.checkpoint = structs.replace(rig.checkpoint, meters={"": old})
    rig.now_s += 3600
    rig.tell(BuildingReading(rig.now_s, solar_kw=6))
    assert rig.power_kw == {"a": 12} and ahead_kw(rig)[0] == -6
