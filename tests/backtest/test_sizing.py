from datetime import UTC, datetime

import numpy as np
import pytest
from msgspec import structs

from app.backtest.simulate import Simulation
from app.backtest.sizing import Size, Sizing, Terms, proposed_sizes, read_sizes
from app.model.charging.past_sessions import Stay
from app.model.errors import InputError
from app.model.pricing.prices import PriceInterval
from app.model.site.settings import Site
from app.simulation.case import Case

START_S = datetime(2026, 5, 30, tzinfo=UTC).timestamp()
HOURS = 48 + 24
"""Two days of May, and one of June."""


def flat_case(sun_kw):
    """A building of 10 kW at 100 per MWh, with sun for the first hour of each day."""
    end_s = START_S + HOURS * 3600
    stay = Stay("car", "bay", START_S, end_s, 0.001, 11)
    case = Case.build([stay], [PriceInterval(START_S, end_s, 100)])
    solar_kw = np.where(np.arange(HOURS * 12) % 288 < 12, sun_kw, 0.0)
    return structs.replace(case, building_kw=np.full(HOURS * 12, 10.0), solar_kw=solar_kw)


def answer(case, battery_kw, **settings):
    study = Sizing(case, Site(**settings), [Size(20, 10)], Terms(100, 1, 50))
    cars = [np.zeros(HOURS * 12)]
    return study.answer([Simulation(cars), Simulation(cars, batteries_kw={"proposed": battery_kw})])


def test_self_consumption_is_scaled_to_a_year_and_wear_is_left_to_the_price():
    daily_kw = np.concatenate([np.full(12, 10.0), np.full(12, -10.0), np.zeros(264)])
    found = answer(flat_case(20), np.tile(daily_kw, 3))
    [own] = found.sizes
    assert (own.saving, own.self_consumption_saving, own.plan_saving) == (365, 365, 0)
    assert (own.payback_years, own.cycles) == pytest.approx((2000 / 365, 365 / 2))
    assert found.headline.startswith("Yes. 20 kWh, 10 kW would save about 365 a year")


def test_a_peak_is_saved_twelve_times_a_year_and_each_month_counts_by_its_days():
    case, battery_kw = flat_case(0), np.zeros(HOURS * 12)
    case.building_kw[:3], battery_kw[:3] = 16, -6
    [own] = answer(case, battery_kw, demand_charge_per_kw=10).sizes
    assert (own.saving, own.demand_saving, own.self_consumption_saving) == (480, 480, 0)


def test_an_idle_battery_does_not_pay():
    found = answer(flat_case(0), np.zeros(HOURS * 12))
    assert found.headline.startswith("No.") and found.sizes[0].payback_years is None


def test_the_headline_says_when_self_consumption_beats_the_plan():
    headline = answer(flat_case(20), np.zeros(HOURS * 12)).headline
    assert headline.endswith("With plain self-consumption, 20 kWh, 10 kW would save more: 365.")


def test_sizes_are_proposed_from_the_load_or_typed():
    assert [size.capacity_kwh for size in proposed_sizes(flat_case(0))] == [20, 50, 100]
    assert read_sizes("50, 100/25 50", "sizes") == [Size(50, 25), Size(100, 25)]
    for text in ("nan", "0", "50/", "50/0", "inf", "1 2 3 4 5 6 7"):
        with pytest.raises(InputError, match="sizes"):
            read_sizes(text, "sizes")
