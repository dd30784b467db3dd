"""`driftcharge keys`: works on the stores directly, so it needs no key and no running service."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from app.cli.serve import DataDir
from app.model.errors import InputError

if TYPE_CHECKING:
    from app.service.context import Service

MAX_NAME_CHARS = 128

cli = typer.Typer(help="Create, list and revoke API keys.", no_args_is_help=True)


@contextmanager
def _service(data_dir: Path | None) -> Iterator["Service"]:
    from app.service import logs
    from app.service.clock import WallClock
    from app.service.config import from_environment
    from app.service.running.startup import open_service

    logs.configure("warning")
    with open_service(
        from_environment(data_dir), WallClock(), share=True, is_command=True
    ) as service:
        yield service


@cli.command()
def create(
    role: Annotated[
        Literal["admin", "operator", "viewer", "charger", "metrics"],
        typer.Option(help="What the key may do."),
    ],
    name: Annotated[str | None, typer.Option(help="A label for the list of keys.")] = None,
    site: Annotated[
        list[str] | None, typer.Option(help="Limit it to this site; may be repeated.")
    ] = None,
    charger_id: Annotated[
        str | None, typer.Option(help="For the role charger: the charger's id.")
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Create a key and print it. It is not shown again."""
    from app.service.actions import keys

    given = [("--name", name), ("--charger-id", charger_id), *(("--site", s) for s in site or ())]
    for flag, text in given:
        if text is not None and not (text.isprintable() and 0 < len(text) <= MAX_NAME_CHARS):
            raise InputError(flag, f"must be 1 to {MAX_NAME_CHARS} printable characters")
    with _service(data_dir) as service:
        key, secret = keys.create(
            service, name or role, role, tuple(site or ()) or None, charger_id
        )
    print(f"Created the key with id {key.id}:", file=sys.stderr)
    print(secret)


@cli.command("list")
def list_keys(data_dir: DataDir = None) -> None:
    """Show every key, without its secret."""
    from rich.console import Console
    from rich.table import Table

    from app.service.actions import keys

    table = Table("id", "name", "role", "sites", "charger", "state", box=None)
    with _service(data_dir) as service:
        for key in keys.listed(service):
            state = "active" if key.revoked_s is None else "revoked"
            sites = ", ".join(key.sites or ["(all)"])
            table.add_row(key.id, key.name, key.role, sites, key.charger_id, state)
    Console(markup=False, emoji=False, highlight=False).print(table)


@cli.command()
def revoke(
    key_id: Annotated[str, typer.Argument(metavar="ID", help="From `keys list`.")],
    data_dir: DataDir = None,
) -> None:
    """Revoke a key immediately."""
    from app.service.actions import keys

    with _service(data_dir) as service:
        keys.revoke(service, key_id)
    print(f"Revoked {key_id}.")
