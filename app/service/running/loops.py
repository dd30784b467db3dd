"""Background threads that keep running after a failure."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from redis import RedisError

from app.service.context import Service
from app.service.logs import log
from app.store.postgres.database import UNAVAILABLE

RETRY_S = 1.0
STOP_TIMEOUT_S = 15.0


@contextmanager
def contained(service: Service, task: str, site_id: str | None = None) -> Iterator[None]:
    """Log and count a failure, and carry on.

    With `site_id`, a store that is down is raised instead, since the other sites would fail too.
    """
    try:
        yield
    except (*UNAVAILABLE, RedisError) as error:
        if site_id is not None:
            raise
        service.instruments.failures.labels(task).inc()
        log.warning("a store is out of reach", task=task, error=str(error).partition("\n")[0])
    except Exception:
        service.instruments.failures.labels(task).inc()
        log.exception("failed", task=task, site=site_id)


class Loops:
    """A thread for each task. A task returns the seconds to wait before its next round."""

    def __init__(self, service: Service, tasks: Mapping[str, Callable[[], float]]) -> None:
        self._service = service
        self._stop = threading.Event()
        self._threads = [
            threading.Thread(target=self._repeat, args=task, name=task[0], daemon=True)
            for task in tasks.items()
        ]
        self._workers: list[threading.Thread] = []

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        """Stop the threads, and wait for the work under way, since the stores close next."""
        self._stop.set()
        _join(self._threads)
        self._release_workers()
        _join(self._workers)

    def _release_workers(self) -> None:
        """Tell workers to end. For a subclass whose workers would not end by themselves."""

    def _start_worker(self, work: Callable[[], None]) -> threading.Thread:
        worker = threading.Thread(target=work, name=threading.current_thread().name, daemon=True)
        worker.start()
        self._workers = [worker, *filter(threading.Thread.is_alive, self._workers)]
        return worker

    def _at_work(self) -> int:
        return sum(worker.is_alive() for worker in self._workers)

    def _repeat(self, name: str, task: Callable[[], float]) -> None:
        pause_s = 0.0
        while not self._stop.wait(pause_s):
            pause_s = RETRY_S
            with contained(self._service, name):
                pause_s = task()


def _join(threads: list[threading.Thread]) -> None:
    deadline_s = time.monotonic() + STOP_TIMEOUT_S
    for thread in threads:
        thread.join(max(0, deadline_s - time.monotonic()))
