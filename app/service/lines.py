"""Requests for one site wait here, so that a slow site cannot take every connection and thread."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from app.service.errors import UnavailableError

SLOW_S = 2.0
PATIENT = 4
"""While one request takes longer than SLOW_S, this many wait behind it and the rest are refused."""


@dataclass
class _Line:
    places: list[threading.Event] = field(default_factory=list)
    moved_s: float = field(default_factory=time.monotonic)
    last_took_s: float = 0

    @property
    def is_slow(self) -> bool:
        return max(self.last_took_s, time.monotonic() - self.moved_s) > SLOW_S


class Lines:
    """First come, first served, within this process. Postgres's locks do the excluding."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lines: dict[tuple[str, str], _Line] = {}

    @contextmanager
    def first(self, work: str, site_id: str) -> Iterator[None]:
        key, place = (work, site_id), threading.Event()
        with self._lock:
            line = self._lines.setdefault(key, _Line())
            line.places.append(place)
            line.places[0].set()
        try:
            while not place.is_set():
                with self._lock:
                    if line.is_slow and line.places.index(place) > PATIENT:
                        raise UnavailableError("site", "is busy; send the request again")
                place.wait(SLOW_S / 4)
            yield
        finally:
            with self._lock:
                if line.places[0] is place:
                    now_s = time.monotonic()
                    line.last_took_s, line.moved_s = now_s - line.moved_s, now_s
                line.places.remove(place)
                if line.places:
                    line.places[0].set()
                else:
                    del self._lines[key]
