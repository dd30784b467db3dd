"""The correction of a solar forecast, on generated days."""

import numpy as np
import pytest
from msgspec import structs

from app.forecast import solar
from app.forecast.solar import Output, Sample, Solar
from app.model.site.settings import Site

CLEAR_KW = 20 * np.sin((np.arange(288) / 12 - 6) / 12 * np.pi).clip(0)
SITE, NINE, NOON, THREE = Site(), 9 * 12, 12 * 12, 15 * 12


def after(measured_kw):
    known = Solar(peak_kw=20)
    for slot, power_kw in enumerate(measured_kw):
        sample = Sample(slot * 300, power_kw, CLEAR_KW[slot % 288])
        known = solar.learn(
            SITE, structs.replace(known, sample=sample, peak_kw=20), slot * 300 + 300
        )
    return known


def shares(known, slot):
    """Of the forecast, for each slot of the day from `slot`."""
    clear_kw = np.roll(CLEAR_KW, -slot) + 1e-9
    return solar.corrected_kw(known, clear_kw, slot) / clear_kw


def test_the_morning_shade_of_past_weeks_is_expected_again():
    day_kw = CLEAR_KW * np.where(np.arange(288) < 10 * 12, 0.3, 0.9)
    assert shares(after(np.tile(day_kw, 21)), 0)[[NINE, THREE]] == pytest.approx(
        [0.3, 0.9], abs=0.06
    )
    assert shares(after(day_kw), 0)[NINE] > 0.55, "one day is not believed in full"


def test_an_hour_of_cloud_lowers_the_next_hours_and_hardly_tomorrow():
    measured_kw = np.tile(CLEAR_KW, 8)[: 7 * 288 + NOON]
    measured_kw[-12:] *= 0.3
    now, in_two_hours, tomorrow = shares(after(measured_kw), NOON)[[0, 24, 287]]
    assert now < 0.45 and 0.7 < in_two_hours < 0.85 and tomorrow > 0.88


def test_nothing_is_learned_from_a_silent_meter():
    assert shares(after([None] * 600), 0)[NINE] == pytest.approx(1)
    outputs = {"east": Output(0, 5, 10), "west": Output(100, 3, 110)}
    assert (solar.measured_kw(outputs, 100), solar.whole_kw(outputs, 100)) == (3, None)


def test_no_correction_exceeds_the_highest_output():
    assert solar.corrected_kw(after(np.tile(CLEAR_KW.clip(0, 10) * 2, 5)), CLEAR_KW, 0).max() <= 20
