"""The README's walk-through, run as typed against `driftcharge serve`."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

README = Path(__file__).parent.parent / "README.md"


def test_the_curl_walk_through_does_what_it_says(tmp_path):
    script = re.search(r"```sh\n(api\(\).*?)```", README.read_text(), re.DOTALL)[1]
    env = {name: v for name, v in os.environ.items() if not name.startswith("DRIFTCHARGE_")}
    command = [sys.executable, "-m", "app", "serve", "--port", "0", "--data-dir", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as server:
        try:
            env["KEY"], env["URL"] = (server.stdout.readline().split()[-1] for _ in range(2))
            ran = subprocess.run(["sh", "-ec", script], env=env, capture_output=True, text=True)
        finally:
            server.terminate()

    assert ran.returncode == 0, ran.stdout + ran.stderr
    site, _, arrival, _, polled, departure, comparison = map(json.loads, ran.stdout.splitlines())
    assert site["limit_kw"] == 50
    assert (arrival["promised_kwh"], arrival["power_kw"]) == (20, 0)
    assert polled["setpoints"][0]["power_kw"] == 11
    assert departure["closed_by"] == "departure"
    assert [run["policy"] for run in comparison["policies"]] == ["lyapunov", "greedy", "mpc"]
