"""What every kind of battery driver does. Each method raises `FetchError`."""

import typing
from typing import Any, NamedTuple

from app.feeds.web import value_at

TIMEOUT_S = 60
"""A device that has a timer drops a setpoint after this long."""
REFRESH_S = 15
"""How often an unchanged setpoint is sent again."""
MAX_FAULT_CHARS = 200
_NO_FAULT = ("", "0", "ok", "none", "false")


class Sample(NamedTuple):
    soc_percent: float
    power_w: float
    fault: str | None = None
    """The fault as the device reports it."""
    has_timeout: bool = True
    """Whether the device drops a setpoint that is not refreshed."""


def fault_at(reply: Any, path: str | None) -> str:
    """Return the fault that JSON holds at a path; empty for none."""
    text = str((path and value_at(reply, path)) or "")
    return "" if text.lower() in _NO_FAULT else text


class Protocol(typing.Protocol):
    def read(self) -> Sample: ...

    def command(self, power_w: float, *, refresh: bool, from_grid: bool) -> None:
        """Make sure that the device has this setpoint. `refresh` also restarts its timer."""

    def release(self) -> None:
        """Give the battery back to its own control."""
