"""The paper's guarantees: where they hold, and a counterexample wherever one does not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from app.backtest.paper import aggregate
from app.backtest.paper.guarantees import (
    Group,
    GuaranteeWatcher,
    delay_bound,
    demand_kw,
    drift_constant,
    gap_bound,
    longest_wait,
    q_bound,
    relaxation_bound,
    z_bound,
)
from app.backtest.simulate import simulate
from app.model.charging.past_sessions import Stay
from app.model.pricing.prices import PriceInterval
from app.model.site.settings import Site
from app.simulation.case import Case

START_S = 1_893_456_000
Q, Z, DELAY, SHORT = "Demand queue Q", "Delay queue Z", "Delay", "Cars left short"
GAP, GAP_BELOW = "Cost above P2, at most B/(wV)", "Cost above P2, at least 0"
CLAIM = "P1 above P2 (Claim 1)"


def quick(examples):
    return settings(derandomize=True, deadline=None, max_examples=examples, database=None)


def case_of(prices, cars):
    """One price a slot; each car is (arrival slot, slots parked, kW, kW-slots)."""
    at = START_S + 300 * np.arange(len(prices) + 1.0)
    stays = [
        Stay(f"car-{n}", f"bay-{n}", at[first], at[first + slots], energy / 12, kw)
        for n, (first, slots, kw, energy) in enumerate(cars)
    ]
    return Case.build(stays, [PriceInterval(at[n], at[n + 1], p) for n, p in enumerate(prices)])


def fleet_of(prices, cars):
    return aggregate.Fleet.of(case_of(prices, cars).stays, START_S // 300)


def watched(prices, cars, **site_settings):
    case, site = case_of(prices, cars), Site(**{"window_slots": 1} | site_settings)
    watcher = GuaranteeWatcher(case, site)
    run = simulate(case, site, "lyapunov-paper", keep_promises=False, watch=watcher)
    return watcher.rows(run.drawn_kw)


def named(rows, name):
    (row,) = [row for row in rows if row.name == name]
    return row


def as_printed(g, prices, demand_kw, most_kw):
    """The paper's own model: no battery fills, and no car takes its demand away. q, z and x."""
    w, slots = g.window, len(prices)
    q, z, x = np.zeros((3, slots))
    for t in range(slots):
        if t >= w:
            served = x[t - w : t].sum()
            q[t] = max(q[t - w] + demand_kw[t - w : t].sum() - served, 0)
            z[t] = max(z[t - w] - served + g.growth * (q[t - w] > 0), 0)
        plans = slice(max(t - w + 1, 0), t + 1)
        x[t] = most_kw[t] * (g.v * prices[t] < q[plans] + z[plans]).sum() / w
    return q, z, x


def test_the_formulas():
    g = Group(v=10, window=2, growth=4, total_kw=30, peak_demand_kw=20, top_price=50)
    assert (q_bound(g), z_bound(g), delay_bound(g)) == (620, 508, 564)
    assert drift_constant(g) == (3600 + 49_600 + 16 + 3600 + 4064) / 2
    assert gap_bound([g]) == 30_440 / 20
    timid = structs.replace(g, v=1)
    assert gap_bound([g, timid]) == (30_440 + drift_constant(timid)) / 2


def test_demand_and_its_wait():
    fleet = fleet_of([1] * 6, [(0, 6, 4, 10)])
    assert demand_kw(fleet, 6) == pytest.approx([4, 4, 2, 0, 0, 0])
    for drawn, wait in (([4, 4, 2, 0, 0, 0], 0), ([0, 4, 0, 0, 4, 2], 3), ([4, 0, 0, 0, 0, 0], 5)):
        assert longest_wait(fleet, [np.array(drawn)]) == wait


def test_the_watcher_measures_each_group_under_its_own_settings():
    cars = [(0, 12, 6, 12), (0, 24, 6, 12)]
    rows = watched([10] * 24, cars, penalty_v=1, alpha=12, group_penalty_v={"2h": 2})
    table = {(row.name, row.group): (row.bound, row.measured) for row in rows}
    assert table[Q, "1h"] == pytest.approx((22, 12))
    assert table[Z, "2h"] == pytest.approx((21, 8))
    assert table["Cost above P2, at most B/(wV_min)", ""][0] > 0


@quick(100)
@given(st.integers(0, 10**6), st.integers(1, 6), st.floats(0.01, 3), st.floats(0.05, 1))
def test_the_bounds_hold_in_the_papers_model_while_full_power_is_always_there(seed, w, v, share):
    rng, slots, total_kw = np.random.default_rng(seed), 300, 10
    prices = rng.choice([*rng.uniform(-20, 40, 3), 40], slots)
    demand = total_kw * rng.uniform(0, 1, slots) * (rng.random(slots) < rng.random())
    g = Group(v, w, share * total_kw, total_kw, demand.max(), prices.max())
    q, z, x = as_printed(g, prices, demand, np.full(slots, total_kw))
    assert q.max() <= q_bound(g)
    assert z.max() <= z_bound(g)
    assert all(q[t - w + 1 : t + 1].min() >= q[t] - w * total_kw - 1e-9 for t in range(w, slots))
    # Against the best that any schedule does: full power at negative prices, and none otherwise.
    assert (x @ prices - total_kw * prices[prices < 0].sum()) / slots <= gap_bound([g])


