"""The `driftcharge` command."""

import codecs
import io
import sys
from importlib import metadata
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup, TyperOption

from app.cli import (
    backup,
    building,
    chargers,
    connections,
    demo,
    feeds,
    keys,
    meter,
    prices,
    serve,
    sessions,
    site,
)
from app.cli.backtest import replay, simulate, study, tune
from app.model.errors import InputError


class _Program(TyperGroup):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        _hide_switch_types(self)


def _hide_switch_types(command: TyperGroup | TyperCommand) -> None:
    """Leave `<bool>` out of the help, where it reads as if a switch took a value."""
    for param in command.get_params(typer.Context(command)):
        if isinstance(param, TyperOption) and param.is_flag:
            param.metavar = ""
    if isinstance(command, TyperGroup):
        for child in command.commands.values():
            if isinstance(child, TyperGroup | TyperCommand):
                _hide_switch_types(child)


cli = typer.Typer(
    cls=_Program,
    help="A controller for EV charging sites.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _show_version(is_given: bool) -> None:
    if is_given:
        print(f"driftcharge {metadata.version('driftcharge')}")
        raise typer.Exit


@cli.callback()
def _options(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


cli.command()(demo.demo)
cli.command()(serve.serve)
cli.command()(chargers.chargers)
cli.command()(replay.replay)
cli.command()(simulate.simulate)
cli.command()(tune.tune)
cli.command()(study.study)
cli.command()(backup.backup)
cli.command()(backup.restore)
cli.add_typer(prices.cli, name="prices")
cli.add_typer(feeds.cli, name="feeds")
cli.add_typer(meter.cli, name="meter")
cli.add_typer(sessions.cli, name="sessions")
cli.add_typer(building.cli, name="building")
cli.add_typer(site.cli, name="site")
cli.add_typer(keys.cli, name="keys")
cli.add_typer(connections.cli, name="connections")


def _set_output_encoding() -> None:
    """Make any name printable: use UTF-8 in an ASCII locale, and escapes in any other."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_ascii = codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(encoding="utf-8" if is_ascii else None, errors="backslashreplace")


def main() -> None:
    _set_output_encoding()
    try:
        cli(prog_name="driftcharge")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
