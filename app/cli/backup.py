"""`driftcharge backup` and `driftcharge restore`."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.serve import DataDir

if TYPE_CHECKING:
    from app.service.config import Config

File = Annotated[Path, typer.Argument(metavar="FILE", show_default=False)]


def backup(file: File, data_dir: DataDir = None) -> None:
    """Write every site, key and record to one file. The service may keep running."""
    from app.service.running.backup import back_up

    back_up(_start(data_dir), file)
    print(f"Wrote {file}.")


def restore(
    file: File,
    data_dir: DataDir = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the data that is there.")
    ] = False,
) -> None:
    """Load a backup, whole or not at all. Stop the service first."""
    from app.service.running import backup

    backup.restore(_start(data_dir), file, overwrite=overwrite)
    print(f"Restored {file}.")


def _start(data_dir: Path | None) -> "Config":
    from app.service import logs
    from app.service.config import from_environment

    config = from_environment(data_dir)
    logs.configure("warning")
    # So that a draft is deleted, and a child stopped.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    return config
