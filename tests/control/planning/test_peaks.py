"""A kW of peak is priced from the site's past days."""

import numpy as np
import pytest
from pytest import approx

from app.control.planning.peaks import _chance
from app.model.events import BuildingReading
from tests.control.rig import MONDAY_S, Rig, hourly

DAY_S = 86_400


def live(days, per_kw, *, building_kw=0):
    """Each day one car needs 12 kWh from 08:00 to 14:00. After 10:00 a kWh costs 0.20 more."""
    prices = np.tile(hourly(100, 100, *[300] * 22), days + 2)
    rig, peaks_kw = Rig(prices, demand_charge_per_kw=per_kw, meter_timeout_s=DAY_S), []
    for day in range(days):
        rig.wait(MONDAY_S + day * DAY_S - rig.now_s)
        if building_kw:
            rig.tell(BuildingReading(rig.now_s, load_kw=building_kw))
        rig.arrive(f"car {day}", 6, 12, 11)
        peaks_kw.append(max(rig.trace(f"car {day}", 72)))
    return rig, peaks_kw


def test_a_day_leaves_its_lowest_peak_and_the_cost_under_each_cap():
    (curves,) = live(2, 20)[0].checkpoint.past_days.curves.values()
    caps_kw, costs = curves[0]
    # Arrivals are pooled at the half hour, which leaves one and a half cheap hours.
    assert (caps_kw[0], caps_kw[-1]) == (approx(2), approx(8))
    assert costs == approx(3.6 - 0.2 * 1.5 * caps_kw)


@pytest.mark.slow
def test_the_building_counts_in_a_past_day():
    (curves,) = live(3, 20, building_kw=5)[0].checkpoint.past_days.curves.values()
    assert curves[-1, 0, 0] == approx(7, abs=0.1)


@pytest.mark.slow
def test_a_peak_is_bought_once_past_days_show_that_it_pays_over_the_month():
    """A kW saves 0.40 a day, and so about 9 in the rest of January."""
    cheap, expensive = live(5, 3)[1], live(5, 20)[1]
    assert cheap[0] == approx(2, abs=0.1) and cheap[-1] > 3
    assert expensive == approx([2] * 5, abs=0.1)


@pytest.mark.parametrize("top_days", [1, 3])
def test_the_chance_that_a_peak_is_not_needed_anyway_matches_a_drawing(top_days):
    rng = np.random.default_rng(0)
    days_needing = rng.binomial(12, rng.beta(2.5, 20 + 1 - 2.5, 200_000))
    chance = _chance(np.array([2.5]), 20, 12, top_days)
    assert chance == approx([(days_needing < top_days).mean()], abs=0.005)


def test_a_site_with_no_demand_charge_keeps_no_days():
    rig = live(2, 20)[0].set(demand_charge_per_kw=0)
    assert rig.checkpoint.past_days.curves == {}
