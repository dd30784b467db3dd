"""Connections that give up on a silent Postgres. libpq alone would wait for ever."""

import threading
import time
from typing import Any

import psycopg
from psycopg.abc import PQGen
from psycopg.errors import ConnectionTimeout

from app.store.breaker import Breaker

SUSPECT_S = 1
"""After this long without an answer, check that the server is there at all."""
_SILENT = "Postgres does not answer"


class Connector:
    """The factory of one engine's connections, which share one circuit breaker."""

    def __init__(self) -> None:
        self.breaker = Breaker(self._is_silent)
        self._params: dict[str, Any] = {}
        self._checking = threading.Lock()
        self._checked_s = 0.0

    def open(self, params: dict[str, Any]) -> "WatchedConnection":
        self._params = params
        if self.breaker.is_open:
            raise psycopg.OperationalError(_SILENT)
        try:
            connection = WatchedConnection.connect(**params)
        except ConnectionTimeout:
            self.breaker.trip()
            raise
        connection.connector = self
        return connection

    def check(self) -> None:
        """Open the breaker if a new connection times out too.

        A statement that does not answer may just be slow, or be waiting for a lock.
        """
        if time.monotonic() > self._checked_s + SUSPECT_S and self._checking.acquire(False):
            try:
                if self._is_silent():
                    self.breaker.trip()
            finally:
                self._checked_s = time.monotonic()
                self._checking.release()

    def _is_silent(self) -> bool:
        try:
            psycopg.connect(**self._params).close()
        except psycopg.Error as error:
            return isinstance(error, ConnectionTimeout)
        return False


class WatchedConnection(psycopg.Connection[Any]):
    connector: Connector

    def wait(self, gen: PQGen[Any], *args: Any, **kwargs: Any) -> Any:
        return super().wait(self._watched(gen), *args, **kwargs)

    def _watched(self, gen: PQGen[Any]) -> PQGen[Any]:
        """Wrap psycopg's wait for an answer, and give up if the server is frozen.

        psycopg resumes this ten times a second, with no event if the socket had none.
        """
        suspect_s = time.monotonic() + SUSPECT_S
        try:
            wanted = next(gen)
            while True:
                if self.connector.breaker.is_open:
                    self.pgconn.finish()
                    raise psycopg.OperationalError(_SILENT)
                ready = yield wanted
                if not ready and time.monotonic() > suspect_s:
                    self.connector.check()
                wanted = gen.send(ready)
        except StopIteration as done:
            return done.value
