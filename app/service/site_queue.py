"""Requests for one site wait here, so that a slow site cannot take every connection and thread."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from app.service.errors import UnavailableError

SLOW_S = 2.0
MAX_WAITING = 4
"""While one request takes longer than SLOW_S, this many may wait behind it. More are refused."""


@dataclass
class _Queue:
    waiters: list[threading.Event] = field(default_factory=list)
    advanced_s: float = field(default_factory=time.monotonic)
    last_took_s: float = 0

    @property
    def is_slow(self) -> bool:
        return max(self.last_took_s, time.monotonic() - self.advanced_s) > SLOW_S


class SiteQueues:
    """First come, first served, within this process. Mutual exclusion is left to Postgres."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._queues: dict[tuple[str, str], _Queue] = {}

    @contextmanager
    def at_front(self, work: str, site_id: str) -> Iterator[None]:
        """Wait for this request's turn, and hold it for the block.

        Each `work` has its own queue.
        """
        key, waiter = (work, site_id), threading.Event()
        with self._lock:
            queue = self._queues.setdefault(key, _Queue())
            queue.waiters.append(waiter)
            queue.waiters[0].set()
        try:
            while not waiter.is_set():
                with self._lock:
                    if queue.is_slow and queue.waiters.index(waiter) > MAX_WAITING:
                        raise UnavailableError("site", "is busy; send the request again")
                waiter.wait(SLOW_S / 4)
            yield
        finally:
            with self._lock:
                if queue.waiters[0] is waiter:
                    now_s = time.monotonic()
                    queue.last_took_s, queue.advanced_s = now_s - queue.advanced_s, now_s
                queue.waiters.remove(waiter)
                if queue.waiters:
                    queue.waiters[0].set()
                else:
                    del self._queues[key]
