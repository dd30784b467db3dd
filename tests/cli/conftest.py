import sys
from types import SimpleNamespace

import pytest

from app.cli.main import main

SESSIONS = """session_id,charger_id,arrival,departure,energy_kwh,max_power_kw
a,1,2026-05-04T08:00:00Z,2026-05-04T10:00:00Z,6,12
b,2,2026-05-04T08:00:00Z,2026-05-04T10:00:00Z,4,12
"""
PRICES = """start,end,price_per_mwh
2026-05-04T08:00:00Z,2026-05-04T09:00:00Z,200
2026-05-04T09:00:00Z,2026-05-04T10:00:00Z,50
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command, in a scratch folder, on two cars that arrive at a high price."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sessions.csv").write_text(SESSIONS)
    (tmp_path / "prices.csv").write_text(PRICES)

    def call(line, status=0):
        files = ["--sessions", "sessions.csv", "--prices", "prices.csv", "--known-slots", "24"]
        monkeypatch.setattr(sys, "argv", ["driftcharge", *line.split(), *files])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return SimpleNamespace(out=out, err=err)

    return call
