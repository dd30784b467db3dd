from datetime import date

import pytest

from app.backtest.paper.study.experiments import A2, GREEDY, P1, Row
from app.backtest.paper.study.totals import summaries


def day(number, greedy, a2, optimum, a2_kwh=1000):
    costs = ((GREEDY, greedy, 1000), (A2, a2, a2_kwh), (P1, optimum, 1000))
    return [Row(date(2030, 1, number), name, 100, 40, cost, kwh) for name, cost, kwh in costs]


def test_a_day_with_an_optimum_near_zero_counts_in_the_total_but_has_no_ratio():
    _, a2, _ = summaries(day(1, 60, 45, 30) + day(2, 30, 17, 1))
    assert (a2.relative_cost, a2.median_relative_cost) == pytest.approx((2, 1.5))
    assert a2.saving_captured == pytest.approx(28 / 59)


def test_a_negative_optimum_has_no_ratio_but_still_a_saving():
    _, a2, _ = summaries(day(1, 10, -5, -20))
    assert (a2.relative_cost, a2.median_relative_cost, a2.saving_captured) == (None, None, 0.5)


def test_energy_left_out_is_no_saving():
    _, a2, _ = summaries(day(1, 60, 30, 30, a2_kwh=500))
    assert (a2.relative_cost, a2.saving_captured) == (2, 0)


def test_flat_prices_leave_nothing_to_capture():
    assert summaries(day(1, 40, 40, 40))[1].saving_captured is None
