"""The `Service` that every use case is given. It holds nothing that must survive a restart."""

import threading
from dataclasses import dataclass, field
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from sqlalchemy import Engine

from app.service.clock import Clock
from app.service.site_queue import SiteQueues
from app.store.embedded import Server
from app.store.redis.live import LiveState, Publication

_BUCKETS_S = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 30, 60, 300)


class Instruments:
    """The Prometheus metrics of this process alone."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def seconds(name: str, text: str, *labels: str) -> Histogram:
            return Histogram(
                name,
                text,
                labels,
                "driftcharge",
                unit="seconds",
                registry=registry,
                buckets=_BUCKETS_S,
            )

        self.tick = seconds("tick_duration", "A site's tick, from claim to publication")
        self.lateness = seconds("tick_lateness", "From when a tick was due to its publication")
        self.http = seconds("http_request_duration", "Time to answer", "method", "route", "status")
        self.failures = Counter(
            "driftcharge_failures", "Background work that failed", ["task"], registry=registry
        )
        for task in (
            "tick",
            "shadow",
            "publish",
            "upkeep",
            "handover",
            "eviction",
            "restart",
            "revocations",
            "ocpp",
            "jobs",
            "feeds",
            "openadr",
            "meters",
            "dimming",
            "batteries",
            "mqtt",
            "regulator",
            "alarms",
            "webhooks",
        ):
            self.failures.labels(task)


@dataclass(frozen=True, eq=False)
class Service:
    db: Engine
    live: LiveState
    clock: Clock
    instruments: Instruments = field(default_factory=Instruments)
    servers: tuple[Server, ...] = ()
    """The embedded stores that this process runs."""
    data_dir: Path | None = None
    """The folder of the embedded Postgres, if that is the one in use."""
    mail_server: tuple[str, str] | None = None
    """The SMTP address and the sender's address."""
    site_queues: SiteQueues = field(default_factory=SiteQueues)
    unpublished: dict[str, Publication] = field(default_factory=dict)
    """By site: a decision that Redis could not store, so that no poll has to render it again."""

    replans: dict[str, threading.Thread] = field(default_factory=dict)
    """By site: the thread of the latest decision that its regulator asked for."""

    def now_s(self) -> float:
        """Return the time, for a caller that has no transaction open."""
        with self.db.begin() as conn:
            return self.clock.now_s(conn)
