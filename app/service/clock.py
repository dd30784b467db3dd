"""Where the service gets the time, and how it tells a jump of the clock from time that passed."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from sqlalchemy import Connection

from app.store.postgres.queries import clock

Uptime = tuple[str, float]
"""A host's boot, and the seconds since. Setting the clock does not move it."""

JUMP_S = 60
"""A smaller step is taken for skew between hosts."""


@cache
def _boot_id() -> str | None:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return None


def host_uptime() -> Uptime | None:
    """Known on Linux only."""
    boot, source = _boot_id(), getattr(time, "CLOCK_BOOTTIME", None)
    return (boot, time.clock_gettime(source)) if boot and source else None


@dataclass(frozen=True)
class WallClock:
    read: Callable[[], float] = time.time
    grace_s: float = 30
    uptime: Callable[[], Uptime | None] = lambda: None

    def now_s(self, _conn: Connection) -> float:
        return self.read()

    def expired_before_s(self) -> float:
        return self.read()


@dataclass(frozen=True)
class ManualClock:
    """Stands still between advances. `start_s` counts only on a database's first manual start."""

    start_s: float
    grace_s: float = 0

    def now_s(self, conn: Connection) -> float:
        return clock.read(conn)

    def expired_before_s(self) -> float:
        """Nothing expires, since this clock moves only with a tick."""
        return 0

    def uptime(self) -> None:
        return None


Clock = WallClock | ManualClock


def redated_s(then_s: float, then: Uptime | None, now_s: float, now: Uptime | None) -> float | None:
    """If the clock has jumped since `then_s`, that moment by the clock as it is now."""
    passed_s = now[1] - then[1] if then and now and then[0] == now[0] else now_s - then_s
    moment_s = now_s - max(passed_s, 0)
    return moment_s if abs(moment_s - then_s) > JUMP_S else None
