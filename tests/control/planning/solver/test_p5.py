import numpy as np
import pytest

from app.control.planning.solver import highs, p5

NO_LIMITS = np.zeros((0, 1))


@pytest.mark.parametrize("window", [1, 2, 12])
@pytest.mark.parametrize("seed", range(10))
def test_highs_agrees_with_the_closed_form_without_limits(window, seed):
    rng = np.random.default_rng(seed)
    price, v = rng.uniform(-20, 100, window), rng.uniform(1, 20, 5)
    pressure, max_kw = rng.uniform(0, 600, 5), rng.uniform(0, 50, (5, window))
    weights = np.outer(v, price) - pressure[:, None]

    plan_kw, degraded = p5.plan(weights, max_kw, np.zeros((0, 5)), np.zeros((0, window)), 10)

    assert degraded == ()
    assert plan_kw == pytest.approx(np.where(price < (pressure / v)[:, None], max_kw, 0))
    assert plan_kw == pytest.approx(p5.closed_form(weights, max_kw))


def test_a_limit_goes_to_the_group_with_the_longer_queue():
    # V = 1, π = 10, 40 and q + z = 50, 30: both want slot 0, and only the first wants slot 1.
    weights = np.array([[10 - 50, 40 - 50], [10 - 30, 40 - 30]], float)
    plan_kw, _ = p5.plan(weights, np.full((2, 2), 7.0), np.ones((1, 2)), np.full((1, 2), 10.0), 10)
    assert plan_kw == pytest.approx(np.array([[7, 7], [3, 0]]))


def test_a_solve_out_of_time_gives_the_closed_form():
    weights, max_kw = np.array([[-1.0, 1.0]]), np.array([[7.0, 7.0]])
    plan_kw, degraded = p5.plan(weights, max_kw, NO_LIMITS, np.zeros((0, 2)), 0)
    assert (plan_kw.tolist(), degraded) == ([[7, 0]], ("solve_timeout",))


def test_the_solver_starts_no_threads():
    assert highs._solver(10, 1, is_mixed=False).getOptionValue("threads")[1] == 1
