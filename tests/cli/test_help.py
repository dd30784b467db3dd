"""What `--help` prints."""

import pytest
from typer.testing import CliRunner

from app.cli.main import cli


@pytest.mark.parametrize(
    ("command", "switch"), [("", "--version"), ("chargers", "--building"), ("site apply", "--yes")]
)
def test_a_switch_is_shown_with_no_value(command, switch):
    shown = CliRunner().invoke(cli, [*command.split(), "--help"]).output
    assert switch in shown and "--help" in shown and "bool" not in shown
