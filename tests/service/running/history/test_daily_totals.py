"""Retention, and a clock that is far out."""

import pytest
from pytest import approx

from app.service.clock import WallClock
from app.service.running import startup, ticker
from tests.conftest import START_S
from tests.service.reports.history.test_comparison import DAY, charge

TABLES = ("setpoints", "sessions", "prices", "usage", "outcomes")


def host(open_api, *, knows_uptime=True):
    """`minutes` have really passed, and the clock is `wrong_by` ahead."""
    api = None

    def passed_s():
        return 60 * getattr(api, "minutes", 0)

    def read():
        return START_S + passed_s() + 60 * getattr(api, "wrong_by", 0)

    api = open_api(WallClock(read, uptime=lambda: ("boot", passed_s()) if knows_uptime else None))
    api.configure(retention_days=35, shadows=[])
    return api


def live_until(api, minutes, wrong_by=0):
    api.minutes, api.wrong_by = minutes, wrong_by
    ticker.tick_due(api.service)
    ticker.follow_up(api.service, wait=True)


def rows(api):
    return [api.sql(f"SELECT count(*) FROM {table}")[0][0] for table in TABLES]


def test_retention_deletes_only_what_is_older_and_keeps_the_totals(open_api):
    api = host(open_api)
    for name, day in (("old", 0), ("young", 6)):
        api.prices((day * DAY, day * DAY + 5, 100))
        charge(api, name, day * DAY)
    live_until(api, 35 * DAY)
    assert rows(api) == [2] * 5
    live_until(api, 41 * DAY)
    assert rows(api) == [1] * 5
    api.configure(timezone="America/Los_Angeles")
    weeks = api.get("/console/history", by="week")["periods"]
    assert [week["first_day"] for week in weeks[:2]] == ["2026-05-04", "2026-05-11"]
    assert [week["grid_kwh"] for week in weeks[:2]] == [None, 0]
    assert weeks[0]["energy_kwh"] == api.compare()["live"]["energy_kwh"] > 0
    assert len(api.get("/console/history")["periods"]) == 14
    assert api.sql("SELECT id FROM sessions") == [("young",)]
    api.prices((0, 5, 999))
    assert api.compare()["live"]["cost"] == approx(0.2)
    live = api.compare(start=api.at(0), end=api.at(60))["live"]
    assert (live["cost"], live["cars"]) == (approx(0.1), 1)


@pytest.mark.parametrize("knows_uptime", [True, False])
def test_a_clock_two_years_ahead_deletes_nothing_and_loses_no_energy(open_api, knows_uptime):
    api = host(open_api, knows_uptime=knows_uptime)
    api.prices((0, 5, 100))
    charge(api, "before", 0)
    for minutes in (10, DAY, 2 * DAY):
        live_until(api, minutes, wrong_by=730 * DAY)
    api.arrive("meanwhile", 733 * DAY, energy_kwh=1)
    live_until(api, 2 * DAY + 5, wrong_by=730 * DAY)
    api.post("/departures", {"session_id": "meanwhile"})
    live_until(api, 2 * DAY + 10)
    charge(api, "after", 3 * DAY)
    live_until(api, 5 * DAY)
    assert len(api.get("/sessions", state="closed")["sessions"]) == 3
    assert rows(api)[2] == 1
    assert api.compare()["live"]["energy_kwh"] == approx(3)


def test_totals_heal_where_a_wrong_clock_has_moved_retention_ahead(open_api):
    api = host(open_api)
    charge(api, "a", 0)
    live_until(api, 2 * DAY)
    api.sql("DELETE FROM totals RETURNING 1")
    api.sql("DELETE FROM retention RETURNING 1")
    api.sql(f"INSERT INTO retention VALUES ('default', {START_S // 86_400 + 330}) RETURNING 1")
    startup.prepare(api.service)
    assert api.compare()["live"]["energy_kwh"] == approx(1)
