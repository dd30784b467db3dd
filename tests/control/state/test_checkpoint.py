import pytest

from tests.control.rig import charging


def test_the_peak_resets_on_the_billing_day():
    rig = charging(billing_day=8).tick(12)
    assert (rig.wait(14 * 3600).checkpoint.peak_kw, rig.wait(3600).checkpoint.peak_kw) == (
        pytest.approx(12),
        0,
    )


def test_after_a_rewind_energy_counts_from_the_new_time():
    rig = charging().tick(12)
    rig.now_s = rig.start_s + 300
    rig.checkpoint = rig.checkpoint.rewound(rig.now_s)
    assert rig.tick()["a"].delivered_kwh == pytest.approx(13)
    assert rig.setpoints["a"].valid_until_s == rig.now_s + 660
