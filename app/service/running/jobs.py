"""Runs each stored job in one process at a time, in a thread of its own, under a lease."""

import secrets
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from redis import RedisError

from app.feeds.web import FetchError
from app.model.errors import InputError
from app.service.context import Service
from app.service.logs import log
from app.service.running.loops import Loops, contained
from app.store.postgres.database import UNAVAILABLE
from app.store.postgres.queries import clock, jobs

ROUND_S, BUSY_ROUND_S = 0.5, 0.1
MAX_STARTS_PER_ROUND = 50
"""So that a long queue cannot put off the next renewal of the leases."""
MAX_WAIT_S = 86_400
MIN_SECRET_CHARS = 6
"""A shorter secret is not masked in errors, since it would match parts of ordinary words."""


@dataclass(frozen=True)
class Kind:
    """A kind of job: its work, and how that is scheduled."""

    work: Callable[[Service, "Lease"], float]
    """The work. It returns the seconds until the next run, and may last until `lease.ended`."""
    task: str
    """Its label in the log and in `driftcharge_failures`."""
    retries_s: tuple[float, ...] = (60, 120, 240, 480, 960, 1920)
    """The wait after each failed run in a row; the last repeats. A crash waits the first."""
    in_real_time: bool = False
    """Whether its waits pass by the database's clock, and so on the manual clock too."""
    max_running: float = 8
    """How many of its task may run in one process. Work that keeps its lease needs `math.inf`."""
    gap_s: float = 0
    """The least time between two starts of this kind, for a server that limits their rate."""


class Lease:
    """One run of a job. What it reports is stored by another thread, so it never waits."""

    def __init__(self, service: Service, kind: Kind, job: jobs.Job, holder: str) -> None:
        self._service, self.kind, self.job, self.holder = service, kind, job, holder
        self.ended = threading.Event()
        """Set when the job is removed, replaced or taken over, or the process stops."""
        self._outcome: dict[str, Any] = {"error": job.error, "failures": job.failures}
        self._saved = self._outcome
        self._refusal = FetchError("")

    @property
    def state(self) -> dict[str, Any]:
        """The job's latest state, from this run or an earlier one."""
        return dict(self._outcome.get("state", self.job.state))

    def succeeded(self, now_s: float, **state: Any) -> None:
        """Record a success and clear the error. `state` replaces the job's, and must fit JSON."""
        self._outcome = {"succeeded_s": now_s, "state": state, "error": None, "failures": 0}

    def note(self, **state: Any) -> None:
        """Change a part of the job's state, whether or not the work succeeds."""
        self._outcome = self._outcome | {"state": self.state | state}

    def failed(self, cause: str) -> None:
        cause, job = "".join(filter(str.isprintable, cause)), self.job
        if job.secret and len(job.secret) >= MIN_SECRET_CHARS:  # the other side may echo it
            cause = cause.replace(job.secret, "…")
        if cause != self._outcome["error"]:
            log.warning("a job failed", site=job.site_id, kind=job.kind, job=job.id, error=cause)
        self._outcome = self._outcome | {"error": cause, "failures": self._outcome["failures"] + 1}

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Record whatever the block raises as the job's error, and go on after it."""
        with contained(self._service, self.kind.task):
            try:
                yield
            except (FetchError, InputError) as error:
                self.failed(str(error))
                self._refusal = error if isinstance(error, FetchError) else FetchError("")
            except (*UNAVAILABLE, RedisError):
                raise  # our own stores have their own alarms
            except Exception as error:
                self.failed(f"it failed in the service ({type(error).__name__}); see the log")
                raise

    def run(self) -> None:
        """Do the work, store the outcome and the next due time, and give the lease up."""
        service, wait_s = self._service, None
        with self.attempt():
            wait_s = self.kind.work(service, self)
        with contained(service, self.kind.task), service.db.begin() as conn:
            now_s = clock.real_s(conn) if self.kind.in_real_time else service.clock.now_s(conn)
            due_s = now_s + (self._retry_s(now_s) if wait_s is None else wait_s)
            jobs.save(conn, self.holder, self.job, due_s=due_s, **self._outcome)
            jobs.release(conn, self.holder)

    def save(self) -> None:
        """Store the outcome so far, if it has changed."""
        if (outcome := self._outcome) != self._saved:
            with self._service.db.begin() as conn:
                jobs.save(conn, self.holder, self.job, **outcome)
            self._saved = outcome

    def _retry_s(self, now_s: float) -> float:
        """Return our own wait, or as long as the other side asked for."""
        own_s = self.kind.retries_s[: self._outcome["failures"] or 1][-1]
        return max(own_s, min(self._refusal.wait_s(now_s), MAX_WAIT_S))


def claim(service: Service, kinds: Mapping[str, Kind]) -> Lease | None:
    """Lease a job of one of these kinds, if one is due."""
    holder, in_real_time = secrets.token_hex(8), [n for n in kinds if kinds[n].in_real_time]
    with service.db.begin() as conn:
        if not (found := jobs.claim(conn, holder, kinds, in_real_time, service.clock.now_s(conn))):
            return None
        job, now_s = found
        kind = kinds[job.kind]
        jobs.save(conn, holder, job, due_s=now_s + kind.retries_s[0])
        if kind.gap_s:
            jobs.hold_back(conn, job.kind, now_s + kind.gap_s)
    return Lease(service, kind, job, holder)


class Jobs(Loops):
    def __init__(self, service: Service, kinds: Mapping[str, Kind]) -> None:
        self._kinds = kinds
        self._running: dict[Lease, threading.Thread] = {}
        super().__init__(service, {"jobs": self._round})

    def _release_workers(self) -> None:
        for lease in self._running:
            lease.ended.set()

    def _round(self) -> float:
        """Renew the leases, and start due jobs.

        Without Postgres this fails, but running jobs go on.
        """
        self._running = {lease: t for lease, t in self._running.items() if t.is_alive()}
        with self._service.db.begin() as conn:
            held = jobs.renew(conn, [lease.holder for lease in self._running])
        for lease in self._running:
            if (lease.holder, lease.job.revision) not in held:
                lease.ended.set()
            with contained(self._service, lease.kind.task, lease.job.site_id):
                lease.save()
        started = 0
        while started < MAX_STARTS_PER_ROUND and (
            new := claim(self._service, self._kinds_with_free_threads())
        ):
            self._running[new] = self._start_worker(new.run)
            started += 1
        return BUSY_ROUND_S if started else ROUND_S

    def _kinds_with_free_threads(self) -> dict[str, Kind]:
        busy = Counter(lease.kind.task for lease, t in self._running.items() if t.is_alive())
        return {name: k for name, k in self._kinds.items() if busy[k.task] < k.max_running}
