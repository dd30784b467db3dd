"""What every kind of battery driver does. Each method raises `FetchError`."""

import typing
from typing import NamedTuple

TIMEOUT_S = 60
"""A device that has a timer drops a setpoint after this long."""
REFRESH_S = 15


class Sample(NamedTuple):
    soc_percent: float
    power_w: float
    fault: str | None = None
    """In the device's own terms."""
    has_timeout: bool = True
    """It drops a setpoint that is not refreshed."""


class Protocol(typing.Protocol):
    def read(self) -> Sample: ...

    def command(self, power_w: float, *, refresh: bool, from_grid: bool) -> None:
        """See that the device holds this setpoint. `refresh` also restarts its timer."""

    def release(self) -> None:
        """Give the battery back to its own control."""
