import json
from pathlib import Path

import pytest


def test_the_service_and_simulate_accept_what_tune_prints(run, api):
    printed = run("tune").out
    settings = json.loads(printed)
    assert list(settings["group_penalty_v"]) == ["2h"]
    assert api.configure(**settings).items() >= settings.items()

    Path("site.json").write_text(printed)
    out = run("simulate --site site.json --policy lyapunov-paper --no-safety --json").out
    tuned = json.loads(out)["policies"][0]
    assert tuned["cars_short"] == 0
    assert tuned["saving"] > 0


@pytest.mark.slow
def test_it_says_when_no_v_works(run):
    assert "No V that was tried charges every car" in run("tune --limit-kw 1").err
