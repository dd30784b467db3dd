import math

from app.api.bodies import MAX_BODY_BYTES


def test_bad_input_names_its_field_and_changes_nothing(api):
    before = api.sql("SELECT serial, settings FROM sites")
    booking = {"arrival": api.at(9), "departure": api.at(5), "energy_kwh": 1, "max_power_kw": 1}
    cars = {
        "departure": ["2026-05-04T12:00:00", "2026-05-04", 1777896000, "9999-12-31T23:59:59-12:00"],
        "energy_kwh": [math.nan, math.inf, -1, True, "lots"],
        "max_power_kw": [0],
        "min_power_kw": [13],
        "soc_percent": [101],
        "charger_id": ["", "a\x00b", "\ud800", "x" * 129],
        "colour": ["red"],
    }
    cases = [
        *(("POST", "/arrivals", api.car("a", **{f: v}), f) for f in cars for v in cars[f]),
        ("POST", "/arrivals", [], "body"),
        ("POST", "/prices", api.intervals((0, 60, 1), (45, 60, 2)), "intervals.1.start"),
        ("POST", "/prices", api.intervals((0, 5, 1), (5, 5, 2)), "intervals.1.end"),
        ("POST", "/prices", api.intervals((0, 5e7, 1)), "intervals"),
        ("POST", "/forecasts/prices", api.intervals((0, 5, math.nan)), "intervals.0.price_per_mwh"),
        ("POST", "/forecasts/arrivals", {"arrivals": [booking]}, "arrivals.0.departure"),
        ("PATCH", "/site", {"limit_kw": 5, "timezone": "Mars/Olympus"}, "timezone"),
        ("PATCH", "/site", {"policy": "offline"}, "policy"),
        ("PATCH", "/site", {"limit": None}, "limit"),
        ("PATCH", "/site", {"tariff": {"fee_per_mwh": math.nan}}, "tariff.fee_per_mwh"),
        ("PATCH", "/site", {"circuits": [{"id": "a", "parent": "b"}]}, "circuits.0.parent"),
        ("POST", "/keys", {"role": "charger"}, "charger_id"),
        ("POST", "/keys", {"role": "viewer", "sites": ["nowhere"]}, "sites"),
    ]
    for method, path, body, field in cases:
        problem = api.call(method, path, body, status=422)
        assert problem["errors"][0]["field"] == field, problem
        assert problem["detail"].startswith(f"{field}: ")
    assert api.sql("SELECT serial, settings FROM sites") == before
    assert api.sql("SELECT day FROM prices UNION ALL SELECT 1 FROM sessions") == []


def test_bad_queries_name_their_field(api):
    for path, query in [
        ("/comparison", {"start": "2026-05-04T08:00:00"}),
        ("/comparison", {"end": api.at(0), "start": api.at(5)}),
        ("/setpoints", {"charger_id": "\x00"}),
        ("/setpoints", {"site": ""}),
        ("/status", {"site": "\x00"}),
        ("/setpoints/history", {"cursor": "9" * 30 + "-1"}),
        ("/sessions", {"limit": 0}),
    ]:
        assert api.get(path, status=422, **query)["errors"][0]["field"] == next(iter(query))


def test_every_kind_of_refusal_is_a_problem(api, config):
    key = {"Authorization": f"Bearer {config.admin_key}"}
    form = key | {"Content-Type": "application/x-www-form-urlencoded"}
    client, huge = api.client, b" " * (MAX_BODY_BYTES + 1)
    for answer, status, words in [
        (client.get("/site"), 401, "Bearer"),
        (client.get("/nowhere"), 404, "Not Found"),
        (client.delete("/site", headers=key), 405, "Not Allowed"),
        (client.get("/setpoints?site=x", headers=key), 404, "no site 'x'"),
        (client.post("/prices", content="{", headers=key), 422, "not JSON"),
        (client.post("/arrivals", content="a=1", headers=form), 422, "not JSON"),
        (client.post("/arrivals", content=huge, headers=key), 413, "16 MiB"),
        (client.post("/arrivals", content=iter([huge]), headers=key), 413, "16 MiB"),
    ]:
        assert answer.headers["content-type"] == "application/problem+json"
        assert answer.status_code == answer.json()["status"] == status
        assert words in answer.json()["detail"]


def test_json_sent_as_curl_sends_it_is_accepted(api, config):
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    key = {"Authorization": f"Bearer {config.admin_key}"}
    assert api.client.patch("/site", content='{"limit_kw": 7}', headers=form).status_code == 401
    answer = api.client.patch("/site", content='{"limit_kw": 7}', headers=form | key)
    assert answer.json()["limit_kw"] == 7


def test_the_openapi_examples_are_accepted(api):
    document = api.get("/openapi.json", key=None)
    schemas = document["components"]["schemas"]
    prices = document["paths"]["/prices"]["post"]["requestBody"]["content"]
    schemas["Prices"] = prices["application/json"]["schema"]
    for method, path, name, status in [
        ("POST", "/prices", "Prices", 200),
        ("POST", "/forecasts/arrivals", "ExpectedCars", 200),
        ("POST", "/arrivals", "NewArrival", 201),
        ("PATCH", "/sessions/s-1042", "SessionChange", 200),
        ("POST", "/readings", "Reading", 200),
        ("POST", "/readings", "Readings", 200),
        ("POST", "/curtailments", "NewCurtailment", 201),
        ("POST", "/departures", "NewDeparture", 200),
        ("POST", "/keys", "NewKey", 201),
        ("POST", "/sites", "NewSite", 201),
    ]:
        api.call(method, path, schemas[name]["examples"][0], status=status)
    assert "HTTPValidationError" not in str(document)
