"""`driftcharge backup` and `driftcharge restore`."""

import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.serve import DataDir
from app.model.errors import InputError
from app.store.encryption import VARIABLE, is_encrypted

if TYPE_CHECKING:
    from app.service.config import Config

MIN_PASSPHRASE_CHARS = 12
File = Annotated[Path, typer.Argument(metavar="FILE", show_default=False)]


def backup(
    file: File,
    data_dir: DataDir = None,
    encrypt: Annotated[
        bool, typer.Option("--encrypt", help=f"Ask for a passphrase, unless {VARIABLE} has one.")
    ] = False,
) -> None:
    """Write every site, key and record to one file. The service may keep running."""
    from app.service.running.backup import back_up

    passphrase = _passphrase(is_needed=encrypt, is_new=True)
    if passphrase and len(passphrase) < MIN_PASSPHRASE_CHARS:
        raise InputError("passphrase", f"needs at least {MIN_PASSPHRASE_CHARS} characters")
    back_up(_start(data_dir), file, passphrase)
    print(f"Wrote {file}.")
    if passphrase:
        print("It is encrypted, and cannot be restored without its passphrase.")
    else:
        print("It holds passwords, tokens and drivers' data unencrypted. --encrypt protects them.")


def restore(
    file: File,
    data_dir: DataDir = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the data that is there.")
    ] = False,
    connect: Annotated[
        bool, typer.Option(help="--no-connect leaves outside connections off, as a copy needs.")
    ] = True,
) -> None:
    """Load a backup, completely or not at all. Stop the service first."""
    from app.service.running import backup

    passphrase = _passphrase(is_needed=is_encrypted(file), is_new=False)
    config = _start(data_dir)
    backup.restore(config, file, overwrite=overwrite, connect=connect, passphrase=passphrase)
    print(f"Restored {file}.")
    if connect:
        print("It will call the real meters, batteries and feeds. A copy needs --no-connect.")
    else:
        print(
            "Outside connections are off: no meter, battery, feed, back end or alarm channel is "
            "called.\nOnce the service runs, switch them on under Settings in the console, or with "
            "`driftcharge connections on`."
        )


def _passphrase(*, is_needed: bool, is_new: bool) -> str | None:
    """Read the passphrase from the environment or a prompt. A flag would be visible to others."""
    if (given := os.environ.get(VARIABLE)) or not is_needed:
        return given or None
    if not sys.stdin.isatty():
        raise InputError(VARIABLE, "must hold the passphrase, since there is no terminal to ask on")
    return str(typer.prompt("Passphrase", hide_input=True, confirmation_prompt=is_new))


def _start(data_dir: Path | None) -> "Config":
    from app.service import logs
    from app.service.config import from_environment

    config = from_environment(data_dir)
    logs.configure("warning")
    # Exit cleanly, so that a partial file is deleted and child processes are stopped.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    return config
