"""Taking locks away from a frozen process, and from no process that is only busy."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psycopg
from sqlalchemy import Connection, text

FROZEN_AFTER_S = 20.0
"""A transaction that keeps Postgres waiting this long is ended."""
LONGEST_COMPUTE_S = 600
"""Far above any decision's solves, so that one that never ends counts as frozen too."""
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
    """Returns how many transactions were ended."""
    return sum(conn.scalars(_EVICT, {"seconds": FROZEN_AFTER_S, "application": APPLICATION}))


@contextmanager
def computing(conn: Connection) -> Iterator[None]:
    """For a block that leaves `conn` alone. `keep_alive` speaks for it meanwhile."""
    connection, lock = conn.connection.driver_connection, threading.Lock()
    _computing[connection] = time.monotonic(), lock
    try:
        yield
    finally:
        with lock:
            del _computing[connection]


def keep_alive() -> None:
    for connection, entry in _computing.copy().items():
        began_s, lock = entry
        if FROZEN_AFTER_S / 10 < time.monotonic() - began_s < LONGEST_COMPUTE_S:
            with lock, suppress(psycopg.Error):
                if _computing.get(connection) is entry:
                    connection.execute("SELECT 1", prepare=False)
