"""Where the service gets the time, and how it tells a jump of the clock from time that passed."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from sqlalchemy import Connection

from app.model.slots import SLOT_S
from app.store.postgres.queries import clock

Uptime = tuple[str, float]
"""A host's boot, and the seconds since. Setting the clock does not move it."""

Gap = tuple[float, float]
"""A span that the clock skipped, or may have: an outage looks the same if the host rebooted."""
GAP_S, MOST_GAPS = 3600, 100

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
    real_grace_s: float = 30
    uptime: Callable[[], Uptime | None] = lambda: None
    is_hurried: Callable[[], bool] = lambda: False
    """Whether slots pass faster than in life, so that no work should wait on purpose."""

    @property
    def grace_s(self) -> float:
        """How late a decision may reach a car."""
        return 0 if self.is_hurried() else self.real_grace_s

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

    def is_hurried(self) -> bool:
        return True


Clock = WallClock | ManualClock


def redated_s(then_s: float, then: Uptime | None, now_s: float, now: Uptime | None) -> float | None:
    """If the clock has jumped since `then_s`, that moment by the clock as it is now."""
    passed_s = _passed_s(then, now)
    moment_s = now_s - max(now_s - then_s if passed_s is None else passed_s, 0)
    return moment_s if abs(moment_s - then_s) > JUMP_S else None


def gaps_after(
    gaps_s: tuple[Gap, ...],
    then: tuple[float, Uptime | None],
    now: tuple[float, Uptime | None],
    top_slot: int,
) -> tuple[Gap, ...]:
    """A site's gaps, once it has decided at `then` and at `now`. `top_slot` is its latest ever."""
    (then_s, then_uptime), (now_s, uptime) = then, now
    gaps = [(start_s, min(end_s, now_s)) for start_s, end_s in gaps_s if start_s < now_s]
    passed_s = _passed_s(then_uptime, uptime) or 0
    # A clock that comes back from the past crosses time which the site has really lived.
    start_s = max(then_s, top_slot * SLOT_S) if top_slot * SLOT_S < now_s else then_s
    if then_s and now_s - passed_s - start_s > GAP_S:
        gaps.append((start_s, now_s - passed_s))
    if len(gaps) > MOST_GAPS:
        gaps[:2] = [(gaps[0][0], gaps[1][1])]
    return tuple(gaps)


def really_before_s(now_s: float, seconds: float, gaps_s: tuple[Gap, ...]) -> float:
    """The time on record since which at least `seconds` have really passed."""
    moment_s = now_s - seconds
    for start_s, end_s in reversed(gaps_s):
        if moment_s < end_s:
            moment_s -= end_s - start_s
    return moment_s


def _passed_s(then: Uptime | None, now: Uptime | None) -> float | None:
    return now[1] - then[1] if then and now and then[0] == now[0] else None
