"""Column names and keywords, compared without case, accents, spacing or punctuation."""

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})")
_ENERGY = re.compile(
    r"[kKM]W[hH]r?s?(?![a-z])|[kKM]Wh|(?<![A-Za-z])(?:kW(?![a-z])|(?i:[km][ _]wh?(?![a-z])))"
)
_WORD = re.compile(r"[^\W_]+|[€$£¢¥₩₹/]")
_UNDECODED = re.compile("[\udc80-\udcff]+")
"""How Python keeps an argument's accents under an ASCII locale."""
_LONGEST = 500
_MAX_LISTED = 25


def words(text: str) -> tuple[str, ...]:
    """`SpotPrice_€/MWh` is spot, price, €, /, mwh."""
    return _words(text[:_LONGEST])


@lru_cache(maxsize=4096)
def _words(text: str) -> tuple[str, ...]:
    text = _UNDECODED.sub(lambda raw: os.fsencode(raw[0]).decode(errors="replace"), text)
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = _ENERGY.sub(lambda unit: f" {re.sub('[ _]', '', unit[0]).lower()[:3]} ", text)
    return tuple(_WORD.findall(_CAMEL.sub(" ", text).casefold()))


def key(text: str) -> str:
    """`Start Date`, `start_date` and `STARTDATE` are all `startdate`."""
    return "".join(word for word in words(text) if word.isalnum())


def matches(wanted: str, labels: Sequence[str]) -> list[int]:
    """The labels that are `wanted`; failing that, those that hold it as whole words."""
    target = key(wanted)
    if not target:
        return []
    return (
        [i for i, label in enumerate(labels) if label == wanted]
        or [i for i, label in enumerate(labels) if key(label) == target]
        or [i for i, label in enumerate(labels) if _holds(label, target)]
    )


def _holds(label: str, target: str) -> bool:
    if target not in key(label):
        return False
    parts = [word for word in words(label) if word.isalnum()]
    return any(
        "".join(parts[first:last]) == target
        for first in range(len(parts))
        for last in range(first + 1, len(parts) + 1)
    )


def quoted(text: str) -> str:
    """A user's text, short and free of control characters, for a message."""
    return repr(text if len(text) <= 70 else text[:67] + "...")


def listed(texts: Iterable[str]) -> str:
    """Quote and join users' texts for a message."""
    return first_few(list(map(quoted, texts)), _MAX_LISTED)


def first_few(texts: Sequence[str], count: int) -> str:
    """Join the first `count` texts with commas, and say how many more there are."""
    more = f" and {len(texts) - count:,} more" if len(texts) > count else ""
    return ", ".join(texts[:count]) + more
