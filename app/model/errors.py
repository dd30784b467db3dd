"""Errors in a user's input."""

from collections.abc import Mapping
from typing import Any

_PLAINER = {
    "extra_forbidden": "is not a known field",
    "missing": "is required",
    "string_pattern_mismatch": "may hold only printable text",
    "string_too_short": "may not be empty",
    "timezone_aware": "needs an offset, as in 2026-05-04T08:00:00+02:00 or 2026-05-04T06:00:00Z",
    "float_type": "must be a number",
    "float_parsing": "must be a number",
    "int_parsing": "must be a whole number",
    "int_from_float": "must be a whole number",
}
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def in_plain_words(fault: Mapping[str, Any]) -> str:
    """Return the cause of one of pydantic's errors, in plain words."""
    context = fault.get("ctx", {})
    for name in _BOUNDS.keys() & context.keys():
        is_tiny = 0 < context[name] < 1e-3
        return "must be above 0" if is_tiny else f"must be {_BOUNDS[name]} {context[name]:,.10g}"
    if fault["type"] in ("too_long", "string_too_long") and "max_length" in context:
        what = "items" if fault["type"] == "too_long" else "characters"
        return f"has more than {context['max_length']:,} {what}, which is the limit"
    return _PLAINER.get(fault["type"]) or str(fault["msg"]).removeprefix("Value error, ")


class InputError(ValueError):
    """Bad input. `where` names the field or row; `cause` says what is wrong and how to fix it."""

    def __init__(self, where: str, cause: str) -> None:
        super().__init__(f"{where}: {cause}")
        self.where = where
        self.cause = cause

    def __reduce__(self) -> tuple[type["InputError"], tuple[str, str]]:
        """Make it picklable, so that it can be raised in a worker process."""
        return InputError, (self.where, self.cause)
