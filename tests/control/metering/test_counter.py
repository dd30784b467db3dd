"""A car draws 1 kWh in each slot, whatever its counter says."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.model.events import CarReading
from tests.control.rig import booked_kwh, charging


def totals_kwh(shown):
    rig, totals = charging(), []
    for shown_kwh in shown:
        rig.tick().tell(CarReading("a", rig.now_s, shown_kwh))
        totals.append(rig["a"].delivered_kwh)
        assert booked_kwh(rig) == pytest.approx(totals[-1])
    return rig, totals


@pytest.mark.parametrize(
    ("shown", "set_aside"),
    [
        ([1, 2, 3, 4, 5, 0, 7], [0]),
        ([1, 2, 3, 0, 0, 0, 7, 8], [0]),
        ([1, 0, 3, 4], [0]),
        ([1, 2, 3, 9917, 5], [9917]),
        ([1, 2, 3, 9917, 9918, 6], [9917]),
        ([1, 2, 3, 15, 5], [15]),
        ([1, 2, 3, 4, 5, 4.9, 7], [4.9]),
        ([9917, 2, 3], []),
        ([9917, 9918, 0, 9920], [0]),
        ([1, 2, 3, 0, 1, 2], [0]),
        ([1, 2, 3, 1, 2, 3], []),
    ],
)
def test_the_count_is_right_after_every_reading(shown, set_aside):
    rig, totals = totals_kwh(shown)
    assert totals == pytest.approx(range(1, len(shown) + 1), abs=0.01)
    assert [reading.value for reading in rig.checkpoint.doubted][
        : len(set_aside) or None
    ] == set_aside
    assert rig.power_kw == {"a": 12}


@pytest.mark.slow
@settings(max_examples=80, derandomize=True, deadline=None)
@given(st.integers(0, 7), st.floats(0, 12) | st.floats(0, 1e6), st.sampled_from([0, 4200]))
def test_no_single_value_outlives_the_next_two(place, lie_kwh, start_kwh):
    shown = [start_kwh + slot for slot in range(1, 11)]
    shown[place] = lie_kwh
    # A first value that is possible is all that there is to count a lifetime counter from.
    allowance_kwh = 2.01 if start_kwh and place == 0 else 0.01
    rig = charging()
    for shown_kwh in shown:
        rig.tick().tell(CarReading("a", rig.now_s, shown_kwh, power_kw=12))
    assert rig["a"].delivered_kwh == pytest.approx(10, abs=allowance_kwh)


def test_a_counter_that_stalls_and_catches_up_is_believed_once_confirmed():
    assert totals_kwh([1, 2, 2, 2, 2, 2, 7, 8])[1][-1] == pytest.approx(8)
