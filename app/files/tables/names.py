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
_MAX_NAME_CHARS = 500
_MAX_LISTED = 25
_MAX_QUOTED_CHARS = 70


def words(text: str) -> tuple[str, ...]:
    """Split a name into lower-case words: `SpotPrice_€/MWh` gives spot, price, €, /, mwh."""
    return _words(text[:_MAX_NAME_CHARS])


@lru_cache(maxsize=4096)
def _words(text: str) -> tuple[str, ...]:
    text = _UNDECODED.sub(lambda raw: os.fsencode(raw[0]).decode(errors="replace"), text)
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = _ENERGY.sub(lambda unit: f" {re.sub('[ _]', '', unit[0]).lower()[:3]} ", text)
    return tuple(_WORD.findall(_CAMEL.sub(" ", text).casefold()))


def key(text: str) -> str:
    """Normalise a name: `Start Date`, `start_date` and `STARTDATE` all give `startdate`."""
    return "".join(word for word in words(text) if word.isalnum())


def matches(wanted: str, labels: Sequence[str]) -> list[int]:
    """Return the indexes of labels equal to `wanted`, or else of those that contain its words."""
    target = key(wanted)
    if not target:
        return []
    return (
        [i for i, label in enumerate(labels) if label == wanted]
        or [i for i, label in enumerate(labels) if key(label) == target]
        or [i for i, label in enumerate(labels) if _contains_words(label, target)]
    )


def _contains_words(label: str, target: str) -> bool:
    if target not in key(label):
        return False
    parts = [word for word in words(label) if word.isalnum()]
    return any(
        "".join(parts[first:last]) == target
        for first in range(len(parts))
        for last in range(first + 1, len(parts) + 1)
    )


def quoted(text: str) -> str:
    """Quote a user's text for a message, shortened and with control characters escaped."""
    return repr(text if len(text) <= _MAX_QUOTED_CHARS else text[: _MAX_QUOTED_CHARS - 3] + "...")


def listed(texts: Iterable[str]) -> str:
    """Quote and join users' texts for a message."""
    return first_few(list(map(quoted, texts)), _MAX_LISTED)


def first_few(texts: Sequence[str], count: int) -> str:
    """Join the first `count` texts with commas, and say how many more there are."""
    more = f" and {len(texts) - count:,} more" if len(texts) > count else ""
    return ", ".join(texts[:count]) + more
