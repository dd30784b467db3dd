"""The service's clocks, and how a clock jump is told from time that really passed."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from sqlalchemy import Connection

from app.model.slots import SLOT_S
from app.store.postgres.queries import clock

Uptime = tuple[str, float]
"""A host's boot id, and the seconds since that boot. Setting the clock does not change it."""

Gap = tuple[float, float]
"""A span that the clock skipped, or may have: an outage looks the same if the host rebooted."""
MIN_GAP_S = 3600
MAX_GAPS = 100

JUMP_S = 60
"""The smallest step that counts as a clock jump. A smaller one may be skew between hosts."""


@cache
def _boot_id() -> str | None:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return None


def host_uptime() -> Uptime | None:
    """Return this host's uptime, or None if it does not run Linux."""
    boot, source = _boot_id(), getattr(time, "CLOCK_BOOTTIME", None)
    return (boot, time.clock_gettime(source)) if boot and source else None


@dataclass(frozen=True)
class WallClock:
    read: Callable[[], float] = time.time
    real_grace_s: float = 30
    uptime: Callable[[], Uptime | None] = lambda: None
    is_fast_forward: Callable[[], bool] = lambda: False
    """Whether slots pass faster than real time, as in the demo, so that no work should wait."""

    @property
    def grace_s(self) -> float:
        """How late a decision may reach a car."""
        return 0 if self.is_fast_forward() else self.real_grace_s

    def now_s(self, _conn: Connection) -> float:
        return self.read()

    def expired_before_s(self) -> float:
        """Return the time before which setpoints have expired."""
        return self.read()


@dataclass(frozen=True)
class ManualClock:
    """A clock that moves only when told to. `start_s` applies only to a database's first start."""

    start_s: float
    grace_s: float = 0

    def now_s(self, conn: Connection) -> float:
        return clock.read(conn)

    def expired_before_s(self) -> float:
        """Return 0: no setpoint expires, since this clock moves only with a tick."""
        return 0

    def uptime(self) -> None:
        return None

    def is_fast_forward(self) -> bool:
        return True


Clock = WallClock | ManualClock


def redated_s(then_s: float, then: Uptime | None, now_s: float, now: Uptime | None) -> float | None:
    """Return the moment `then_s` as the clock now dates it, or None if it has not jumped."""
    passed_s = _passed_s(then, now)
    moment_s = now_s - max(now_s - then_s if passed_s is None else passed_s, 0)
    return moment_s if abs(moment_s - then_s) > JUMP_S else None


def gaps_after(
    gaps_s: tuple[Gap, ...],
    then: tuple[float, Uptime | None],
    now: tuple[float, Uptime | None],
    top_slot: int,
) -> tuple[Gap, ...]:
    """Return a site's gaps after decisions at `then` and `now`.

    `top_slot` is the latest slot that the site has ever decided.
    """
    (then_s, then_uptime), (now_s, uptime) = then, now
    gaps = [(start_s, min(end_s, now_s)) for start_s, end_s in gaps_s if start_s < now_s]
    passed_s = _passed_s(then_uptime, uptime) or 0
    # A clock that was set back and is now corrected skips time that did pass. That is no gap.
    start_s = max(then_s, top_slot * SLOT_S) if top_slot * SLOT_S < now_s else then_s
    if then_s and now_s - passed_s - start_s > MIN_GAP_S:
        gaps.append((start_s, now_s - passed_s))
    if len(gaps) > MAX_GAPS:
        gaps[:2] = [(gaps[0][0], gaps[1][1])]
    return tuple(gaps)


def really_before_s(now_s: float, seconds: float, gaps_s: tuple[Gap, ...]) -> float:
    """Return the clock time that lies `seconds` before now, not counting the gaps."""
    moment_s = now_s - seconds
    for start_s, end_s in reversed(gaps_s):
        if moment_s < end_s:
            moment_s -= end_s - start_s
    return moment_s


def _passed_s(then: Uptime | None, now: Uptime | None) -> float | None:
    """Return the seconds between two uptimes, or None unless they are of the same boot."""
    return now[1] - then[1] if then and now and then[0] == now[0] else None
