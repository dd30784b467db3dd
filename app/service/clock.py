"""Where the service gets the time."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from sqlalchemy import Connection

from app.store import clock


@dataclass(frozen=True)
class WallClock:
    read: Callable[[], float] = time.time
    grace_s: float = 30

    def now_s(self, _conn: Connection) -> float:
        return self.read()


@dataclass(frozen=True)
class ManualClock:
    """Stands still between advances. `start_s` counts only on a database's first manual start."""

    start_s: float
    grace_s: float = 0

    def now_s(self, conn: Connection) -> float:
        return clock.read(conn)


Clock = WallClock | ManualClock
