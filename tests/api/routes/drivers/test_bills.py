"""Drivers' prices, bills, closed months and corrections."""

import csv
import socket
from dataclasses import replace
from decimal import Decimal
from email import message_from_bytes, policy

import pytest
from aiosmtpd.controller import Controller

from app.service import words
from app.service.actions.drivers import driver_mails
from app.service.actions.site.sites import with_site_prefix
from app.service.alarms import Alarm
from app.service.reports.drivers import bill_letters
from tests.conftest import ADMIN_KEY

AUTH = {"Authorization": f"Bearer {ADMIN_KEY}"}
JUNE_MINUTES = 28 * 1440
FIXED = {"id": "default", "per_kwh": 0.335, "per_month": 5, "tax_percent": 19}


def charge(api, name, driver_id, energy_kwh=1):
    api.arrive(
        name,
        leaves=60_000 if name == "june" else 240,
        driver_id=driver_id,
        energy_kwh=energy_kwh,
        charge_now=True,
    )
    api.advance()
    api.post("/departures", {"session_id": name})


def go_to_june(api):
    api.sql(
        f"UPDATE installation SET manual_now_s = manual_now_s + {60 * JUNE_MINUTES} RETURNING id"
    )
    api.advance()


def bills(api, month="2026-05"):
    return {own["driver_id"]: own for own in api.get("/bills", month=month)["bills"]}


def lines(bill):
    return [(line["kind"], line["amount"]) for line in bill["lines"]]


def upload(api, path, text, status=200):
    answer = api.client.post(path, content=text, headers=AUTH)
    assert answer.status_code == status, answer.text
    return answer.json()


@pytest.fixture
def coop(api):
    plus = {"id": "owners", "cost_plus_per_kwh": 0.05}
    api.configure(
        shadows=[],
        currency="EUR",
        driver_prices=[FIXED, plus],
        tariff={"periods": [{"price_per_mwh": 200}]},
    )
    api.call(
        "PUT",
        "/drivers/ann",
        {"name": "<Ann>", "unit": "2B", "cards": ["04AB"], "email": "a@example.com"},
    )
    api.call("PUT", "/drivers/bo", {"price_group": "owners", "language": "de"})
    api.call("PUT", "/drivers/idle", {})
    for name, card in (("1", "ann"), ("2", "04ab"), ("3", "bo")):
        charge(api, name, card)
    return api


def test_each_line_is_rounded_once_and_the_lines_add_up(coop):
    found = bills(coop)
    assert lines(found["ann"]) == [
        ("energy", "0.34"),
        ("energy", "0.34"),
        ("fee", "5.00"),
        ("tax", "1.08"),
    ]
    assert lines(found["bo"]) == [("energy", "0.25")]
    owed = {line["name"]: line["billed"] for line in coop.get("/statement")["drivers"]}
    assert owed == {"ann": 6.76, "bo": 0.25, "idle": 5.95}
    rows = list(
        csv.DictReader(coop.client.get("/bills?format=csv", headers=AUTH).text.splitlines())
    )
    assert (
        sum(Decimal(row["total"]) for row in rows)
        == Decimal(coop.get("/bills")["total"])
        == Decimal("12.96")
    )


def test_a_price_holds_from_its_day_and_a_demand_charge_is_shared_by_energy(coop):
    later = FIXED | {
        "start": "2026-05-05",
        "per_kwh": 9,
        "per_month": 0,
        "tax_percent": 0,
        "demand_charge_percent": 50,
    }
    coop.configure(driver_prices=[FIXED, later], demand_charge_per_kw=1)
    coop.post("/tariff-corrections", {"start": "2026-05-01"}, status=204)
    assert coop.get("/statement")["demand_cost"] == pytest.approx(12)
    assert lines(bills(coop)["ann"]) == [
        ("energy", "0.34"),
        ("energy", "0.34"),
        ("demand", "4.00"),
        ("tax", "0.13"),
    ]


def test_a_closed_month_never_changes_and_a_correction_is_billed_once_in_the_next(coop):
    assert "has not ended" in str(coop.post("/closed-months", {"month": "2026-05"}, status=409))
    go_to_june(coop)
    closed = coop.post("/closed-months", {"month": "2026-05"})
    coop.configure(driver_prices=[FIXED | {"per_kwh": 9}], tariff={"fee_per_mwh": 100})
    assert "bo" not in {
        name for name, own in bills(coop, "2026-06").items() if "correction" in str(own)
    }
    coop.post("/tariff-corrections", {"start": "2026-05-01"}, status=204)
    assert coop.get("/bills", month="2026-05") == closed
    june = bills(coop, "2026-06")
    assert lines(june["bo"])[:2] == [("fee", "5.00"), ("correction", "0.10")]
    assert "correction" not in str(june["ann"])
    coop.sql("UPDATE installation SET manual_now_s = manual_now_s + 31 * 86400 RETURNING id")
    coop.advance()
    coop.post("/closed-months", {"month": "2026-06"})
    assert "correction" not in str(bills(coop, "2026-07"))


def test_forgetting_a_driver_leaves_the_amounts_and_the_block(coop):
    go_to_june(coop)
    total = coop.post("/closed-months", {"month": "2026-05"})["total"]
    coop.call("PUT", "/drivers/ann", {"blocked": True, "cards": ["04AB"], "name": "<Ann>"})
    coop.call("DELETE", "/drivers/ann", status=204)
    assert coop.get("/bills", month="2026-05")["total"] == total
    assert "correction" not in str(bills(coop, "2026-06"))
    for table in ("closed_months", "drivers", "cards", "sessions", "visits", "blocked_cards"):
        stored = str(coop.sql(f"SELECT * FROM {table}"))
        assert not any(text in stored for text in ("Ann", "'ann'", '"ann"', "2B", "'04ab'"))
    with coop.service.db.begin() as conn:
        assert not driver_mails.drivers.may_charge(conn, "default", "04ab", only_listed=False)


