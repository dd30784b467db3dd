import csv
import io

import pytest

from app.api import exports
from app.files.sessions.read import read_sessions
from app.model.charging.past_sessions import Stay
from tests.conftest import ADMIN_KEY, START_S


def table(api, path, **query):
    return list(csv.DictReader(io.StringIO(api.get(path, format="csv", **query))))


def test_exports_are_whole_and_hold_no_formula(api, monkeypatch):
    monkeypatch.setattr(exports, "PAGE_ROWS", 2)
    api.prices((0, 240, -50))
    for name in ("=1+1", "@b", "c", "d", "e"):
        api.arrive(name, charge_now=True)
    api.advance()
    api.post("/departures", {"session_id": "c"})

    ids = [row["session_id"] for row in table(api, "/sessions", limit=1)]
    assert ids == ["'=1+1", "'@b", "c", "d", "e"]
    assert [row["session_id"] for row in table(api, "/sessions", state="closed")] == ["c"]

    rows, points = table(api, "/setpoints/history"), api.get("/setpoints/history")["setpoints"]
    assert len(rows) == len(points) == 24
    for row, point in zip(rows, points, strict=True):
        shown = {name: "" if value is None else str(value) for name, value in point.items()}
        assert row == shown | {"session_id": ids["=@cde".index(point["session_id"][0])]}
    assert len(table(api, "/setpoints/history", session_id="e", start=api.at(5))) == 2

    rows, runs = table(api, "/comparison"), api.get("/comparison")["policies"]
    assert [(r["policy"], float(r["cost"])) for r in rows] == [
        (run["policy"], run["cost"]) for run in runs
    ]
    assert float(rows[0]["cost"]) == pytest.approx(-0.25)
    assert rows[0]["start"] == api.at(0)


def test_exported_sessions_read_back_as_what_happened(wall):
    wall.minutes = 0.005
    wall.arrive("early", leaves=240, charge_now=True)
    wall.arrive("open")
    wall.minutes = 2.505
    wall.post("/departures", {"session_id": "early"})
    file = read_sessions(wall.get("/sessions", format="csv").encode(), "sessions.csv")
    times = pytest.approx(START_S + 0.3, abs=1e-3), pytest.approx(START_S + 150.3, abs=1e-3)
    assert file.stays == [Stay("early", "bay-early", *times, 0.5, 12, START_S + 4 * 3600, 12)]
    assert [skip.cause for skip in file.skipped] == ["departure is empty"]


def test_accept_chooses_the_format_and_a_refusal_is_still_a_problem(api):
    for path in ("/sessions", "/setpoints/history", "/comparison"):
        for accept, query, kind in [
            ("text/csv", "", "text/csv; charset=utf-8"),
            ("application/json;q=0.5, text/csv", "", "text/csv; charset=utf-8"),
            ("text/csv;q=0.1, application/json", "", "application/json"),
            ("text/csv", "?format=json", "application/json"),
            ("text/csv", "?site=nowhere", "application/problem+json"),
        ]:
            headers = {"Authorization": f"Bearer {ADMIN_KEY}", "Accept": accept}
            assert api.client.get(path + query, headers=headers).headers["content-type"] == kind
