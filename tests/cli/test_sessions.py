from contextlib import contextmanager

from typer.testing import CliRunner

from app.cli import sessions
from app.client import Client
from tests.conftest import ADMIN_KEY

EXPORT = """Charger,RFID,Start,End,Energy (kWh)
north,04A2,2026-04-01 08:00,2026-04-01 16:00,12.5
south,,2026-04-02 09:00,2026-04-02 10:00,3
"""


def test_show_prints_the_file_in_utc():
    shown = CliRunner().invoke(sessions.cli, ["show", "-", "--timezone", "Europe/Oslo"], EXPORT)
    assert shown.stdout.splitlines()[:2] == [
        "session_id,charger_id,arrival,departure,energy_kwh",
        "s1,north,2026-04-01T06:00:00Z,2026-04-01T14:00:00Z,12.5",
    ]


def test_import_reads_local_times_in_the_sites_zone(api, monkeypatch):
    connect = contextmanager(lambda *_: iter([Client(api.client, ADMIN_KEY)]))
    monkeypatch.setattr(sessions, "connect", connect)
    api.configure(timezone="Europe/Oslo")
    done = CliRunner().invoke(sessions.cli, ["import", "-"], EXPORT)
    assert "Sessions imported: 2. Drivers in the file: 1." in done.stdout
    assert api.get("/drivers/04A2")["last_visit"] == "2026-04-01T06:00:00Z"
