"""Ends the transactions of a frozen process, but not those of one that is only busy."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psycopg
from sqlalchemy import Connection, text

FROZEN_AFTER_S = 20.0
"""A transaction that keeps Postgres waiting this long is ended."""
MAX_COMPUTE_S = 600
"""Far above any decision's solves, so that one that never ends counts as frozen too."""
CHECK_EVERY_SHARE = 0.1
"""The time between heartbeats, and between evictions, as a share of `FROZEN_AFTER_S`."""
APPLICATION = "driftcharge service"
"""How every serving process's `application_name` starts."""

# Postgres's own timeouts miss a client that stops within COPY, a pipeline or a large answer.
_EVICT = text("""
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = session_user
        AND starts_with(application_name, :application) AND xact_start IS NOT NULL
        AND wait_event_type = 'Client'
        AND state_change < clock_timestamp() - make_interval(secs => :seconds)
""")

_computing: dict[Any, tuple[float, threading.Lock]] = {}


def evict(conn: Connection) -> int:
    """End the transactions of frozen processes, and return how many there were."""
    return sum(conn.scalars(_EVICT, {"seconds": FROZEN_AFTER_S, "application": APPLICATION}))


@contextmanager
def computing(conn: Connection) -> Iterator[None]:
    """Mark a block of slow work that does not use `conn`, so that `keep_alive` covers it."""
    connection, lock = conn.connection.driver_connection, threading.Lock()
    _computing[connection] = time.monotonic(), lock
    try:
        yield
    finally:
        with lock:
            del _computing[connection]


def keep_alive() -> None:
    """Send a heartbeat query on each connection whose thread is in `computing`."""
    for connection, entry in _computing.copy().items():
        began_s, lock = entry
        if FROZEN_AFTER_S * CHECK_EVERY_SHARE < time.monotonic() - began_s < MAX_COMPUTE_S:
            with lock, suppress(psycopg.Error):
                if _computing.get(connection) is entry:
                    connection.execute("SELECT 1", prepare=False)
