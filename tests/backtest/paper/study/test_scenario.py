from datetime import UTC, date, datetime

import numpy as np
import pytest

from app.backtest.paper.study.scenario import Scenario, with_noise
from app.model.errors import InputError
from app.model.pricing.prices import PriceInterval

MARCH_1_S = datetime(2030, 3, 1, tzinfo=UTC).timestamp()


def march(timezone="UTC", seed=0, without=()):
    hours = [MARCH_1_S + 3600 * n for n in range(30 * 24) if n not in without]
    return Scenario([PriceInterval(s, s + 3600, 40) for s in hours], [], timezone, seed)


@pytest.mark.parametrize("day", [date(2030, 3, 5), date(2030, 3, 10)])  # the clocks change
def test_cars_are_as_the_paper_describes_them(day):
    scenario = march("America/Los_Angeles")
    stays = scenario.case(day, 2000).stays
    for end, hour in (("arrival_s", 8), ("departure_s", 18)):
        times = [datetime.fromtimestamp(getattr(s, end), scenario.site.zone) for s in stays]
        assert np.mean([t.hour + t.minute / 60 for t in times]) == pytest.approx(hour, abs=0.12)
    power, energy = np.array([(s.max_power_kw, s.energy_kwh) for s in stays]).T
    assert (power.min(), power.max()) == pytest.approx((150, 350), abs=1)
    assert (energy.min(), energy.max()) == pytest.approx((0, 55 / 0.95), abs=0.3)


def test_cars_follow_the_seed_and_the_date():
    day = date(2030, 3, 5)
    assert len(march().case(day).stays) == 100
    assert march().case(day).stays == march().case(day).stays != march(seed=1).case(day).stays


def test_days_are_spread_over_those_with_prices():
    assert [day.day for day in march().days([], 3)] == [6, 16, 26]
    holed = march(without=[2, 24 + 12])  # a night's gap does no harm
    assert [day.day for day in holed.days([], 99)] == [1, *range(3, 31)]
    with pytest.raises(InputError, match="--day: 2030-03-02 lacks prices from 05:00 to 21:00"):
        holed.days([date(2030, 3, 2)], 1)
    with pytest.raises(InputError, match="--prices: no day has prices"):
        march(without=range(12, 720, 24)).days([], 1)


def test_noise_has_the_papers_mean_error_of_4_percent():
    case = march().case(date(2030, 3, 25))
    seen = with_noise(case, np.random.default_rng(0))
    assert np.nanmean(abs(seen.prices.actual / 40 - 1)) == pytest.approx(0.04, abs=0.002)
    assert (case.true_per_mwh == 40).all()
