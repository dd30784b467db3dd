"""A polling charger posts what its car lends."""

import pytest


def test_posted_readings_meter_a_loan_and_only_for_a_car_that_can_discharge(api):
    api.configure(shadows=[], meter_timeout_s=3600)
    api.prices((0, 30, 900), (30, 900, 20))
    api.post("/readings", {"load_kw": 50})
    api.arrive("a", 480, max_discharge_kw=12, lend_kwh=10)
    api.arrive("b", 480)
    assert api.powers() == {"a": -12, "b": 0}
    api.advance()
    refusal = api.post("/readings", {"session_id": "b", "power_kw": -3}, status=422)
    assert "max_discharge_kw" in str(refusal)
    api.post(
        "/readings", {"session_id": "a", "lent_kwh": 0.9, "power_kw": -10.8, "current_a": [16]}
    )
    car = api.get("/sessions/a")
    assert (car["state"], car["lent_kwh"], car["measured_kw"]) == (
        "lending",
        pytest.approx(0.9),
        -10.8,
    )

    api.advance()
    api.post("/departures", {"session_id": "a"})
    for shown_kwh, accepted in ((5000, 0), (1.2, 1)):
        assert (
            api.post("/readings", {"session_id": "a", "lent_kwh": shown_kwh})["accepted"]
            == accepted
        )
    assert api.get("/sessions/a")["lent_kwh"] == pytest.approx(1.2)
    assert api.sql("SELECT sum(lent_kwh) FROM loans")[0][0] == pytest.approx(1.2)
