import io
import json

import httpx
import openpyxl
import pytest

from app.api import uploads
from app.files.tables.unclear import as_query
from tests.conftest import ADMIN_KEY

KEY = {"Authorization": f"Bearer {ADMIN_KEY}"}
LOCAL = "Time;Price (ct/kWh)\n2026-05-04 10:00;9,5\n2026-05-04 11:00;-0,5\n"
READ = [
    {"start": "2026-05-04T08:00:00Z", "end": "2026-05-04T09:00:00Z", "price_per_mwh": 95},
    {"start": "2026-05-04T09:00:00Z", "end": "2026-05-04T10:00:00Z", "price_per_mwh": -5},
]


def send(api, content=None, *, files=None, path="/prices", status=200, headers=KEY, **query):
    answer = api.client.post(path, content=content, files=files, params=query, headers=headers)
    assert answer.status_code == status, answer.text
    return answer.json()


def stored(api):
    return api.sql("SELECT count(*) FROM prices")[0][0]


def test_a_file_is_previewed_in_the_sites_zone_and_then_stored(api):
    api.configure(timezone="Europe/Oslo")
    span = {"start": api.at(0), "end": api.at(120)}
    summary = span | {"count": 2, "lowest_per_mwh": -5, "highest_per_mwh": 95}
    preview = send(api, LOCAL, preview=True)
    assert "in Europe/Oslo" in preview.pop("notes")[1]
    assert preview == {"slots": 24, "summary": summary, "intervals": READ}
    assert send(api, LOCAL, preview=True, timezone="UTC")["summary"]["start"] == api.at(120)
    assert send(api, '{"intervals": []}', preview=True)["summary"]["count"] == 0
    send(api, '{"intervals": []}', preview=True, site="nowhere", status=404)
    assert stored(api) == 0

    assert send(api, LOCAL) == {"slots": 24, "revised": True}
    send(api, LOCAL.replace("9,5", "1"), path="/forecasts/prices")
    assert api.get("/status")["price_per_mwh"] == 95
    assert send(api, LOCAL) == {"slots": 24, "revised": False}


def test_every_way_to_send_a_file_reads_alike(api):
    book, sheet = openpyxl.Workbook(), io.BytesIO()
    for line in LOCAL.splitlines():
        book.active.append(line.split(";"))
    book.save(sheet)
    entries = [
        {"start_timestamp": ms, "end_timestamp": ms + 3_600_000, "marketprice": price}
        | {"unit": "Eur/MWh"}
        for ms, price in ((1777881600000, 95), (1777885200000, -5))
    ]
    for way in [
        {"content": LOCAL.encode("utf-16")},
        {"content": LOCAL, "headers": KEY | {"Content-Type": "application/x-www-form-urlencoded"}},
        {"content": sheet.getvalue()},
        {"content": json.dumps({"object": "list", "data": entries})},
        {"content": json.dumps({"intervals": READ})},
        {"files": {"file": ("prices.xlsx", sheet.getvalue())}},
        {"files": {"file": (None, LOCAL)}},
    ]:
        assert send(api, preview=True, timezone="Europe/Oslo", **way)["intervals"] == READ


def test_each_ambiguity_names_its_parameter_and_choices_that_settle_it(api):
    text = (
        "Area;Time;Price A;Price B\n"
        "N;01/02/2026 10:00;1.234;2.234\nN;01/02/2026 11:00;1.235;2.235\n"
        "S;01/02/2026 10:00;3.234;4.234\nS;01/02/2026 11:00;3.235;4.235\n"
    )
    query = {"name": "day.csv", "preview": True}
    for field, choices in [
        ("column", ["N", "S"]),
        ("column", ["S,Price A", "S,Price B"]),
        ("decimal", ["point", "comma"]),
        ("date_order", ["dmy", "mdy"]),
        ("unit", ["per MWh", "per kWh", "cents per kWh"]),
    ]:
        (fault,) = send(api, text, status=422, **query)["errors"]
        assert (fault["field"], fault["choices"]) == (field, choices)
        assert fault["message"].startswith("day.csv")
        assert f"?{field}=" in fault["message"]
        assert "--" not in fault["message"]
        query[field] = choices[-1]
    for unit, price in zip(choices, (4234, 4_234_000, 42_340), strict=True):
        first = send(api, text, **query | {"unit": unit})["intervals"][0]
        assert (first["start"], first["price_per_mwh"]) == ("2026-01-02T10:00:00Z", price)


def test_a_users_text_is_not_taken_for_a_flag():
    assert as_query("has '--unit'; give --unit") == "has '--unit'; give ?unit="


def test_a_refused_upload_names_the_fault_and_stores_nothing(api):
    form = httpx.Request("POST", "/", files={"file": ("a.csv", LOCAL)}).read()
    misspelt = json.dumps({"intervals": [READ[0] | {"prise": 1}]})
    for way, field, words in [
        ({"files": {"file": ("a.csv", LOCAL + "2026-05-04 12:00;x\n")}}, "a.csv, row 4", "price"),
        ({"content": LOCAL, "timezone": "Oslo"}, "timezone", "IANA"),
        ({"content": LOCAL, "previw": True}, "previw", "preview"),
        ({"content": LOCAL + "2030-05-04 12:00;1\n", "preview": True}, "intervals", "1100 days"),
        ({"content": ""}, "file", "empty"),
        ({"content": "{}"}, "intervals", "required"),
        ({"content": misspelt}, "intervals.0.prise", "not a known field"),
        ({"content": form[:-45]}, "body", "cut short"),
        ({"files": {"file": ("a.csv", LOCAL), "timezone": (None, "UTC")}}, "body", "query"),
    ]:
        (fault,) = send(api, status=422, **way)["errors"]
        assert fault["field"] == field
        assert words in fault["message"]
    assert stored(api) == 0


def test_a_body_is_read_only_for_an_operator_and_within_the_limit(api, monkeypatch):
    def body():
        pytest.fail("the body was read")
        yield b""

    viewer = api.post("/keys", {"role": "viewer"}, status=201)["key"]
    send(api, body(), headers={}, status=401)
    send(api, body(), headers={"Authorization": f"Bearer {viewer}"}, status=403)
    send(api, body(), headers=KEY | {"Content-Length": "60000000"}, status=413)
    monkeypatch.setattr(uploads, "MAX_FILE_BYTES", 100)
    assert "100 bytes" in send(api, iter([b"1" * 20_000]), status=413)["detail"]


def test_openapi_describes_uploads(api):
    paths = api.get("/openapi.json")["paths"]
    for post in (paths["/prices"]["post"], paths["/forecasts/prices"]["post"]):
        described = {p["name"] for p in post["parameters"] if p["description"]}
        assert described >= {"timezone", "column", "unit", "date_order", "decimal", "preview"}
        assert "multipart/form-data" in post["requestBody"]["content"]
        assert "PricesPreview" in str(post["responses"]["200"])
