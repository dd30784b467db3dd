from datetime import UTC, datetime

import numpy as np
import pytest
from msgspec import structs

from app.backtest.figures import is_comparable, measure, saving_captured
from app.model.charging.past_sessions import Stay
from app.model.errors import InputError
from app.model.pricing.prices import PriceInterval
from app.model.site.settings import Site
from app.simulation.case import Case

# Half an hour before a new month.
T = datetime(2026, 5, 31, 23, 30, tzinfo=UTC).timestamp()
STAYS = [Stay("a", "1", T, T + 3600, 3, 12), Stay("b", "2", T, T + 1800, 2, 12)]
PRICES = [PriceInterval(T, T + 1800, 100), PriceInterval(T + 1800, T + 3600, 40)]
CASE = Case.build(STAYS, PRICES)
DRAWN = [np.array([12.0, 0, 0, 0, 0, 0, 12, 12, 0, 0, 0, 0]), np.array([12.0, 0, 0, 0, 0, 0])]


def test_figures_of_a_small_schedule():
    assert structs.asdict(measure(CASE, Site(), DRAWN)) == pytest.approx(
        {
            "cost": 0.28,
            "energy_cost": 0.28,
            "demand_cost": 0,
            "cost_per_mwh": 70,
            "energy_kwh": 4,
            "delivered_share": 0.8,
            "cars": 2,
            "cars_short": 1,
            "shortfall_kwh": 1,
            "mean_delay_minutes": 12.5,
            "worst_delay_minutes": 25,
            "mean_finish_minutes": 35,
            "worst_finish_minutes": 40,
            "peak_kw": 8,
            "pauses_per_car": 0.5,
            "discharged_kwh": 0,
            "storage_cost": 0,
            "building_cost": 0,
        }
    )


@pytest.mark.parametrize(
    ("minutes", "day", "peaks_kw"), [(5, None, 24), (15, None, 8), (5, 1, 24 + 12), (60, 1, 2 + 2)]
)
def test_each_billing_period_pays_for_its_own_peak(minutes, day, peaks_kw):
    site = Site(demand_charge_per_kw=10, demand_window_minutes=minutes, billing_day=day)
    assert measure(CASE, site, DRAWN).cost == pytest.approx(0.28 + 10 * peaks_kw)


def test_fees_and_tax_are_paid():
    site = Site(tariff={"fee_per_mwh": 30, "tax_percent": 25})
    assert measure(CASE, site, DRAWN).cost_per_mwh == pytest.approx(125)


def test_a_missing_price_is_not_zero():
    with pytest.raises(InputError, match="prices: do not cover"):
        measure(Case.build(STAYS, PRICES[:1]), Site(), DRAWN)


def test_saving_captured():
    own = measure(CASE, Site(), DRAWN)
    greedy, best = (structs.replace(own, cost_per_mwh=price) for price in (100, 60))
    assert saving_captured(own, greedy, best) == pytest.approx(0.75)
    assert saving_captured(own, greedy, greedy) is None
    assert is_comparable(own, greedy)
    assert not is_comparable(own, structs.replace(greedy, energy_kwh=5))
