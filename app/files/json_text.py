"""Parses untrusted JSON, such as a request's body, within limits on its size and depth."""

import json
from typing import Any

from app.files import limits
from app.model.errors import InputError

MAX_VALUES = 600_000
MAX_CONTAINERS = 200_000
MAX_FIELDS = 2_000


def parse_json(data: bytes, where: str) -> Any:
    # Count before parsing: once parsed, `{}` takes some thirty times its size in memory.
    limits.check(where, data.count(b",") + 1, MAX_VALUES, "values")
    limits.check(where, data.count(b"{") + data.count(b"["), MAX_CONTAINERS, "objects and lists")
    try:
        document = json.loads(data)
    except json.JSONDecodeError as error:
        raise InputError(where, f"is not JSON: {error}") from None
    except UnicodeDecodeError:
        raise InputError(where, "is not JSON: it is not UTF-8 text") from None
    except ValueError:
        raise InputError(where, "holds a number with too many digits") from None
    except RecursionError:
        raise limits.exceeded(where, limits.MAX_DEPTH, "levels of nesting") from None
    level, depth = [document], 0
    while level := [value for value in level if isinstance(value, dict | list)]:
        depth += 1
        limits.check(where, depth, limits.MAX_DEPTH, "levels of nesting")
        widest = max(len(value) if isinstance(value, dict) else 0 for value in level)
        limits.check(where, widest, MAX_FIELDS, "fields in one object")
        level = [v for each in level for v in (each.values() if isinstance(each, dict) else each)]
    return document
