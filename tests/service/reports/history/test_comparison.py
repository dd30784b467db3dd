from pytest import approx

from app.service.running import ticker
from app.service.running.history import shadows

DAY = 24 * 60


def charge(wall, name, start, kwh=1):
    """One car that draws `kwh` in the slot at `start`."""
    wall.minutes = start
    wall.arrive(name, start + 5, energy_kwh=kwh, max_power_kw=12 * kwh)
    wall.minutes = start + 5
    wall.post("/departures", {"session_id": name})


def test_the_live_policy_beside_its_shadows(api):
    api.prices((0, 10, 300), (10, 600, 30))
    api.arrive("a", leaves=30, energy_kwh=2)
    assert (api.powers(), api.powers("/baselines/greedy/setpoints")) == ({"a": 0}, {"a": 12})
    api.advance()
    assert api.compare()["live"]["saving"] == 0
    api.advance(5)
    runs = api.compare()
    assert list(runs) == ["live", "greedy", "mpc"]
    assert [run["energy_kwh"] for run in runs.values()] == approx([2, 2, 2])
    assert [run["cost"] for run in runs.values()] == approx([0.06, 0.6, 0.06])
    live = runs["live"]
    assert (live["saving"], live["saving_percent"]) == (approx(0.54), approx(90))
    assert (live["cars"], live["cars_short"], live["cost_per_mwh"]) == (1, 0, approx(30))
    assert live["mean_delay_minutes"] >= 10 > runs["greedy"]["mean_delay_minutes"]
    assert api.compare(start=api.at(5), end=api.at(10))["greedy"]["cost"] == approx(0.3)
    assert api.sql("SELECT * FROM journal") == []


def test_a_car_that_leaves_early_is_short(api):
    api.arrive("a", charge_now=True)
    api.advance()
    api.post("/departures", {"session_id": "a"})
    live = api.compare()["live"]
    assert (live["cars_short"], live["shortfall_kwh"]) == (1, approx(11))


def test_late_prices_reprice_the_past(wall):
    charge(wall, "a", 0)
    charge(wall, "b", 3 * DAY)

    def priced():
        live = wall.compare(start=wall.at(-DAY))["live"]
        return live["cost"], live["unpriced_kwh"]

    assert priced() == approx((0, 2))
    wall.post("/forecasts/prices", wall.intervals((0, 5, 100)))
    assert priced() == approx((0.1, 1))
    wall.prices((0, 5, 500), (3 * DAY, 3 * DAY + 5, -20))
    assert priced() == approx((0.48, 0))


def test_any_period_sums_the_slots_in_it(wall):
    wall.prices((0, 5 * DAY, 1000))
    starts = [0, 955, 960, DAY + 60, 2 * DAY + 955, 4 * DAY]
    for index, start in enumerate(starts):
        charge(wall, str(index), start, kwh=2**index)
    edges = [-DAY, 0, 5, 960, DAY + 65, 2 * DAY + 960, 9 * DAY]
    for first in edges:
        for last in (edge for edge in edges if edge >= first):
            runs = wall.compare(start=wall.at(first), end=wall.at(last))
            kwh = sum(2**index for index, start in enumerate(starts) if first <= start < last)
            assert [run["cost"] for run in runs.values()] == approx([kwh] * 3), (first, last)


def test_a_new_tariff_leaves_the_past_alone(wall):
    wall.prices((0, DAY, 100))
    charge(wall, "a", 0)
    wall.configure(tariff={"fee_per_mwh": 50})
    charge(wall, "b", 10)
    assert wall.compare()["live"]["cost"] == approx(0.1 + 0.15)


def test_each_billing_period_pays_for_its_own_peak(wall):
    wall.configure(
        timezone="Europe/Oslo", billing_day=6, demand_charge_per_kw=10, demand_window_minutes=5
    )
    midnight = DAY + 14 * 60
    for name, start, kwh in [("a", 0, 1), ("b", midnight - 5, 3), ("c", midnight, 2)]:
        charge(wall, name, start, kwh)
    charge(wall, "d", 4 * DAY)
    live = wall.compare()["live"]
    assert (live["peak_kw"], live["demand_cost"]) == (approx(36), approx(360 + 240))


