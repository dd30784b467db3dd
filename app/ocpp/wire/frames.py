"""The kinds of frame, and getters that never fail on what a charger put in one."""

import math
import re
from typing import Any, NamedTuple

import msgspec

Payload = dict[str, Any]
MAX_BYTES = 256 * 2**10
MAX_NAME_CHARACTERS = 128
MAX_NUMBER = 1e13
_CALL, _RESULT, _ERROR, _RESULT_ERROR, _SEND = 2, 3, 4, 5, 6
"""OCPP-J's message types. The last two are new in 2.1, and need no answer."""
_START = re.compile(r'\s*\[\s*([2-6])\s*,\s*"([^"\\]{0,100})"')
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")
_decode, _encode = msgspec.json.Decoder().decode, msgspec.json.Encoder().encode


class Call(NamedTuple):
    id: str
    action: str
    """Empty if the frame could not be read."""
    payload: Payload


class Reply(NamedTuple):
    id: str
    payload: Payload
    error: str | None = None


def parse(frame: str) -> Call | Reply:
    try:
        kind, call_id, *rest = _decode(frame)
    except (msgspec.DecodeError, TypeError, ValueError, RecursionError):
        found = _START.match(frame)
        kind, call_id, rest = (int(found[1]), found[2], []) if found else (_CALL, "-1", [])
    first, second = [*list(rest), None, None][:2]
    call_id = call_id if isinstance(call_id, str) else text(call_id) or "-1"
    if kind == _RESULT:
        return Reply(call_id, part(first))
    if kind in (_RESULT_ERROR, _SEND):
        return Reply("", {})
    if kind == _ERROR:
        return Reply(call_id, {}, text(first) or "GenericError")
    return Call(call_id, first if kind == _CALL and isinstance(first, str) else "", part(second))


def call(call_id: str, action: str, payload: Payload) -> str:
    return _encode([_CALL, call_id, action, payload]).decode()


def result(call_id: str, payload: Payload) -> str:
    return _encode([_RESULT, call_id, payload]).decode()


def error(call_id: str, code: str, description: str) -> str:
    return _encode([_ERROR, call_id, code, description, {}]).decode()


def part(value: Any) -> Payload:
    """Return a JSON object, or an empty one if the value is anything else."""
    return value if isinstance(value, dict) else {}


def parts(value: Any) -> list[Payload]:
    """Return the objects in a list. Some chargers send one object in place of a list."""
    return [v for v in (value if isinstance(value, list) else [value]) if isinstance(v, dict)]


def text(value: Any) -> str | None:
    """Return a value as text that is safe to store as a name, or None if it is empty."""
    if type(value) not in (str, int):
        return None
    return _UNPRINTABLE.sub("", str(value)[:MAX_NAME_CHARACTERS]).strip() or None


def printable(name: str) -> str:
    """Make a name safe to show. Unlike `text`, it never turns a wrong name into a valid one."""
    if len(name) > MAX_NAME_CHARACTERS:
        name = name[:MAX_NAME_CHARACTERS] + "…"
    return _UNPRINTABLE.sub("\ufffd", name)


def number(value: Any) -> float | None:
    """Return a value as a finite number, or None."""
    try:
        found = float(value) if type(value) in (str, int, float) else math.nan
    except (ValueError, OverflowError):
        return None
    return found if abs(found) < MAX_NUMBER else None
