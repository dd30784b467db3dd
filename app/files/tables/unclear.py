"""A file's faults that an option settles, and their wording for callers without flags."""

import re
from collections.abc import Sequence

from app.model.errors import InputError

# Quoted text is the user's own, and stays as it is.
_FLAG = re.compile(
    r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
    r"|--(timezone|column|unit|date-order|decimal|map)\b"
    r"(?: (dmy|mdy|ymd|ydm|[a-z_]+=[A-Z]+|point|comma|[A-Z]\w+/\w+))?"
)


class UnclearError(InputError):
    """`option` is the reader's argument that settles it; `choices` its values, where known."""

    def __init__(self, where: str, cause: str, option: str, choices: Sequence[str] = ()) -> None:
        super().__init__(where, cause)
        self.option = option
        self.choices = choices


def as_query(message: str) -> str:
    """`--date-order dmy` becomes `?date_order=dmy`."""
    return _FLAG.sub(lambda m: f"?{m[1].replace('-', '_')}={m[2] or ''}" if m[1] else m[0], message)
