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
_PLAIN = re.compile(r"-?\d{1,15}(\.\d{1,20})?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NO_EVIDENCE = re.compile(rf"-?\d+|{_EITHER.pattern}")
_LONGEST = 60


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def is_number(text: str) -> bool:
    bare = _split(text)[0]
    return any(form.fullmatch(bare) for form in _FORMS.values())


def exact(value: float) -> str:
    """A typed number as text whose point cannot be taken for a thousands mark."""
    text = repr(value)
    return text + "0" if _EITHER.fullmatch(text) else text


def read_numbers(
    cells: list[str], others: Iterable[str], separator: str, decimal: str | None, where: str
) -> tuple[list[float | None], str]:
    """Each cell's value, NaN if it is missing and None if it is no number; and the cells' unit.

    The decimal mark is the one that these cells show, else the one that `others` show.
    """
    if all(map(_PLAIN.fullmatch, cells)) and not all(map(_NO_EVIDENCE.fullmatch, cells)):
        return list(map(float, cells)), ""
    parts = [_split(cell) for cell in cells]
    units = {unit.lower(): unit for _, unit in parts if unit}
    if len(units) > 1:
        raise InputError(where, f"mixes the units {' and '.join(sorted(units.values())[:2])}")
    bare = [text for text, _ in parts]
    mark = "."
    if doubtful := next((text for text in bare if "." in text or "," in text), None):
        shown = _mark_shown(chain(bare, (_split(cell)[0] for cell in others)))
        mark = shown or _mark_assumed(doubtful, separator, decimal, where)
    form, table = _FORMS[mark], str.maketrans(mark, ".", " '" + ("," if mark == "." else "."))
    values: list[float | None] = []
    for cell, text in zip(cells, bare, strict=True):
        if form.fullmatch(text):
            values.append(float(text.translate(table)))
        else:
            values.append(math.nan if is_missing(cell) else None)
    return values, next(iter(units.values()), "")


def _split(text: str) -> tuple[str, str]:
    """The number with a leading ASCII sign, and the unit typed after it."""
    if _PLAIN.fullmatch(text):
        return text, ""
    if len(text) > _LONGEST:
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


def _mark_shown(texts: Iterable[str]) -> str | None:
    for text in texts:
        fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
        if len(fitting) == 1:
            return fitting[0]
    return None


def _mark_assumed(text: str, separator: str, decimal: str | None, where: str) -> str:
    if decimal:
        return "." if decimal == "point" else ","
    usual = "," if separator == ";" else "."
    if usual in text or not _EITHER.fullmatch(text):
        return usual
    raise UnclearError(
        where,
        f"{quoted(text)} could have decimals or thousands; give --decimal point or --decimal comma",
        "decimal",
        ("point", "comma"),
    )
