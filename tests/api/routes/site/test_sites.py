import re
from pathlib import Path

import pytest
from pytest import approx

from app.api.routes.charging.setpoints import Queues, Setpoints
from app.service.reports.metrics import HELP
from tests.conftest import ADMIN_KEY

pytestmark = pytest.mark.smoke


def test_a_patch_merges_and_null_resets(api):
    api.configure(limit_kw=50, caution=3, tariff={"fee_per_mwh": 5}, group_alpha={"a": 1, "b": 2})
    site = api.configure(
        caution=None,
        billing_day=None,
        tariff={"tax_percent": 25},
        group_alpha={"a": None, "z": None},
    )
    assert (site["limit_kw"], site["caution"], site["billing_day"]) == (50, 1, None)
    assert (site["tariff"]["fee_per_mwh"], site["tariff"]["tax_percent"]) == (5, 25)
    assert site["group_alpha"] == {"b": 2}
    assert api.configure(**api.get("/site")) == site


def test_a_lowered_limit_holds_before_the_request_returns(api):
    for name in "ab":
        api.arrive(name, leaves=60)
    api.configure(limit_kw=10)
    assert sum(api.powers().values()) == approx(10)
    status = api.get("/status")
    assert set(status["degraded"]) == {"no_prices", "promise_at_risk"}
    assert [(load["limit"], load["cars"]) for load in status["loads"]] == [(10, approx(10))]


def test_sites_are_apart(api):
    api.post("/sites", {"id": "depot/2", "limit_kw": 4}, status=201)
    api.post("/sites", {"id": "depot/2"}, status=409)
    api.arrive("a", charge_now=True)
    api.post("/arrivals", api.car("a", charge_now=True), site="depot/2", status=201)
    api.advance()
    assert (api.powers(), api.powers(site="depot/2")) == ({"a": 12}, {"a": approx(4)})
    assert api.get("/setpoints", site="depot/2")["slot_start"] == api.at(5)


def test_only_a_change_to_the_present_price_revises(api):
    api.prices((5, 600, 50))
    assert api.post("/forecasts/prices", api.intervals((0, 5, 900)))["revised"]
    assert api.arrive("a")["power_kw"] == 0
    assert api.prices((0, 5, -40)) == {"slots": 1, "revised": True}
    assert api.powers()["a"] > 0
    assert not api.prices((0, 5, -40), (60, 65, 10))["revised"]
    assert not api.post("/forecasts/prices", api.intervals((0, 5, 800)))["revised"]
    assert api.get("/status")["price_per_mwh"] == -40
    assert api.prices() == {"slots": 0, "revised": False}


def test_retried_bookings_are_not_doubled(api):
    van = {"arrival": api.at(60), "departure": api.at(120), "energy_kwh": 9, "max_power_kw": 11}
    for _ in range(2):
        body = {"arrivals": [van, van, van | {"booking_id": "x"}]}
        assert api.post("/forecasts/arrivals", body) == {"expected": 3}
    assert api.sql("SELECT sum(energy_kwh) FROM bookings") == [(27,)]
    api.post("/forecasts/arrivals", {"arrivals": [van | {"booking_id": "x", "energy_kwh": 0}]})
    assert api.sql("SELECT sum(energy_kwh) FROM bookings") == [(18,)]


def test_what_redis_holds_has_the_documented_shape(api):
    api.prices((0, 600, 50))
    api.arrive("a")
    for path, model in (("/setpoints", Setpoints), ("/queues", Queues)):
        answer = api.get(path)
        assert answer[path[1:]]
        assert model.model_validate(answer).model_dump(mode="json") == answer
    assert api.get("/setpoints", charger_id="idle") == {"slot_start": api.at(0), "setpoints": []}


def test_history_pages_through_every_setpoint(api):
    api.arrive("a")
    api.arrive("b")
    api.advance(2)
    whole = api.get("/setpoints/history")["setpoints"]
    assert [(p["session_id"], p["cause"]) for p in whole] == [
        *[("a", "arrival"), ("a", "arrival"), ("b", "arrival")],
        *[("a", "tick"), ("b", "tick")] * 2,
    ]
    pages = [api.get("/setpoints/history", limit=2)]
    while cursor := pages[-1]["next"]:
        pages.append(api.get("/setpoints/history", limit=2, cursor=cursor))
    assert [p for page in pages for p in page["setpoints"]] == whole
    span = {"start": "2026-05-04T10:05:00 02:00", "end": api.at(10), "charger_id": "bay-b"}
    assert api.get("/setpoints/history", **span)["setpoints"] == [whole[4]]


def test_metrics_come_from_the_stores_and_name_no_session(api, open_api):
    api.configure(limit_kw=30)
    api.prices((0, 600, 100))
    api.arrive("private", charge_now=True)
    api.get("/sessions/private")
    api.advance()
    assert "private" not in api.get("/metrics")

    other = open_api(api.service.clock)

    assert other.metric("limit_kw") == [30]
    assert other.metric("power_kw", run="live") == [12]
    assert other.metric("cost", run="live") == [approx(0.1)]
    api.prices((0, 5, 300))
    assert other.metric("cost", run="live") == [approx(0.3)]


