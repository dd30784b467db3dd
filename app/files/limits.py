"""How much a file may hold. Each limit is well above real use and bounds time or memory."""

import sys
from contextlib import nullcontext
from pathlib import Path

from app.model.errors import InputError

MAX_FILE_BYTES = 50_000_000
MAX_UNPACKED_BYTES = 100_000_000
MAX_MEMBERS = 1_000
MAX_ROWS = 600_000
MAX_COLUMNS = 1_000
MAX_CELLS = 5_000_000
MAX_ELEMENTS = 1_000_000
MAX_DEPTH = 32
MAX_SPAN_DAYS = 3_660
YEARS = range(1990, 2101)


def exceeded(where: str, limit: int, what: str) -> InputError:
    return InputError(where, f"has more than {limit:,} {what}, which is the limit")


def check(where: str, amount: float, limit: int, what: str) -> None:
    if amount > limit:
        raise exceeded(where, limit, what)


def read_file(path: Path) -> bytes:
    """Read a file, or standard input for `-`. Stop and refuse it once it passes the size limit."""
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(str(path), f"cannot be opened: {error.strerror}") from None
    check(str(path), len(data), MAX_FILE_BYTES, "bytes")
    return data
