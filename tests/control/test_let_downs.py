"""The site holds its share of let-down drivers by itself."""

import numpy as np
import pytest

from app.control.state.cars import Cars
from app.control.state.checkpoint import Checkpoint
from app.control.state.let_downs import LetDowns
from app.control.step import step
from app.forecast.prices import forecast_prices
from app.forecast.visits import LEVELS, Past, estimate
from app.model.charging.past_sessions import Visit
from app.model.events import Arrival, Estimate, Inputs, PastArrivals
from app.model.pricing.prices import HISTORY_SLOTS, HORIZON_SLOTS, PriceHistory
from app.model.site.settings import Site
from app.model.slots import slot_of
from tests.conftest import START_S


def gone(got_kwh, plain_kwh, needs_kwh=20, departure_s=None):
    needs = Estimate(None, (needs_kwh,) * len(LEVELS))
    cars = Cars.arriving(
        [Arrival("a", "a", departure_s, None, 11, unstated=("energy_kwh",), estimate=needs)]
    )
    cars.done.delivered_kwh[:], cars.done.plain_kwh[:] = got_kwh, plain_kwh
    return cars


@pytest.mark.parametrize(
    ("car", "count"),
    [
        (gone(10, 30), 1),
        (gone(1, 4), 1),
        (gone(10, 14), 0),
        (gone(17, 90), 0),
        (gone(0, 30, departure_s=9), 0),
    ],
)
def test_only_a_silent_car_that_lacks_much_of_plain_balancing_counts(car, count):
    assert LetDowns().after(Site(), car).count == count


def test_the_queue_sets_the_caution_unless_the_site_has():
    first, cars = LetDowns(), (np.full(2, 10.0), np.array([[1.0], [30.0]]))
    worse, better = first.after(Site(), gone(0, 30)), first.after(Site(), gone(19, 30))
    assert better.length == pytest.approx(first.length - 0.005)
    assert (
        worse.caution(Site(), *cars)[1]
        > first.caution(Site(), *cars)[1]
        > 1
        > first.caution(Site(), *cars)[0]
    )
    assert worse.caution(Site(caution=2), *cars).tolist() == [2, 2]
    assert worse.caution(Site(let_down_share=None), *cars).tolist() == [1, 1]


def test_a_driver_who_comes_late_may_leave_at_the_usual_time():
    visits = [
        Visit("c", "d", START_S - day * 86_400 - 6 * 3600, 11, 18, True, None, None)
        for day in range(1, 20)
    ]
    stays_h = estimate("UTC", Past(visits, visits, visits), START_S, None, None).stay_h
    assert np.interp(0.3, LEVELS, stays_h) == pytest.approx(5, abs=0.5)


def test_an_imported_history_gives_a_demand_charge_its_past_days():
    site, slot = Site(demand_charge_per_kw=10), slot_of(START_S)
    known = np.full(HISTORY_SLOTS + HORIZON_SLOTS, 50.0)
    prices = forecast_prices(site, PriceHistory(slot - HISTORY_SLOTS, known, known), slot)
    history = PastArrivals(tuple((START_S - day * 86_400, 8, 24, 11) for day in range(1, 6)))
    outcome = step(site, "lyapunov", Checkpoint(START_S), Inputs(START_S, prices, (history,)))
    [curves] = outcome.checkpoint.past_days.curves.values()
    assert curves[:, 0, 0] == pytest.approx([3] * 5)
