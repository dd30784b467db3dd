"""Translations of the texts that drivers read. The driver's page loads the same files."""

import json
import re
from functools import cache
from pathlib import Path
from typing import get_args

from app.model.drivers.drivers import Language

FOLDER = Path(__file__).parents[1] / "console" / "words"
_KNOWN: dict[str, Language] = {name: name for name in get_args(Language)} | {"no": "nb", "nn": "nb"}


@cache
def of(language: Language) -> dict[str, str]:
    """Return a language's texts, by key."""
    catalogue: dict[str, str] = json.loads((FOLDER / f"{language}.json").read_text("utf-8"))
    return catalogue


def language_for(accepted: str) -> Language:
    """Return the first language of an Accept-Language header that we have."""
    asked = re.findall(r"(?:^|,)\s*([a-z]{2})\b", accepted[:200].lower())
    return next((_KNOWN[name] for name in asked if name in _KNOWN), "en")


def natural_order(name: str) -> list[tuple[int, str]]:
    """Return a sort key by which "Bay 2" comes before "Bay 10"."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [(int(part), "") if place % 2 else (0, part) for place, part in enumerate(parts)]
