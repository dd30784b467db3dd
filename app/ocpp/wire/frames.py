"""The kinds of frame, and getters that never fail on what a charger put in one."""

import math
import re
from typing import Any, NamedTuple

import msgspec

Payload = dict[str, Any]
MAX_BYTES = 256 * 2**10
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
        kind, call_id, rest = (int(found[1]), found[2], []) if found else (2, "-1", [])
    first, second = [*list(rest), None, None][:2]
    call_id = call_id if isinstance(call_id, str) else text(call_id) or "-1"
    if kind == 3:
        return Reply(call_id, part(first))
    if kind in (5, 6):  # 2.1's error about a result, and its call with no answer
        return Reply("", {})
    if kind == 4:
        return Reply(call_id, {}, text(first) or "GenericError")
    return Call(call_id, first if kind == 2 and isinstance(first, str) else "", part(second))


def call(call_id: str, action: str, payload: Payload) -> str:
    return _encode([2, call_id, action, payload]).decode()


def result(call_id: str, payload: Payload) -> str:
    return _encode([3, call_id, payload]).decode()


def error(call_id: str, code: str, description: str) -> str:
    return _encode([4, call_id, code, description, {}]).decode()


def part(value: Any) -> Payload:
    return value if isinstance(value, dict) else {}


def parts(value: Any) -> list[Payload]:
    """Some chargers send one object where a list is due."""
    return [v for v in (value if isinstance(value, list) else [value]) if isinstance(v, dict)]


def text(value: Any) -> str | None:
    """Fit to be stored as a name; None if it is empty."""
    if type(value) not in (str, int):
        return None
    return _UNPRINTABLE.sub("", str(value)[:128]).strip() or None


def printable(name: str) -> str:
    """Unlike `text`, it never makes a name that is not a station's into one that is."""
    return _UNPRINTABLE.sub("\ufffd", name if len(name) <= 128 else name[:128] + "…")


def number(value: Any) -> float | None:
    try:
        found = float(value) if type(value) in (str, int, float) else math.nan
    except (ValueError, OverflowError):
        return None
    return found if abs(found) < 1e13 else None