def test_the_docs_list_every_metric_and_route(api):
    docs = Path(__file__).parents[4] / "docs"
    own = {family.name for family in api.service.instruments.registry.collect()}
    names = {*HELP, *(n.removeprefix("driftcharge_") for n in own if n.startswith("driftcharge"))}
    listed = set(re.findall(r"`(\w+?)(?:_total)?`", (docs / "metrics.md").read_text()))
    assert {name.removesuffix("_total") for name in names} <= listed
    page = (docs / "api.md").read_text()
    for path in api.get("/openapi.json")["paths"]:
        assert f"{path}`" in page


def test_put_replaces_every_setting_and_only_an_admin_makes_a_site(api):
    api.configure(limit_kw=50, caution=3)
    operator = api.post("/keys", {"role": "operator"}, status=201)["key"]
    site = api.call("PUT", "/site", {"caution": 2, "billing_day": None}, key=operator)
    assert (site["limit_kw"], site["caution"], site["billing_day"]) == (None, 2, None)
    api.call("PUT", "/site", {"limit_kw": 1, "chargers": [{"id": "a"}]}, status=422)
    assert api.get("/site") == site
    api.call("PUT", "/site", {}, site="new", key=operator, status=403)
    assert api.call("PUT", "/site", {"limit_kw": 9}, site="new", status=201)["limit_kw"] == 9


def test_curtailments_are_added_replaced_lifted_and_dropped(api):
    api.configure(limit_kw=30, circuits=[{"id": "garage"}], shadows=[])
    api.arrive("a", charge_now=True)

    def curtail(status=201, **cut):
        return api.post("/curtailments", cut, status=status)

    later = {"start": api.at(60), "end": api.at(90), "limit_kw": 0}
    assert curtail(**later) == curtail(**later)
    curtail(end=api.at(5), limit_kw=4)
    assert api.powers() == {"a": approx(4)}
    api.advance()
    assert api.powers() == {"a": 12}
    cuts = curtail(**later | {"limit_kw": 2})["curtailments"]
    assert [(cut["start"], cut["limit_kw"]) for cut in cuts] == [(api.at(60), 2)]

    for cut, field in [
        ({"start": api.at(0), "end": api.at(5), "limit_kw": 1}, "end"),
        (later | {"circuit": "shed"}, "circuit"),
        (later | {"circuit": "garage", "limit_a": 6}, "limit_a"),
        ({"end": api.at(90)}, "body"),
    ]:
        assert curtail(422, **cut)["errors"][0]["field"] == field
    curtail(end=api.at(30), limit_kw=3)
    curtail(end=api.at(30), limit_kw=3, circuit="garage")
    assert len(api.call("DELETE", "/curtailments", circuit="garage")["curtailments"]) == 2
    assert api.call("DELETE", "/curtailments", start=api.at(5))["curtailments"] == cuts
    assert (api.powers(), api.get("/site")["limit_kw"]) == ({"a": 12}, 30)


def test_a_site_with_a_fixed_tariff_needs_no_posted_price(api):
    cheap = {"start": "10:15", "end": "11:00", "price_per_mwh": 70}
    tariff = {"periods": [cheap, {"price_per_mwh": 230}], "fee_per_mwh": 10, "tax_percent": 25}
    api.configure(timezone="Europe/Oslo", tariff=tariff, caution=0, shadows=["greedy"])
    fallbacks = api.metric("fallbacks_total")
    assert api.arrive("a", leaves=60, energy_kwh=2)["power_kw"] == 0
    status = api.get("/status")
    assert (status["degraded"], status["price_per_mwh"]) == ([], 300)
    assert api.metric("price_per_mwh") == [300]
    api.advance(12)
    live, greedy = api.compare().values()
    assert (live["cost"], live["unpriced_kwh"], greedy["cost"]) == approx((0.2, 0, 0.6), abs=1e-4)
    assert api.metric("cost", run="live") == [approx(0.2, abs=1e-4)]
    assert api.metric("fallbacks_total") == fallbacks


@pytest.mark.parametrize("method", ["PATCH", "PUT"])
def test_the_second_of_two_editors_is_refused(api, method):
    key = {"Authorization": f"Bearer {ADMIN_KEY}"}

    def edit(tag, limit_kw, site="default"):
        headers = key | {"If-Match": tag}
        return api.client.request(
            method, f"/site?site={site}", json={"limit_kw": limit_kw}, headers=headers
        )

    read = api.client.get("/site", headers=key).headers["etag"]
    first = edit(read, 10)
    assert (first.status_code, edit(read, 20).status_code) == (200, 412)
    assert api.get("/site")["limit_kw"] == 10
    assert edit(f'"other", W/{first.headers["etag"]}', 30).is_success
    assert edit("*", 40).is_success
    assert edit("*", 40, "nowhere").is_client_error
