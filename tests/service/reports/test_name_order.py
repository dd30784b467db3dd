"""Statements and bills list names as people count, in every format."""

import csv

from tests.api.routes.drivers.test_bills import charge

NUMBERS = ("1", "2", "10")


def assert_in_order(text, prefix):
    places = [text.index(f"{prefix}{number}<") for number in NUMBERS]
    assert places == sorted(places)


def test_2_comes_before_10(api):
    api.configure(shadows=[], driver_prices=[{"id": "default", "per_kwh": 1}])
    api.prices((0, 600, 50))
    drivers, chargers = ([f"{prefix}{n}" for n in NUMBERS] for prefix in ("flat-", "bay-"))
    for number in ("10", "1", "2"):
        charge(api, number, f"flat-{number}")

    statement = api.get("/statement")
    assert [line["name"] for line in statement["drivers"]] == drivers
    assert [line["name"] for line in statement["chargers"]] == chargers
    assert [bill["driver_id"] for bill in api.get("/bills")["bills"]] == drivers
    for path in ("/statement", "/bills"):
        rows = csv.reader(api.get(path, format="csv").splitlines())
        assert [cell for row in rows for cell in row if cell in drivers] == drivers
    assert_in_order(api.get("/bill-page"), "flat-")
    assert_in_order(page := api.get("/statement-page"), "flat-")
    assert_in_order(page, "bay-")

    for station_id, label in zip(chargers, ("Door 10", "Door 2", "Door 1"), strict=True):
        api.post("/stations", {"id": station_id, "label": label}, status=201)
    assert_in_order(api.get("/statement-page"), "Door ")
