"""What each release stored opens whole, and goes on charging."""

import json
from pathlib import Path
from urllib.parse import parse_qsl

import msgspec
import pytest
import zstandard
from msgspec import structs

from app.control import readout
from app.control.state.checkpoint import Checkpoint
from app.model.charging.polls import PollBook
from app.model.codec import VERSION, decode, plain
from app.model.events import Inputs
from app.model.grid.drawn import Drawn
from app.model.results import Session
from app.service.live.summary import Summary
from app.service.running.backup import restore
from tests.faults.test_backup import serving, settings

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/answers.json"))
SECRETS = "SELECT secret FROM jobs WHERE secret IS NOT NULL"
PACKED_COLUMNS = {
    "checkpoint FROM sites": Checkpoint,
    "polls FROM sites": PollBook,
    "summary FROM sites": Summary,
    "checkpoint FROM shadows": Checkpoint,
    "inputs FROM journal WHERE inputs <> ''": Inputs,
    "drawn FROM grid_limits WHERE drawn IS NOT NULL": Drawn,
}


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


def answer_to(api, address):
    path, _, query = address.partition("?")
    return api.get(path, **dict(parse_qsl(query)))


def assert_no_stored_key_is_lost(api):
    """A field that is renamed without `field(name=...)` would silently open as its default."""
    for column, kind in PACKED_COLUMNS.items():
        rows = api.sql(f"SELECT {column}")
        assert rows, column
        for (data,) in rows:
            stored = msgspec.msgpack.decode(zstandard.decompress(data[1:]))
            assert_contains(plain(decode(data, kind)), stored)
    records = api.sql("SELECT record FROM sessions WHERE record IS NOT NULL")
    assert records
    for (record,) in records:
        assert_contains(plain(msgspec.convert(record, Session)), record)


def test_every_format_is_among_the_fixtures():
    formats = {(release / "checkpoint.bin").read_bytes()[0] for release in RELEASES}
    assert formats == set(range(1, VERSION + 1))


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


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_database_opens_whole_and_keeps_its_promises(release, tmp_path):
    answers = json.loads((release / "answers.json").read_text())
    version = (release / "checkpoint.bin").read_bytes()[0]
    if version < 4:
        # These scaled the building's own peak by the cars' energy, and so showed a loss for a
        # run with the lower cost and peak.
        for run in answers["/comparison"]["policies"]:
            del run["saving"], run["saving_percent"]
    restore(settings(tmp_path), release / "backup.dump", overwrite=False)
    with serving(settings(tmp_path)) as api:
        if version == VERSION:
            assert_no_stored_key_is_lost(api)
        assert_contains({address: answer_to(api, address) for address in answers}, answers)
        if version >= 4:
            secrets = {secret.rpartition("/")[2] for (secret,) in api.sql(SECRETS)}
            assert secrets == {"hook-secret", "broker-secret", "vtn-secret"}
        assert api.get("/outside-connections") == {"on": False}
        live, greedy = (api.compare()[name] for name in ("live", "greedy"))
        assert 0 <= live["peak_saving"] <= greedy["demand_cost"] - live["demand_cost"] + 1e-9
        api.advance(20)
        for old in answers["/sessions"]["sessions"]:
            assert api.session(old["session_id"])["delivered_kwh"] >= old["promised_kwh"] - 0.01
        assert all(run["complete"] for run in api.compare().values())
