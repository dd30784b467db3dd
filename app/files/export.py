"""The one CSV writer. No cell that it writes can become a spreadsheet formula."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import chain

# A spreadsheet set to another separator starts a new cell at a semicolon, tab or line break.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[ \xa0\ufeff\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_NEGATIVE = re.compile(r"-\d+(\.\d+)?([eE][-+]?\d+)?")


class _Echo:
    """A file whose `write` returns the text, so that `csv.writer` hands back each line."""

    def write(self, line: str) -> str:
        return line


def csv_lines(header: Sequence[str], rows: Iterable[Iterable[object]]) -> Iterator[str]:
    """Yield the header, then each row as it comes, each with its line end.

    None is an empty cell, and a datetime is written as ISO 8601.
    """
    # With this terminator the writer quotes cells that hold CR or LF. We then end with LF only.
    writer = csv.writer(_Echo(), lineterminator="\r\n")
    for row in chain([header], rows):
        yield writer.writerow(map(_cell, row))[:-2] + "\n"


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return str(value)
    if isinstance(value, datetime):
        return value.isoformat().replace("+00:00", "Z")
    text = str(value)
    return text if _NEGATIVE.fullmatch(text) else _FORMULA.sub(r"\1'", text)
