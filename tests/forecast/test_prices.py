import numpy as np
import pytest

from app.forecast.prices import forecast_prices
from app.model.pricing.prices import HISTORY_SLOTS, HORIZON_SLOTS, PriceHistory
from app.model.site.settings import Site

NOW = 20_000 * 288
SLOTS = np.arange(-HISTORY_SLOTS, HORIZON_SLOTS)
DAY = 50 + 30 * np.sin(SLOTS * 2 * np.pi / 288)
NONE = np.full(len(SLOTS), np.nan)
NOISE = np.random.default_rng(0).normal(0, 2, len(SLOTS))
AHEAD = slice(HISTORY_SLOTS, None)


def outlook(actual, forecast, known=1, **settings):
    history = PriceHistory(NOW - HISTORY_SLOTS, np.where(known > SLOTS, actual, np.nan), forecast)
    return forecast_prices(Site(**settings), history, NOW)


def test_with_no_prices_the_outlook_is_flat_and_says_so():
    found = outlook(NONE, NONE)
    assert (found.degraded, np.ptp(found.expected)) == ("no_prices", 0)


def test_a_forecast_stands_in_for_a_missing_price_and_says_so():
    found = outlook(NONE, DAY)
    assert found.degraded == "stale_prices"
    assert found.expected == pytest.approx(DAY[AHEAD])


def test_true_prices_outrank_the_forecast():
    found = outlook(DAY + NOISE, DAY, known=12)
    assert (found.degraded, found.known_slots) == (None, 12)
    assert np.allclose(found.expected[:12], (DAY + NOISE)[AHEAD][:12])
    assert not np.allclose(found.expected[12:], (DAY + NOISE)[AHEAD][12:])


def test_a_forecast_that_was_always_right_is_left_alone():
    found = outlook(DAY, DAY)
    assert found.expected == pytest.approx(DAY[AHEAD])
    assert found.spread_per_mwh == 0


def test_a_recent_error_lasts_and_fades():
    error = (
        outlook(DAY + NOISE + 5 * (SLOTS > -24), DAY).expected - outlook(DAY + NOISE, DAY).expected
    )
    assert error[1] > 3 > error[60] > 10 * abs(error[500])


def test_an_error_that_comes_each_day_is_expected():
    dip = -8 * (SLOTS % 288 // 12 == 10)
    error = outlook(DAY + NOISE + dip, DAY).expected - DAY[AHEAD]
    assert error[122:130].mean() < error[170:200].mean() - 3


def test_one_spike_does_not_overturn_the_day():
    calm, spiked = (outlook(DAY + NOISE + size * (SLOTS == 0), DAY).expected for size in (0, 1000))
    assert np.abs(spiked - calm)[24:].max() < 3


def test_with_no_forecast_posted_past_days_make_one():
    assert np.abs(outlook(DAY + NOISE, NONE).expected - DAY[AHEAD])[24:288].mean() < 2


@pytest.mark.parametrize("seed", range(30))
def test_any_pattern_of_gaps_gives_finite_prices(seed):
    rng = np.random.default_rng(seed)

    def gappy(prices):
        first, last = np.sort(rng.choice([-7000, -1500, -289, -288, -5, 0, 1, 7, 300, 600], 2))
        return np.where(
            (first <= SLOTS) & (last > SLOTS) & (rng.random(len(SLOTS)) < 0.9), prices, np.nan
        )

    found = outlook(gappy(DAY + NOISE), gappy(DAY), known=HORIZON_SLOTS)
    assert len(found.expected) == HORIZON_SLOTS
    assert np.isfinite(found.expected).all()


def test_fees_and_tax_come_on_top_of_spot_and_time_of_use_prices():
    night = {"start": "22:00", "end": "01:00", "price_per_mwh": 10}
    tariff = {"periods": [night], "adds_to_spot": True, "fee_per_mwh": 20, "tax_percent": 25}
    found = outlook(NONE, np.full(len(SLOTS), 50.0), tariff=tariff)
    assert found.expected[[0, 11, 12, 263, 264]].tolist() == [100, 100, 87.5, 87.5, 100]


def test_a_high_forecast_carries_a_risk_until_its_price_is_known():
    rng, slots = np.random.default_rng(0), HISTORY_SLOTS + HORIZON_SLOTS
    forecast = np.full(slots, 30.0)
    forecast[HISTORY_SLOTS + np.array([5, 60])] = 130
    actual = forecast + rng.normal(0, 2, slots)
    actual[HISTORY_SLOTS + 12 :] = np.nan

    outlook = forecast_prices(Site(), PriceHistory(0, actual, forecast), HISTORY_SLOTS)

    assert not outlook.spike_risk[:12].any()
    assert outlook.spike_risk[60] > 100
    assert -1 < outlook.spike_risk[59] < 0
