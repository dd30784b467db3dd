from datetime import UTC, datetime

import pytest

from app.backtest.figures import measure
from app.backtest.paper.tune import MAX_RUNS, Tuner
from app.backtest.simulate import simulate
from app.model.charging.past_sessions import Stay
from app.model.pricing.prices import PriceInterval
from app.model.site.settings import Site
from app.simulation.case import Case

T = datetime(2026, 5, 4, 8, tzinfo=UTC).timestamp()
FALLING = [PriceInterval(T + 300 * n, T + 300 * (n + 1), 100 - 2 * n) for n in range(48)]
TWO_GROUPS = Case.build(
    [Stay("brief", "1", T, T + 3600, 3, 12), Stay("long", "2", T, T + 7200, 36, 48)], FALLING
)


def rerun(site, **change):
    site = site.model_copy(update=change)
    drawn_kw = simulate(TWO_GROUPS, site, "lyapunov-paper", keep_promises=False).drawn_kw
    return measure(TWO_GROUPS, site, drawn_kw)


@pytest.mark.slow
@pytest.mark.parametrize("limit_kw", [None, 55])
def test_the_settings_found_charge_every_car_and_come_close_to_a_sweep(limit_kw):
    runs = []
    tuner = Tuner(TWO_GROUPS, Site(limit_kw=limit_kw, window_slots=2), lambda: runs.append(1))
    single, grouped = tuner.best_v(), tuner.best_group_v()
    for tuned in (single, grouped):
        assert rerun(tuned.site) == tuned.figures
        assert tuned.figures.cars_short == 0
    assert grouped.figures.cost < single.figures.cost < rerun(single.site, penalty_v=0.01).cost
    # Under the limit, 0.2 charges every car and 0.199 does not, so a search can only come close.
    others = [rerun(single.site, penalty_v=v) for v in (0.15, 0.2, 0.25, 0.33, 0.4, 0.6)]
    assert all(other.cars_short or other.cost > 0.999 * single.figures.cost for other in others)
    assert set(grouped.site.group_penalty_v) == {"1h", "2h"}
    assert len(runs) <= MAX_RUNS


def test_where_no_v_works_the_fewest_cars_are_short():
    case = Case.build([*TWO_GROUPS.stays, Stay("tight", "3", T, T + 1800, 6, 12)], FALLING)
    assert Tuner(case, Site(window_slots=2)).best_group_v().figures.cars_short == 1
