"""A site's settings as a file: read from TOML or JSON, written as TOML."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from app.files.json_text import parse_json
from app.files.limits import read_file
from app.model.errors import InputError, in_plain_words
from app.model.site.settings import Site

NONE = "none"
"""Stands for null, which TOML lacks."""

_NOT_A_LIST = "must be a list: [a, b], or [[name]] above each table"


def read_settings(path: Path) -> dict[str, Any]:
    """Read the settings in a TOML or JSON file, without validating them."""
    data = read_file(path)
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        raise InputError(str(path), "is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        settings = parse_json(data, str(path))
    else:
        try:
            settings = tomllib.loads(re.sub("\r+\n?", "\n", text))
        except (ValueError, RecursionError) as error:
            raise InputError(str(path), f"is not TOML: {error}") from None
    if not isinstance(settings, dict):
        raise InputError(str(path), 'must hold settings by name, as in {"limit_kw": 50}')
    if not settings:
        # More often a failed export than a request to remove every limit.
        raise InputError(str(path), 'holds no settings; for the defaults, write timezone = "UTC"')
    return {name: None if value == NONE else value for name, value in settings.items()}


def to_site(settings: dict[str, Any], path: Path | None, flags: Mapping[str, str] = {}) -> Site:
    """Validate settings. An error names the setting's entry in `flags`, or else the file."""
    try:
        return Site.model_validate(settings)
    except ValidationError as error:
        fault = error.errors()[0]
        field = ".".join(str(part) for part in fault["loc"])
        cause = _NOT_A_LIST if fault["type"] == "tuple_type" else in_plain_words(fault)
        where = flags.get(field) or (f"{path}: {field}" if field else str(path))
        raise InputError(where, cause) from None


def to_toml(site: Site) -> str:
    """Return the time zone and the settings that differ from their defaults, as TOML."""
    settings = {"timezone": site.timezone} | site.model_dump(exclude_defaults=True)
    text = tomli_w.dumps({name: NONE if v is None else v for name, v in settings.items()})
    return "# A Driftcharge site. Settings that are left out take their defaults.\n" + text
