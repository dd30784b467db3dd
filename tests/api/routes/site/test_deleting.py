from pytest import approx

from app.store.postgres.tables import metadata


def fill(api, site):
    api.post("/prices", api.intervals((0, 60, 50)), site=site)
    api.post("/arrivals", api.car("a", driver_id="d"), status=201, site=site)
    api.post("/stations", {"id": "s"}, status=201, site=site)
    api.post("/feeds", {"kind": "energy-charts", "zone": "NL"}, status=201, site=site)
    api.post("/driver-links", {}, site=site)
    api.advance(2)
    api.post("/departures", {"session_id": "a"}, site=site)


def test_a_deleted_site_leaves_nothing_and_takes_nothing_of_another(api, valkey):
    api.post("/sites", {"id": "a/b"}, status=201)
    for site in ("default", "a/b"):
        fill(api, site)
    own, both = (
        api.post("/keys", {"role": "viewer", "sites": sites}, status=201)["key"]
        for sites in (["a/b"], ["a/b", "default"])
    )
    api.get("/status", key=own, site="a/b")
    other = api.compare()

    api.call("DELETE", "/sites/a/b", status=204)
    api.call("DELETE", "/sites/a/b", status=404)
    api.get("/setpoints", site="a/b", status=404)
    for table in (t for t in metadata.sorted_tables if "site_id" in t.c):
        assert api.sql(f"SELECT * FROM {table} WHERE site_id = 'a/b'") == []
    assert not valkey.keys("*a/b*")
    assert api.compare() == other and len(api.get("/feeds")["feeds"]) == 1

    api.post("/sites", {"id": "a/b"}, status=201)
    api.post("/arrivals", api.car("new"), status=201, site="a/b")
    assert api.powers(site="a/b") == {"new": 12}
    api.get("/status", key=own, site="a/b", status=401)
    api.get("/status", key=both, site="a/b", status=403)
    api.get("/status", key=both)


def test_the_default_site_comes_back_empty(api):
    api.configure(limit_kw=5)
    fill(api, "default")
    api.call("DELETE", "/sites/default", status=204)
    assert api.get("/site")["limit_kw"] is None
    assert (
        api.get("/sessions", state="all")["sessions"]
        == api.sql("SELECT id FROM price_sources")
        == []
    )


def test_deleted_prices_give_way_to_the_forecast_in_the_plan_and_in_past_costs(api):
    api.post("/forecasts/prices", api.intervals((0, 600, 50)))
    api.prices((0, 60, 50_000))
    api.arrive("a", charge_now=True)
    api.advance()
    span = {"start": api.at(0), "end": api.at(28)}
    assert api.call("DELETE", "/prices", **span) == {"slots": 6, "revised": True}
    assert api.call("DELETE", "/prices", **span) == {"slots": 0, "revised": False}
    assert api.compare()["live"]["cost"] == approx(0.05)
    left = api.get("/prices", start=api.at(0), end=api.at(90))
    assert left["prices"] == api.intervals((30, 60, 50_000))["intervals"]
    assert api.call("DELETE", "/forecasts/prices", **span)["slots"] == 6
    assert api.compare()["live"]["unpriced_kwh"] == approx(1)
    assert "end" in api.call("DELETE", "/prices", start=api.at(0), status=422)["detail"]
