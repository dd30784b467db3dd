"""Evicts frozen processes, sends this one's heartbeats, and restarts its embedded stores."""

from app.service.context import Service
from app.service.logs import log
from app.service.running.loops import Loops
from app.store.postgres import eviction

SERVER_CHECK_S = 0.5


class Watchdog(Loops):
    def __init__(self, service: Service) -> None:
        tasks = {"heartbeat": self._beat, "eviction": self._evict, "restart": self._restart}
        super().__init__(service, tasks)

    def _beat(self) -> float:
        eviction.keep_alive()
        return eviction.FROZEN_AFTER_S * eviction.CHECK_EVERY_SHARE

    def _evict(self) -> float:
        with self._service.db.begin() as conn:
            if count := eviction.evict(conn):
                log.warning("ended a frozen process's transactions", count=count)
        return eviction.FROZEN_AFTER_S * eviction.CHECK_EVERY_SHARE

    def _restart(self) -> float:
        for server in self._service.servers:
            if not server.is_running:
                log.warning("restarting an embedded store", folder=str(server.folder))
                server.start()
        return SERVER_CHECK_S