def test_a_statement_is_in_its_drivers_language_or_the_readers(coop):
    page = coop.client.get("/bill-page", headers=AUTH | {"Accept-Language": "sv, no;q=0.8"}).text
    assert ">Laden, Mai 2026<" in page and "Månedsavgift" in page and "6,76" in page
    assert "&lt;Ann&gt;, 2B" in page
    assert with_site_prefix("oak-yard", "Laden") == "oak-yard: Laden"
    assert "May 4, 2026, 08:00" in coop.client.get("/bill-page", headers=AUTH).text


@pytest.mark.parametrize("language", ["de", "nl", "nb", "fr", "es"])
def test_each_language_has_every_text_with_the_same_blanks(language):
    def blanks(catalogue):
        return {
            key: sorted(part.partition("}")[0] for part in text.split("{")[1:])
            for key, text in catalogue.items()
        }

    assert blanks(words.of(language)) == blanks(words.of("en"))


def test_statements_and_stops_are_mailed(coop):
    got = []

    class Inbox:
        async def handle_DATA(self, _server, _session, envelope):
            got.append(message_from_bytes(envelope.content, policy=policy.default))
            return "250 OK"

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = Controller(Inbox(), "127.0.0.1", port, server_hostname="localhost")
    service = replace(coop.service, mail_server=(f"smtp://127.0.0.1:{port}", "site@example.com"))
    go_to_june(coop)
    coop.post("/closed-months", {"month": "2026-05"})
    coop.call(
        "PUT",
        "/drivers/bo",
        {"email": "b@example.com", "mail_when_stopped": True, "language": "nl"},
    )
    stops = [Alarm("car_stopped_short", name, "") for name in ("x", "y")]
    for charger_id, driver_id in (("x", "ann"), ("y", "bo")):
        coop.post("/arrivals", {"charger_id": charger_id, "driver_id": driver_id}, status=201)
    server.start()
    try:
        assert bill_letters.mail(service, "default", "2026-05", None) == (
            2,
            {"idle": "the driver has no e-mail address"},
        )
        driver_mails.mail_stopped_drivers(service, "default", stops)
    finally:
        server.stop()
    assert [letter["To"] for letter in got] == ["a@example.com", "b@example.com", "b@example.com"]
    assert "6.76 EUR" in got[0].get_content() and "gestopt" in got[2].get_content()


def test_a_card_has_one_driver_and_brings_its_past(coop):
    charge(coop, "4", "spare")
    assert "ann" in str(coop.call("PUT", "/drivers/bo", {"cards": ["04ab"]}, status=409))
    coop.call("PUT", "/drivers/04AB", {}, status=409)
    assert coop.call("PUT", "/drivers/bo", {"cards": ["SPARE"]})["visits"] == 2


def test_the_list_of_drivers_goes_out_and_comes_back(coop):
    coop.call("PUT", "/drivers/=x", {"priority": 3, "name": 'Å, "Ø"', "cards": ["a", "b"]})
    before, text = coop.get("/drivers"), coop.client.get("/driver-list", headers=AUTH).content
    assert upload(coop, "/driver-list", text) == {"drivers": 4} and coop.get("/drivers") == before


@pytest.mark.parametrize(
    ("encoding", "separator"), [("utf-8-sig", ","), ("utf-16", "\t"), ("cp1252", ";")]
)
def test_a_list_is_read_as_spreadsheets_write_it(api, encoding, separator):
    text = 'Driver ID|Name|Battery kWh\r\n007|Åse|"62,5"\r\n\r\n'.replace("|", separator)
    upload(api, "/driver-list", text.encode(encoding))
    assert [api.get("/drivers/007")[name] for name in ("name", "battery_kwh")] == ["Åse", 62.5]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("driver_id,email\na,\nb,nobody", "row 3, email"),
        ("driver_id,battery_kwh\na,big", "row 2, battery_kwh: must be a number"),
        ("driver_id,colour\na,red", "colour"),
        ("driver_id\na\nA", "row 3, driver_id"),
        ("driver_id,name\na,Smith, Jo", "row 2"),
        ("driver_id,price_group\na,\nb,none", "price_group"),
    ],
)
def test_a_bad_list_names_its_row_and_changes_nothing(api, text, fault):
    assert fault in str(upload(api, "/driver-list", text, 422))
    assert api.get("/drivers")["drivers"] == []


def test_a_bad_list_names_the_driver_whose_card_or_price_is_wrong(coop):
    fault = upload(coop, "/driver-list", "driver_id,cards\nbo,\nnew,04ab", 409)
    assert fault["detail"] == "driver 'new', cards: '04ab' belongs to the driver 'ann'"


def test_a_list_moves_a_card_whatever_the_order_of_its_rows(coop):
    upload(coop, "/driver-list", "driver_id,cards\nbo,04AB\nann,")
    assert [coop.get(f"/drivers/{name}")["cards"] for name in ("ann", "bo")] == [[], ["04AB"]]
    assert coop.get("/drivers/ann")["visits"] == 2


def test_no_fee_is_billed_for_a_month_before_a_driver_was_added(coop):
    go_to_june(coop)
    coop.call("PUT", "/drivers/new", {})
    coop.call("PUT", "/drivers/idle", {"unit": "4A"})
    billed = [set(bills(coop, month)) for month in ("2026-04", "2026-05", "2026-06")]
    assert billed == [set(), {"ann", "bo", "idle"}, {"ann", "idle", "new"}]
