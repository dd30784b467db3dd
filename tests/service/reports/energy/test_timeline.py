import pytest

from tests.conftest import START_S


def around(timeline, name, first, last):
    return timeline[name][timeline["present"] + first : timeline["present"] + last]


def test_past_and_planned_load_beside_greedy_and_the_price(api):
    api.configure(limit_kw=20, policy="mpc", tariff={"fee_per_mwh": 10})
    api.prices((0, 60, 100), (60, 120, 20))
    api.post("/forecasts/prices", api.intervals((120, 600, 300)))
    api.arrive("a", leaves=120)
    api.post("/curtailments", {"start": api.at(20), "end": api.at(30), "limit_kw": 7}, status=201)
    api.advance(2)

    timeline = api.get("/console/timeline")
    assert timeline["start_s"] + timeline["present"] * timeline["step_s"] == START_S + 600
    assert around(timeline, "greedy_kw", -3, 1) == [None, 12, 12, None]
    assert around(timeline, "cars_kw", -3, 10) == [None] + [0] * 12
    assert sum(around(timeline, "cars_kw", 10, 22)) / 12 == pytest.approx(12, abs=0.1)
    assert around(timeline, "limit_kw", -2, 5) == [20, 20, 20, 20, 7, 7, 20]
    assert around(timeline, "price_per_mwh", -3, 23) == [None] + [110] * 12 + [30] * 12 + [None]
    known, expected = around(timeline, "expected_per_mwh", 21, 23)
    assert known is None and 30 < expected <= 310


def test_a_new_limit_is_not_drawn_over_the_past(api):
    api.configure(limit_kw=20)
    api.arrive("a")
    api.advance(2)
    api.configure(limit_kw=5)
    timeline = api.get("/console/timeline")
    assert around(timeline, "cars_kw", -2, 1) == [12, 12, 5]
    assert around(timeline, "limit_kw", -2, 1) == [None, None, 5]

    fuse = {"id": "main", "limit_a": 63, "voltage_v": 230}
    for limit_kw, circuits, expected_kw in (
        (None, [fuse, {"id": "garage", "parent": "main", "limit_kw": 9}], 43.47),
        (30, [fuse], 30),
        (None, [fuse | {"neutral": False}], 25.1),
        (None, [fuse | {"phases": ["L1"]}, {"id": "second", "limit_kw": 10}], 24.49),
        (None, [fuse, {"id": "unlimited"}], None),
    ):
        api.configure(limit_kw=limit_kw, circuits=circuits)
        assert around(api.get("/console/timeline"), "limit_kw", 0, 1) == [expected_kw]


def test_nothing_is_made_up_for_a_bare_site(api):
    api.configure(shadows=[])
    api.advance()
    timeline = api.get("/console/timeline")
    for name in ("limit_kw", "greedy_kw", "price_per_mwh", "expected_per_mwh"):
        assert set(timeline[name]) == {None}
    api.get("/console/timeline", site="nowhere", status=404)
