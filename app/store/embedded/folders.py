"""Where an embedded server keeps its files and its socket, and who may use them."""

import fcntl
import hashlib
import os
import re
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from app.model.errors import InputError

# A socket's path holds 103 bytes on macOS, and Postgres reads a comma in it as a separator.
_FIT_FOR_SOCKETS = re.compile(r"[\w./-]{1,80}", re.ASCII)


def default_data_dir() -> Path:
    if (base := os.environ.get("XDG_DATA_HOME", "")).startswith("/"):
        return Path(base, "driftcharge")
    base = "Library/Application Support" if sys.platform == "darwin" else ".local/share"
    return Path.home() / base / "driftcharge"


def server_folder(data_dir: Path, name: str) -> Path:
    return data_dir.expanduser().resolve() / name


def socket_dir(folder: Path) -> Path:
    """Return the folder for a server's socket.

    It ignores TMPDIR, so that every process finds it.
    """
    if not _FIT_FOR_SOCKETS.fullmatch(str(folder)):
        digest = hashlib.sha256(os.fsencode(folder)).hexdigest()[:24]
        folder = Path(f"/tmp/driftcharge-{os.geteuid()}-{digest}")
    return folder / "run"


def is_ours(folder: Path) -> bool:
    """Return whether this is a real folder, not a symbolic link, and belongs to this user."""
    try:
        found = folder.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid()


def try_lock(file: BinaryIO) -> bool:
    """Lock the file if it is free.

    The kernel drops the lock with its last holder, even in a crash.
    """
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Lock a server's folder and its socket's folder, for this process alone."""
    sockets = socket_dir(folder)
    with ExitStack() as stack:
        try:
            _make_private(folder)
            if not try_lock(stack.enter_context((folder / "owner.lock").open("ab"))):
                raise InputError(
                    str(folder.parent),
                    "in use by another Driftcharge; stop that one, or choose another --data-dir",
                )
            _make_private(sockets.parent)
        except OSError as error:
            raise InputError(
                str(folder.parent), f"cannot be used as the data folder: {error}"
            ) from error
        scratch = sockets if sockets.parent == folder else sockets.parent
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        yield


def _make_private(folder: Path) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not is_ours(folder):
        raise InputError(
            str(folder),
            "is a link or belongs to another user; run as its owner, or choose another --data-dir",
        )
    folder.chmod(0o700)
