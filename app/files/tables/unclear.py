"""The error for an ambiguous file, which an option of the reader can resolve."""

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
    """`option` is the reader's argument that resolves it, and `choices` its values, if known."""

    def __init__(self, where: str, cause: str, option: str, choices: Sequence[str] = ()) -> None:
        super().__init__(where, cause)
        self.option = option
        self.choices = choices


def as_query(message: str) -> str:
    """Reword a message's flags for the API: `--date-order dmy` becomes `?date_order=dmy`."""
    return _FLAG.sub(lambda m: f"?{m[1].replace('-', '_')}={m[2] or ''}" if m[1] else m[0], message)
