"""A backtest is evidence about production only if both decide alike."""

from datetime import UTC, datetime

import numpy as np
import pytest
from msgspec import structs

from app.backtest.figures import load_kw, measure
from app.backtest.replay import replay
from app.backtest.simulate import simulate
from app.client import Client
from app.model.charging.past_sessions import Stay
from app.model.site.settings import Site
from app.simulation.by_slot.generated import workplace_prices
from app.simulation.case import Case
from tests.conftest import ADMIN_KEY

MIDNIGHT_S = datetime(2026, 5, 4, tzinfo=UTC).timestamp()


def two_waves(*, stated):
    """Three cars, an empty site, and three more. What drivers state may be wrong."""
    rng, stays = np.random.default_rng(1), []
    for car in range(6):
        arrival_s = MIDNIGHT_S + 8 * 3600 + 300 * (16 * (car // 3) + int(rng.integers(1, 4)))
        departure_s, kwh = arrival_s + 300 * int(rng.integers(8, 12)), int(rng.integers(2, 5))
        stay = Stay(f"car-{car}", f"bay-{car % 3}", arrival_s, departure_s, kwh, 11)
        if stated:
            said_s = departure_s + 600 * (car % 3 - 1)
            said_kwh = kwh + car % 2
            stay = structs.replace(stay, stated_departure_s=said_s, stated_energy_kwh=said_kwh)
        stays.append(stay)
    return Case.build(stays, *workplace_prices(MIDNIGHT_S, 1, 0), known_slots=3)


@pytest.mark.parametrize(
    ("policy", "settings", "stated"),
    [
        ("lyapunov", {}, False),
        ("lyapunov", {"limit_kw": 16, "demand_charge_per_kw": 0.05}, True),
        ("mpc", {}, True),
        ("mpc", {"limit_kw": 16}, False),
    ],
)
def test_simulate_gives_the_setpoints_of_a_replay_over_http(api, policy, settings, stated):
    case, site = two_waves(stated=stated), Site(policy=policy, **settings)
    api.configure(policy=policy, shadows=[], **settings)
    live = replay(case, Client(api.client, ADMIN_KEY)).drawn_kw
    simulated = simulate(case, site, policy).drawn_kw

    assert np.concatenate(live) == pytest.approx(np.concatenate(simulated), abs=1e-4)
    at_once = simulate(case, site, "greedy").drawn_kw
    assert np.abs(load_kw(case, live) - load_kw(case, at_once)).max() > 1
    if not stated:
        ours, billed = measure(case, site, simulated), api.compare()["live"]
        for name in ("cost", "energy_kwh", "peak_kw", "cars_short", "mean_delay_minutes"):
            assert getattr(ours, name) == pytest.approx(billed[name], abs=0.01), name


def test_a_replay_posts_and_follows_the_sites_battery(api):
    battery = {"id": "store", "capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}
    settings = {"batteries": [battery], "demand_charge_per_kw": 10}
    case = two_waves(stated=False)
    api.configure(shadows=[], **settings)
    live_kw = replay(case, Client(api.client, ADMIN_KEY)).batteries_by_id_kw()["store"]
    simulated_kw = simulate(case, Site(**settings), "lyapunov").batteries_kw["store"]
    assert live_kw.min() < -1 and live_kw == pytest.approx(simulated_kw, abs=0.01)
