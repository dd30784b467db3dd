"""What each release stored opens whole, and goes on charging."""

import json
from pathlib import Path

import pytest
from msgspec import structs

from app.control import readout
from app.control.state.checkpoint import Checkpoint
from app.model.codec import decode
from app.service.running.backup import restore
from tests.faults.test_backup import serving, settings

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/answers.json"))


def assert_contains(new, old):
    """A later release may add fields, and nothing else."""
    if isinstance(old, dict):
        for name, value in old.items():
            assert_contains(new[name], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_contains(*pair)
    else:
        assert new == (pytest.approx(old, 1e-6, 1e-9) if isinstance(old, float) else old)


def test_the_first_format_is_among_the_fixtures():
    assert "v1" in [release.name for release in RELEASES]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_checkpoint_opens_whole(release):
    run = decode((release / "checkpoint.bin").read_bytes(), Checkpoint)
    shown = json.loads((release / "answers.json").read_text())["/sessions"]["sessions"]
    assert {len(column) for column in structs.astuple(run.cars)} == {len(shown)}
    assert [(s.session_id, s.promised_kwh, s.delivered_kwh) for s in readout.sessions(run)] == [
        (s["session_id"], s["promised_kwh"], pytest.approx(s["delivered_kwh"], abs=1e-3))
        for s in shown
    ]
    assert run.queues.groups and run.reserve and run.meters and run.peak_kw > 0


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_database_opens_whole_and_keeps_its_promises(release, tmp_path):
    answers = json.loads((release / "answers.json").read_text())
    # Releases scaled the building's own peak by the cars' energy, and so showed a loss for a
    # run with the lower cost and peak.
    for run in answers["/comparison"]["policies"]:
        del run["saving"], run["saving_percent"]
    restore(settings(tmp_path), release / "backup.dump", overwrite=False)
    with serving(settings(tmp_path)) as api:
        assert_contains({path: api.get(path) for path in answers}, answers)
        assert api.get("/outside-connections") == {"on": False}
        live, greedy = (api.compare()[name] for name in ("live", "greedy"))
        assert 0 <= live["peak_saving"] <= greedy["demand_cost"] - live["demand_cost"] + 1e-9
        api.advance(20)
        for old in answers["/sessions"]["sessions"]:
            assert api.session(old["session_id"])["delivered_kwh"] >= old["promised_kwh"] - 0.01
        assert all(run["complete"] for run in api.compare().values())
