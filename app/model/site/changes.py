"""Compares two versions of some settings, and hides any secrets in the result."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import urlsplit

HIDDEN = "(hidden)"
_SECRET_NAME = re.compile(r"(^|_)(secret|password|token|key|headers?|body|command|release)$")
"""A device's command may carry its key in a path or a body."""
_ADDRESS = re.compile(r"[a-z]+://", re.IGNORECASE)


class Change(NamedTuple):
    setting: str | None
    """A path such as `circuits.main.limit_a`. None if the whole object was added or removed."""
    old: Any
    new: Any


def without_secrets(url: str) -> str:
    """Return an address's scheme, host and port. Any other part may hold a key."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return HIDDEN
    has_more = parts.path.strip("/") or parts.query or parts.fragment
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{'/...' if has_more else ''}"


def between(old: Any, new: Any, path: tuple[str, ...] = ()) -> Iterator[Change]:
    """Yield each value that differs. The items of a list are matched by their ids."""
    if old == new:
        return
    name = path[-1] if path else ""
    before, after = _parts(old), _parts(new)
    if before is None or after is None or before == after or _SECRET_NAME.search(name):
        yield Change(".".join(path) or None, _shown(name, old), _shown(name, new))
        return
    for part in before | after:
        yield from between(before.get(part), after.get(part), (*path, part))


def _parts(value: Any) -> dict[str, Any] | None:
    if isinstance(value, list) and all(isinstance(item, dict) and "id" in item for item in value):
        return {str(item["id"]): item for item in value}
    return value if isinstance(value, dict) else None


def _shown(name: str, value: Any) -> Any:
    if value is not None and _SECRET_NAME.search(name):
        return HIDDEN
    if isinstance(value, dict):
        return {part: _shown(part, own) for part, own in value.items() if own is not None}
    if isinstance(value, list):
        return [_shown(name, item) for item in value]
    return without_secrets(value) if isinstance(value, str) and _ADDRESS.match(value) else value
