"""Setpoints and fallbacks under grid limits that come and go at random."""

import random

import numpy as np
import pytest

from app.control.limits.limits import build_limits
from app.control.state.cars import Cars
from app.forecast.building import with_posted
from app.model.events import BuildingForecast
from app.model.grid.grid_limits import Grid, GridLimit
from app.model.site.settings import Site
from app.model.slots import to_datetime
from tests.control.rig import POLICIES, Rig


@pytest.mark.parametrize("policy", POLICIES)
def test_setpoints_fit_each_limit_in_force_and_fallbacks_each_one_to_come(policy):
    rng, rig = random.Random(policy), Rig([80, 20, 90, 10], policy=policy)
    limits, binding = [], 0
    for number in range(12):
        start_s = rig.now_s + rng.choice([0, 0, 400, 1500])
        span = {"start": to_datetime(start_s), "end": to_datetime(start_s + rng.uniform(1, 900))}
        scope, limit_kw = rng.choice(["site", "controllable"]), rng.uniform(0, 15)
        limits.append(GridLimit(source="s", id=str(number), scope=scope, limit_kw=limit_kw, **span))
        rig.site = rig.site.under(Grid(limits=limits, fallback_kw=9))
        rig.arrive(str(number), rng.uniform(0.5, 3), 20, 11)

        points = rig.setpoints.values()
        now_kw = min((e.limit_kw for e in limits if e.holds(rig.now_s)), default=1e9)
        ever_kw = min([9, *(e.limit_kw for e in limits if e.end_s > rig.now_s)])
        power_kw = sum(point.power_kw for point in points)
        assert power_kw <= now_kw + 1e-6
        assert sum(point.fallback_kw for point in points) == pytest.approx(ever_kw, abs=1e-3)
        binding += power_kw > now_kw - 0.01
        rig.tick()
    assert binding


def test_a_forecast_that_stands_in_for_a_meter_gives_no_surplus():
    limit = GridLimit(source="s", id="a", scope="controllable", limit_kw=4)
    site, now_s = Site().under(Grid(limits=(limit,))), 3000
    posted = BuildingForecast(None, 10, np.array([1.0]), np.array([9.0]))
    meters = {"": with_posted(None, posted, now_s)}
    assert build_limits(site, Cars.arriving([], now_s, 0), meters, now_s, 1).headroom.tolist() == [
        [4]
    ]
