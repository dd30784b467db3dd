"""Requests for one site wait here, so that a slow site cannot take every connection and thread."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from app.service.errors import UnavailableError

SLOW_S = 2.0
MOST_WAITING = 4
"""While one request takes longer than SLOW_S, this many wait behind it. The rest are refused."""


@dataclass
class _Queue:
    places: list[threading.Event] = field(default_factory=list)
    moved_s: float = field(default_factory=time.monotonic)
    last_took_s: float = 0

    @property
    def is_slow(self) -> bool:
        return max(self.last_took_s, time.monotonic() - self.moved_s) > SLOW_S


class SiteQueues:
    """First come, first served, within this process. Postgres's locks do the excluding."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._queues: dict[tuple[str, str], _Queue] = {}

    @contextmanager
    def at_front(self, work: str, site_id: str) -> Iterator[None]:
        key, place = (work, site_id), threading.Event()
        with self._lock:
            queue = self._queues.setdefault(key, _Queue())
            queue.places.append(place)
            queue.places[0].set()
        try:
            while not place.is_set():
                with self._lock:
                    if queue.is_slow and queue.places.index(place) > MOST_WAITING:
                        raise UnavailableError("site", "is busy; send the request again")
                place.wait(SLOW_S / 4)
            yield
        finally:
            with self._lock:
                if queue.places[0] is place:
                    now_s = time.monotonic()
                    queue.last_took_s, queue.moved_s = now_s - queue.moved_s, now_s
                queue.places.remove(place)
                if queue.places:
                    queue.places[0].set()
                else:
                    del self._queues[key]
