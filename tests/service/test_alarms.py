"""The checks that raise alarms. `running/test_alarms.py` has their history and channels."""

import inspect
import re
from pathlib import Path
from typing import get_args

from app.model.alarms import Kind
from app.service import alarms


def test_a_car_that_does_not_wake_is_an_alarm_until_it_leaves(api):
    def active():
        return [(a["kind"], a["subject"], a["text"]) for a in api.get("/alarms")["alarms"]]

    api.arrive("a", leaves=60, energy_kwh=10, charge_now=True)
    api.advance()
    api.read(session_id="a", power_kw=12, energy_kwh=1)
    assert active() == []
    for _ in range(10):
        api.advance()
        api.read(session_id="a", power_kw=0, energy_kwh=1)
        if api.session("a")["state"] == "stopped_short":
            break
    text = "The car on bay-a has stopped at 1.0 kWh, and did not wake."
    assert active() == [("car_stopped_short", "bay-a", text)]
    api.post("/departures", {"session_id": "a"})
    assert active() == []


def test_every_kind_is_raised_by_a_listed_check_and_documented():
    checks = {
        function
        for function in vars(alarms).values()
        if inspect.isgeneratorfunction(function) and function.__module__ == alarms.__name__
    }
    assert checks == set(alarms.CHECKS)
    raised = re.findall(r'Alarm\(\s*"(\w+)"', inspect.getsource(alarms))
    assert set(raised) == set(get_args(Kind))
    manual = (Path(__file__).parents[2] / "docs" / "alerts.md").read_text()
    assert [kind for kind in get_args(Kind) if f"`{kind}`" not in manual] == []
