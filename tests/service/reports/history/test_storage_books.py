"""Batteries and lent energy in the books: as a backtest counts them, and on drivers' bills."""

import csv
from decimal import Decimal

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from app.backtest.figures import measure
from app.files.sessions.read import read_sessions
from app.model.charging.past_sessions import Stay
from app.model.pricing.prices import PriceInterval
from app.model.site.settings import Site
from app.service import words
from app.simulation.case import Case
from tests.api.routes.drivers.test_bills import AUTH, bills, go_to_june, lines
from tests.conftest import START_S

PRICES = (0, 15, 900), (15, 25, 100), (25, 35, 50), (35, 600, 200)
SLOTS = 8
BATTERY = {"id": "b", "capacity_kwh": 20, "max_charge_kw": 12, "max_discharge_kw": 12}
LENDS = {"energy_kwh": 1, "max_discharge_kw": 12, "lend_kwh": 1, "driver_id": "ann"}


def test_the_service_counts_storage_as_a_backtest_does(api):
    settings = {"batteries": [BATTERY], "lending_wear_per_mwh": 40, "demand_charge_per_kw": 0.01}
    api.configure(shadows=["greedy"], **settings)
    api.prices((-60, 0, 5000), *PRICES)  # those from before the site was made do not count
    building_kw = np.array([30.0, 30, 30, 5, -20, -20, 5, 5])
    paths = {"live": "/setpoints", "greedy": "/baselines/greedy/setpoints"}
    powers, stored_kwh = {run: [] for run in paths}, 4
    one_way = 0.85**0.5
    for slot, load_kw in enumerate(building_kw):
        api.read(battery_id="b", stored_kwh=stored_kwh)
        api.read(load_kw=max(load_kw, 0), solar_kw=max(-load_kw, 0))
        if slot == 0:
            api.arrive("a", 5 * SLOTS, **LENDS)
        for run, path in paths.items():
            told = api.get(path)
            powers[run].append([told[kind][0]["power_kw"] for kind in ("setpoints", "batteries")])
        battery_kw = powers["live"][-1][1]
        stored_kwh += battery_kw / 12 * (one_way if battery_kw > 0 else 1 / one_way)
        api.advance()

    prices = [PriceInterval(START_S + 60 * a, START_S + 60 * b, p) for a, b, p in PRICES]
    stay = Stay("a", "bay-a", START_S, START_S + 300 * SLOTS, 1, 12)
    case = replace(Case.build([stay], prices), building_kw=building_kw)
    runs = api.compare(end=api.at(5 * SLOTS))
    for run, both in powers.items():
        car_kw, battery_kw = np.array(both).T
        ours = measure(case, Site(**settings), [car_kw], {"b": battery_kw})
        for name in ("cost", "energy_cost", "demand_cost", "peak_kw", "energy_kwh"):
            assert runs[run][name] == approx(getattr(ours, name), abs=1e-3), (run, name)
    assert runs["live"]["lent_kwh"] > 0.5 and runs["greedy"]["lent_kwh"] == 0
    # Greedy's battery covers the load and stores the surplus, whatever the price.
    assert np.sign(powers["greedy"])[:, 1].tolist() == (-np.sign(building_kw)).tolist()

    whole, statement = api.compare()["live"], api.get("/statement")
    assert statement["storage_cost"] == approx(whole["storage_cost"]) and whole["storage_cost"] < 0
    assert statement["energy_cost"] == approx(api.session("a")["cost"])
    assert api.metric("storage_cost", run="live") == approx([whole["storage_cost"]])
    timeline = api.get("/console/timeline")
    past = slice(timeline["present"] - SLOTS, timeline["present"])
    shown = np.array([timeline["cars_kw"][past], timeline["battery_kw"][past]]).T
    assert shown == approx(np.array(powers["live"]), abs=0.01)

    drawn_kw = np.maximum(np.array(powers["live"])[:, 0], 0)
    solar_kwh = np.minimum(drawn_kw, np.maximum(-building_kw, 0)).sum() / 12
    for by in ("day", "week", "month"):
        [period] = api.get("/console/history", by=by)["periods"]
        assert period["solar_kwh"] == approx(solar_kwh, abs=1e-3) and solar_kwh > 0
        assert period["grid_kwh"] == approx(drawn_kw.sum() / 12 - solar_kwh, abs=1e-3)
        for name in ("energy_cost", "energy_saving", "peak_kw"):
            assert period[name] == approx(whole[name])
    api.get("/console/history", by="year", status=422)
    # Of 3 kWh from storage the building takes 1, so the cars get 2 of their 5 from it.
    used = "cars_kwh = 5, building_kwh = 1, battery_kwh = -2, lent_kwh = 1"
    slots = len(api.sql(f"UPDATE usage SET {used} WHERE run = 'live' RETURNING slot"))
    [period] = api.get("/console/history")["periods"]
    assert (period["grid_kwh"], period["storage_kwh"]) == approx((3 * slots, 2 * slots))


@pytest.mark.parametrize("price", [{"per_kwh": 3.335}, {"cost_plus_per_kwh": 0.5}])
def test_a_driver_who_lends_pays_no_more_than_one_who_does_not(api, price):
    api.configure(shadows=[], lending_wear_per_mwh=40, driver_prices=[{"id": "default"} | price])
    api.prices(*PRICES)
    api.configure(meter_timeout_s=3600)
    api.read(load_kw=40)
    for name in ("ann", "bob", "cy"):
        api.arrive(name, 40, **LENDS | {"driver_id": name, "lend_kwh": int(name != "bob")})
    api.advance(3)
    api.post("/departures", {"session_id": "cy"})  # before her refill
    api.advance(SLOTS - 3)
    ann, (own, other, early) = api.session("ann"), bills(api).values()

    assert ann["lent_kwh"] == approx(0.9025, abs=1e-3) and ann["refill_kwh"] == approx(1, abs=1e-3)
    assert [kind for kind, _ in lines(own)] == ["energy", "refill", "wear"]
    assert lines(own)[2] == ("wear", "-0.04")
    assert Decimal(other["total"]) - Decimal(own["total"]) in (Decimal("0.04"), Decimal("0.05"))
    assert (own["energy_kwh"], other["energy_kwh"]) == ("1.000", "1.000")
    assert lines(early) == [("refill", "-3.34" if "per_kwh" in price else "-1.40"), lines(own)[2]]
    [row, *_] = csv.DictReader(api.get("/bills", format="csv").splitlines())
    assert sum(Decimal(row[kind]) for kind in ("energy", "refill", "wear")) == Decimal(row["total"])
    assert row["lent_kwh"] == own["lent_kwh"] != "0.000"
    for language in ("en", "de", "nl", "nb", "fr", "es"):
        page = api.client.get("/bill-page", headers=AUTH | {"Accept-Language": language}).text
        assert words.of(language)["bill_refill"].split("{")[0] in page
    assert api.get("/statement")["drivers"][0]["credit"] == approx(ann["credit"])

    exported = api.get("/sessions", format="csv").encode()
    stay = read_sessions(exported, "sessions.csv").stays[0]
    assert (stay.energy_kwh, stay.max_discharge_kw, stay.lend_kwh) == approx((1, 12, 1), abs=1e-3)

    go_to_june(api)
    closed = api.post("/closed-months", {"month": "2026-05"})
    api.configure(lending_wear_per_mwh=900, efficiency=0.5)
    assert api.get("/bills", month="2026-05") == closed and not bills(api, "2026-06")
