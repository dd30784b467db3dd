"""The manual: its walk-through runs as typed, its commands exist, and its links lead somewhere."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

from app.cli.main import cli

ROOT = Path(__file__).parent.parent
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


@pytest.mark.slow
def test_the_curl_walk_through_does_what_it_says(tmp_path):
    script = re.search(r"```sh\n(api\(\).*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)[1]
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


def test_each_command_is_typed_as_from_a_clone_and_has_its_flags():
    for page in PAGES:
        text = page.read_text().replace("\\\n", " ")
        assert not re.search(r"(^ +|\| )driftcharge [a-z]", text, re.MULTILINE), page
        for line in re.findall(r"\./run (?!test)([a-z][^`#|\n]*)", text):
            command, words = get_command(cli), line.split()
            while hasattr(command, "commands") and words:
                command = command.commands[words.pop(0)]
            flags = {
                flag for option in command.params for flag in option.opts + option.secondary_opts
            }
            assert set(re.findall(r"--[\w-]+", line)) <= flags, (page, line)


def test_each_link_leads_to_a_page_and_its_heading():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], (
                    page,
                    anchor,
                )