def test_a_shadow_added_later_starts_from_the_live_run(api):
    api.configure(shadows=[])
    api.prices((0, 600, 50))
    api.arrive("a", charge_now=True)
    api.advance()
    api.get("/baselines/greedy/setpoints", status=404)
    assert api.sql("SELECT id FROM shadows UNION ALL SELECT serial FROM journal") == []

    api.configure(shadows=["greedy"], policy="mpc")
    api.advance()
    assert api.powers("/baselines/greedy/setpoints") == {"a": 12}
    whole, since = api.compare(), api.compare(start=api.at(5))
    assert (whole["live"]["policy"], whole["live"]["energy_kwh"]) == ("mpc", approx(2))
    assert (whole["greedy"]["complete"], whole["live"]["saving"]) == (False, None)
    assert (since["greedy"]["complete"], since["greedy"]["energy_kwh"]) == (True, approx(1))


def test_a_lagging_shadow_uses_the_settings_of_the_time(wall, monkeypatch):
    monkeypatch.setattr(shadows, "MAX_BATCH_ENTRIES", 2)
    wall.arrive("a")
    wall.minutes = 5
    wall.configure(limit_kw=6)
    wall.minutes = 10
    ticker.tick_due(wall.service)
    assert wall.compare()["greedy"]["energy_kwh"] == approx(1.5)


def test_a_failing_shadow_is_reported_and_breaks_nothing_else(api, monkeypatch):
    step = shadows.step

    def broken(site, policy, run, inputs, **options):
        if policy == "mpc":
            raise ArithmeticError("no good")
        return step(site, policy, run, inputs, **options)

    with monkeypatch.context() as patch:
        patch.setattr(shadows, "step", broken)
        api.arrive("a", charge_now=True)
        api.advance()
        assert api.powers() == api.powers("/baselines/greedy/setpoints") == {"a": 12}
        assert "no good" in api.get("/baselines/mpc/setpoints", status=503)["detail"]
        assert "shadow_failed" in api.get("/status")["degraded"]
        assert api.sql("SELECT * FROM journal") == []
    api.advance()
    assert api.powers("/baselines/mpc/setpoints") == {"a": 12}
    assert not api.compare()["mpc"]["complete"]


def test_a_busy_shadow_does_not_hold_up_the_live_run(wall):
    with wall.service.db.begin() as conn:
        conn.exec_driver_sql("SELECT * FROM shadows FOR UPDATE")
        wall.arrive("a", charge_now=True)
        ticker.follow_up(wall.service, wait=False)
        assert [shadow["lag"] for shadow in wall.get("/status")["shadows"]] == [2, 2]
        wall.configure(shadows=["mpc-paper"])
    assert wall.powers() == {"a": 12}


def test_demand_charges_are_billed_from_settled_days_and_from_today(wall):
    """The clock starts on Monday 4 May at 08:00."""
    evening = {"price_per_kw": 15, "start": "16:00", "end": "20:00", "ratchet_percent": 50}
    steps = [{"from_kw": 0, "price": 100}, {"from_kw": 30, "price": 300}]
    wall.configure(
        demand_charges=[evening, {"steps": steps, "top_days": 2}], demand_window_minutes=5
    )
    for name, start, kwh in [("a", 0, 3), ("b", 9 * 60, 2), ("c", DAY, 1)]:
        charge(wall, name, start, kwh)
    assert wall.compare()["live"]["demand_cost"] == approx(15 * 24 + 100)
    charge(wall, "d", 3 * DAY, 2.5)
    may = 15 * 24 + 300
    assert [run["demand_cost"] for run in wall.compare().values()] == approx([may] * 3)

    charge(wall, "e", 30 * DAY + 9 * 60, 0.5)
    june = 15 * 12 + 100
    assert wall.compare()["live"]["demand_cost"] == approx(may + june)
    assert wall.compare(start="2026-06-01T00:00Z")["live"]["demand_cost"] == approx(june)
    wall.configure(demand_charges=[evening | {"price_per_kw": 1}])
    assert wall.compare()["live"]["demand_cost"] == approx(may + 12)
