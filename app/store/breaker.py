"""A circuit breaker. Without it, each call to a frozen store would wait out a timeout."""

import threading
from collections.abc import Callable

RETRY_S = 0.2


class Breaker:
    """Opens at a timeout. Callers then fail immediately, while one thread waits for the store."""

    def __init__(self, is_silent: Callable[[], bool]) -> None:
        self.is_open = False
        self._is_silent = is_silent
        self._lock = threading.Lock()
        self._stop = threading.Event()

    def trip(self) -> None:
        with self._lock:
            if not self.is_open:
                self.is_open = True
                threading.Thread(target=self._watch, name="breaker", daemon=True).start()

    def stop(self) -> None:
        self._stop.set()

    def _watch(self) -> None:
        try:
            while self._is_silent() and not self._stop.wait(RETRY_S):
                pass
        finally:
            self.is_open = False