@st.composite
def small_sites(draw):
    prices = draw(st.lists(st.integers(0, 60), min_size=6, max_size=6))
    car = st.tuples(
        st.integers(0, 12), st.sampled_from([12, 24]), st.integers(4, 9), st.integers(4, 40)
    )
    site = {
        "window_slots": draw(st.integers(1, 5)),
        "penalty_v": draw(st.sampled_from([0.01, 0.1, 0.5, 2])),
        "alpha": draw(st.sampled_from([6, 24, 48])),  # α/R is at most what any car takes in a slot
        "group_penalty_v": draw(st.sampled_from([{}, {"2h": 1}])),
    }
    return np.repeat(prices, 6).tolist(), draw(st.lists(car, min_size=1, max_size=5)), site


@pytest.mark.slow
@quick(60)
@given(small_sites())
def test_the_upper_bounds_hold_for_the_live_policy_at_prices_of_zero_or_more(example):
    prices, cars, site = example
    rows = watched(prices, cars, **site)
    broken = {row.name for row in rows if not row.holds}
    assert broken <= {SHORT, GAP_BELOW, CLAIM}
    assert named(rows, GAP_BELOW).holds or named(rows, SHORT).measured > 0.0


def test_q_and_z_fail_when_every_price_is_negative():
    rows = watched([-20] * 12, [(0, 12, 7, 21)])
    assert named(rows, Q).bound < 0 == named(rows, Q).measured
    assert not any(named(rows, name).holds for name in (Q, Z, DELAY))


def test_z_fails_when_it_grows_faster_than_the_cars_can_charge():
    row = named(watched([5] * 12, [(0, 12, 1.4, 14)], penalty_v=1), Z)
    assert row.measured > 2 * row.bound


def test_z_fails_as_printed_once_a_car_has_left_short():
    # The proof charges at X_g, but P5 allows only the power of the cars that are there.
    g = Group(v=10, window=1, growth=1, total_kw=7, peak_demand_kw=7, top_price=10)
    slots = np.arange(400)
    q, z, _ = as_printed(g, np.full(400, 10), 7.0 * (slots < 2), 7.0 * (slots < 12))
    assert q[-1] == 14
    assert z[-1] > 3 * z_bound(g)
    assert named(watched([10] * 12, [(0, 12, 7, 14)], alpha=12), Z).holds


def test_q_fails_under_a_site_limit():
    assert not named(watched([1] * 24, [(0, 24, 7, 84)], penalty_v=1, limit_kw=1), Q).holds


def test_the_delay_bound_does_not_get_a_car_charged():
    rows = watched([50] * 96, [(0, 96, 7, 120)])
    assert named(rows, DELAY).holds
    assert named(rows, DELAY).bound > 10 * 8
    assert named(rows, SHORT).measured == 1


def test_the_gap_is_negative_when_a_car_leaves_short():
    row = named(watched([50] * 96, [(0, 96, 7, 120)]), GAP_BELOW)
    assert not row.holds
    assert row.measured == pytest.approx(-0.5)


def test_the_gap_passes_its_bound_when_a_full_car_misses_negative_prices():
    row = named(watched([0] * 6 + [-100] * 6, [(0, 12, 7, 21)], alpha=12), GAP)
    assert row.measured == pytest.approx(0.175)
    assert row.measured > 10 * row.bound


@quick(50)
@given(st.floats(0.01, 1e6), st.integers(1, 72), st.floats(0.1, 100), st.floats(0, 1000))
def test_the_gap_bound_is_never_below_peak_demand_at_the_top_price(v, w, growth, top_price):
    assert gap_bound([Group(v, w, growth, 500, 200, top_price)]) >= 200 * top_price


def test_the_gap_bound_grows_with_the_window():
    bounds = [gap_bound([Group(10, w, 1, 5000, 1000, 60)]) for w in range(1, 13)]
    assert (np.diff(bounds) > 0).all()


def test_the_v_min_step_fails_when_a_group_pays_less_than_its_optimum():
    # V_min Σ gap_g ≤ Σ V_g gap_g needs every gap_g ≥ 0. Groups are independent, so run each alone.
    prices, v = [60] * 6 + [50] * 6, np.array([0.01, 100])
    gaps = np.array(
        [named(watched(prices, [(0, 12, 7, 21)], penalty_v=g), GAP).measured for g in v]
    )
    assert gaps[0] > 0 > gaps[1]
    assert v.min() * gaps.sum() > v @ gaps


@quick(100)
@given(
    st.lists(st.integers(-30, 60), min_size=8, max_size=8),
    st.lists(st.tuples(st.integers(0, 4), st.integers(1, 5), st.integers(1, 4)), min_size=1),
)
def test_claim_1_holds_for_cars_that_share_a_stay_and_always_with_the_groups_spread(prices, cars):
    prices = np.array(prices, float)

    def gap(fleet):
        return aggregate.cost(aggregate.p3(fleet, prices) - aggregate.p2(fleet, prices), prices)

    together = fleet_of(prices, [(2, 4, kw, kw * slots) for _, kw, slots in cars])
    assert gap(together) <= relaxation_bound(together, prices) + 1e-9
    apart = fleet_of(prices, [(first, 4, kw, kw * slots) for first, kw, slots in cars])
    spread = np.ptp(prices[apart.arrival.min() : apart.departure.max()])
    assert gap(apart) <= apart.min_energy.sum() / 12_000 * spread + 1e-9


def test_claim_1_fails_when_one_cars_energy_moves_into_anothers_stay():
    row = named(watched([90] * 12 + [30] * 12, [(0, 12, 12, 24), (12, 12, 12, 24)]), CLAIM)
    assert (row.bound, row.measured, row.holds) == (0, pytest.approx(0.12), False)
