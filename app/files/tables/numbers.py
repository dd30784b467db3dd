"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from itertools import chain

from app.files.tables.names import quoted
from app.files.tables.unclear import UnclearError
from app.model.errors import InputError

_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "n/e", "#n/a", "nan", "null", "none"}
_UNIT = re.compile(r"(?<=[\d) ])((?:[^\W\d]{0,9}[€$£¢¥]? ?/ ?)?[km]?wh?)$", re.IGNORECASE)
_NOISE = str.maketrans({"−": "-", "–": "-", "\u2019": "'", **dict.fromkeys("€$£¥円₩₹")})
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?=\{mark}?\d)(\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)(\{mark}\d*)?(e[-+]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in (".,", ",.")
}
"""By decimal mark: the pattern of a number, with any thousands separators."""
_PLAIN = re.compile(r"-?\d{1,15}(\.\d{1,20})?", re.ASCII)
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1,234, whose mark could be for decimals or thousands."""
_NO_EVIDENCE = re.compile(rf"-?\d+|{_AMBIGUOUS.pattern}")
_MAX_NUMBER_CHARS = 60


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def is_number(text: str) -> bool:
    bare = _split(text)[0]
    return any(form.fullmatch(bare) for form in _FORMS.values())


def exact(value: float) -> str:
    """Format a number so that its point cannot be taken for a thousands separator."""
    text = repr(value)
    return text + "0" if _AMBIGUOUS.fullmatch(text) else text


def read_numbers(
    cells: list[str], others: Iterable[str], separator: str, decimal: str | None, where: str
) -> tuple[list[float | None], str]:
    """Return each cell's value, and the unit written in the cells.

    A value is NaN if the cell is empty, and None if it is not a number. The decimal mark is
    inferred from these cells, or else from `others`.
    """
    if all(map(_PLAIN.fullmatch, cells)) and not all(map(_NO_EVIDENCE.fullmatch, cells)):
        return list(map(float, cells)), ""
    parts = [_split(cell) for cell in cells]
    units = {unit.lower(): unit for _, unit in parts if unit}
    if len(units) > 1:
        raise InputError(where, f"mixes the units {' and '.join(sorted(units.values())[:2])}")
    bare = [text for text, _ in parts]
    mark = "."
    if with_mark := next((text for text in bare if "." in text or "," in text), None):
        shown = _evident_mark(chain(bare, (_split(cell)[0] for cell in others)))
        mark = shown or _mark_assumed(with_mark, separator, decimal, where)
    form, table = _FORMS[mark], str.maketrans(mark, ".", " '" + ("," if mark == "." else "."))
    values: list[float | None] = []
    for cell, text in zip(cells, bare, strict=True):
        if form.fullmatch(text):
            values.append(float(text.translate(table)))
        else:
            values.append(math.nan if is_missing(cell) else None)
    return values, next(iter(units.values()), "")


def _split(text: str) -> tuple[str, str]:
    """Split a cell into its number, with any sign in front, and the unit after it."""
    if _PLAIN.fullmatch(text):
        return text, ""
    if len(text) > _MAX_NUMBER_CHARS:
        return "", ""
    text, unit = unicodedata.normalize("NFKC", text), ""
    if found := _UNIT.search(text):
        text, unit = text[: found.start()], found[1]
    text = text.translate(_NOISE).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return text, unit


def _evident_mark(texts: Iterable[str]) -> str | None:
    """Return the decimal mark of the first number that can be read in only one way."""
    for text in texts:
        fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
        if len(fitting) == 1:
            return fitting[0]
    return None


def _mark_assumed(text: str, separator: str, decimal: str | None, where: str) -> str:
    if decimal:
        return "." if decimal == "point" else ","
    usual = "," if separator == ";" else "."
    if usual in text or not _AMBIGUOUS.fullmatch(text):
        return usual
    raise UnclearError(
        where,
        f"{quoted(text)} could have decimals or thousands; give --decimal point or --decimal comma",
        "decimal",
        ("point", "comma"),
    )
