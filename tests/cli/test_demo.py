import os
import re
import signal
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from app.cli import demo
from app.cli.main import cli
from app.cli.options import remote


@pytest.mark.slow
def test_the_demo_shows_a_saving_and_stays_open_on_a_lively_site(tmp_path):
    # Fewer cars than a visitor gets, to be quick, and a fuse that they fill.
    script = "from app.cli import demo, main; demo.CARS = 6; demo.LIMIT_KW = 45; main.main()"
    with subprocess.Popen(
        [sys.executable, "-c", script, "demo"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            shown = ""
            while "Ctrl-C" not in shown and (line := process.stdout.readline()):
                shown += line
            url, key = re.search(r"(http://\S+)/#key=(\S+)", shown.splitlines()[1]).groups()
            assert float(re.search(r"saved (\S+) EUR, which is .*% of the", shown)[1]) > 2
            peak_kw, fuse_kw = re.search(r"grid meter: (\d+) of (\d+) kW", shown).groups()
            assert 0.8 * int(fuse_kw) < int(peak_kw) <= int(fuse_kw)
            with remote.connect(url, key) as client:
                first, second = client.call("GET", "/status"), client.call("GET", "/status")
            assert "T10:30" in first["now"] and first["now"] != second["now"]
            assert first["cars"] >= 4 and first["degraded"] == []
            flows = first["flows"]
            assert flows["building"]["power_kw"] > 5 and flows["solar"]["power_kw"] > 10
            assert first["batteries"][0]["state"] == "controlled"
            assert min(first["battery_planned_kw"]) < -1 < 1 < max(first["battery_planned_kw"])
        finally:
            process.send_signal(signal.SIGINT)
        assert (process.wait(60), process.stderr.read()) == (0, "")
    assert not list(tmp_path.iterdir())


def test_a_killed_runs_folder_goes_and_a_running_ones_stays(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    killed = tmp_path / "driftcharge-demo-killed"
    killed.mkdir()
    (killed / "demo.lock").touch()
    with demo._scratch_folder() as first, demo._scratch_folder() as second:
        assert set(tmp_path.iterdir()) == {first, second}


def test_the_version_is_printed():
    assert re.fullmatch(
        r"driftcharge \d+\.\d+\.\d+\n", CliRunner().invoke(cli, ["--version"]).stdout
    )
