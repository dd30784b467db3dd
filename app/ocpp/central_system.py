"""The stations whose sockets this process holds."""

import asyncio
import itertools
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

from redis import RedisError

from app.ocpp.batcher import Batcher
from app.ocpp.connection import Connection
from app.ocpp.frame_log import FrameLog
from app.ocpp.relay import Relay
from app.service.connections.connectors import ConnectorFeed
from app.service.connections.setpoints import SetpointFeed
from app.service.context import Service
from app.service.running.loops import contained
from app.store.postgres.queries.ocpp import commands, stations
from app.store.postgres.queries.ocpp.stations import StationRow

UPKEEP_S = 2
"""How often the stations' rows are checked for changes and commands."""


class _OpenSocket(NamedTuple):
    connection: Connection
    connection_id: str
    terms: tuple[Any, ...]
    """The station's settings when it connected. A change ends the connection."""
    task: asyncio.Task[None]


class CentralSystem:
    """All OCPP connections of this process, with one batcher for each site."""

    def __init__(self, service: Service, redis: Any, setpoints: SetpointFeed) -> None:
        self.service, self._redis, self._waiters = service, redis, setpoints.waiters
        self._feed = ConnectorFeed(service, redis, setpoints.reviser)
        self._id, self._numbers = secrets.token_hex(6), itertools.count()
        self._batchers: dict[str, Batcher] = {}
        self._sockets: dict[tuple[str, str], _OpenSocket] = {}
        self._log, self._is_registered = FrameLog(), False

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        upkeep = asyncio.create_task(self._upkeep())
        try:
            yield
        finally:
            upkeep.cancel()
            await asyncio.gather(*(batcher.close() for batcher in self._batchers.values()))
            if self._is_registered:
                with contained(self.service, "ocpp"), self.service.db.begin() as conn:
                    stations.end_process(conn, self._id)

    async def flush(self) -> None:
        """Store all queued readings now."""
        await asyncio.gather(*(batcher.flush() for batcher in self._batchers.values()))

    async def fetch_commands(self) -> None:
        """Queue the commands that wait for this process's stations."""

        def claim() -> list[commands.Claimed]:
            with self.service.db.begin() as conn:
                return commands.claim(conn, self._id)

        for own in await asyncio.to_thread(claim):
            if socket := self._sockets.get((own.site_id, own.station_id)):
                until_s = time.monotonic() + own.left_s
                socket.connection.caller.commands.append((own.number, own.command, until_s))
                socket.connection.notify(None)

    async def write_log(self) -> None:
        """Write the logged frames to Redis. They are dropped if it is down."""
        with suppress(RedisError):
            if frames := self._log.take():
                await self.service.live.frames.append(self._redis, frames)

    async def serve(
        self,
        row: StationRow,
        protocol: str,
        incoming: AsyncIterator[str],
        send: Callable[[str], Awaitable[None]],
        relay: Relay | None,
    ) -> None:
        """Serve a station until its socket should close. Its newest connection wins."""
        name, connection_id = (row.site_id, row.id), f"{self._id} {next(self._numbers)}"
        if not self._is_registered:
            await asyncio.to_thread(self._heartbeat)
        if row.site_id not in self._batchers:
            self._batchers[row.site_id] = Batcher(
                self.service, self._feed, self._waiters, row.site_id
            )
        batcher = self._batchers[row.site_id]

        async def logged_send(frame: str) -> None:
            self._log.add(name, batcher.last_known_s(), "service", frame)
            await send(frame)

        async def logged() -> AsyncIterator[str]:
            async for frame in incoming:
                self._log.add(name, batcher.last_known_s(), "station", frame)
                yield frame

        connection = Connection(batcher, row, protocol, logged_send, relay)
        if old := self._sockets.get(name):
            old.task.cancel()
        task = asyncio.create_task(connection.run(logged(), connection_id))
        self._sockets[name] = socket = _OpenSocket(connection, connection_id, row.terms, task)
        batcher.listeners[row.id] = connection.notify
        try:
            await asyncio.wait([task])
            if not task.cancelled():
                task.result()
        finally:
            task.cancel()
            if self._sockets.get(name) is socket:
                del self._sockets[name], batcher.listeners[row.id]

    async def _upkeep(self) -> None:
        """Drop each socket whose station has connected elsewhere, been changed or been removed."""
        while True:
            await asyncio.sleep(UPKEEP_S)
            if stored := [
                socket for socket in self._sockets.values() if socket.connection.is_stored
            ]:
                with contained(self.service, "ocpp"):
                    current = await asyncio.to_thread(self._heartbeat)
                    for socket in stored:
                        terms, cards_version = current.get(socket.connection_id, (None, 0))
                        if terms != socket.terms:
                            socket.task.cancel()
                        elif cards_version != socket.connection.caller.cards_version:
                            socket.connection.caller.cards_version = cards_version
                            socket.connection.notify(None)
                    await self.fetch_commands()
            else:
                self._is_registered = False
            await self.write_log()

    def _heartbeat(self) -> dict[str, tuple[tuple[Any, ...], int]]:
        """Record that this process is alive. Return each connection's terms and card version."""
        with self.service.db.begin() as conn:
            stations.beat(conn, self._id)
            self._is_registered = True
            return stations.held_by(conn, self._id)
