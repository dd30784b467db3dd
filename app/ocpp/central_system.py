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
from app.ocpp.connection import Link
from app.ocpp.frame_log import FrameLog
from app.ocpp.relay import Relay
from app.service.connections.connectors import ConnectorFeed
from app.service.connections.setpoints import SetpointFeed
from app.service.context import Service
from app.service.running.loops import contained
from app.store.postgres.queries.ocpp import commands, stations
from app.store.postgres.queries.ocpp.stations import StationRow

UPKEEP_S = 2


class _Held(NamedTuple):
    link: Link
    connection: str
    terms: tuple[Any, ...]
    task: asyncio.Task[None]


class CentralSystem:
    def __init__(self, service: Service, redis: Any, setpoints: SetpointFeed) -> None:
        self.service, self._redis, self._waiters = service, redis, setpoints.waiters
        self._feed = ConnectorFeed(service, redis, setpoints.reviser)
        self._id, self._numbers = secrets.token_hex(6), itertools.count()
        self._batchers: dict[str, Batcher] = {}
        self._held: dict[tuple[str, str], _Held] = {}
        self._log, self._has_beaten = FrameLog(), False

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        upkeep = asyncio.create_task(self._keep_up())
        try:
            yield
        finally:
            upkeep.cancel()
            await asyncio.gather(*(batcher.close() for batcher in self._batchers.values()))
            if self._has_beaten:
                with contained(self.service, "ocpp"), self.service.db.begin() as conn:
                    stations.end_process(conn, self._id)

    async def flush(self) -> None:
        """Apply the readings that are being gathered."""
        await asyncio.gather(*(batcher.flush() for batcher in self._batchers.values()))

    async def fetch_commands(self) -> None:
        """Queue the commands that wait for this process's stations."""

        def claim() -> list[commands.Claimed]:
            with self.service.db.begin() as conn:
                return commands.claim(conn, self._id)

        for own in await asyncio.to_thread(claim):
            if held := self._held.get((own.site_id, own.station_id)):
                until_s = time.monotonic() + own.left_s
                held.link.caller.commands.append((own.number, own.command, until_s))
                held.link.hears(None)

    async def write_log(self) -> None:
        with suppress(RedisError):
            if frames := self._log.take():
                await self.service.live.frames.append(self._redis, frames)

    async def hold(
        self,
        row: StationRow,
        protocol: str,
        incoming: AsyncIterator[str],
        send: Callable[[str], Awaitable[None]],
        relay: Relay | None,
    ) -> None:
        """Serve a station until its socket should close. Its newest connection wins."""
        name, connection = (row.site_id, row.id), f"{self._id} {next(self._numbers)}"
        if not self._has_beaten:
            await asyncio.to_thread(self._beat)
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

        link = Link(batcher, row, protocol, logged_send, relay)
        if old := self._held.get(name):
            old.task.cancel()
        task = asyncio.create_task(link.run(logged(), connection))
        self._held[name] = held = _Held(link, connection, row.terms, task)
        batcher.listeners[row.id] = link.hears
        try:
            await asyncio.wait([task])
            if not task.cancelled():
                task.result()
        finally:
            task.cancel()
            if self._held.get(name) is held:
                del self._held[name], batcher.listeners[row.id]

    async def _keep_up(self) -> None:
        """Drop each socket whose station has connected elsewhere, been changed or been removed."""
        while True:
            await asyncio.sleep(UPKEEP_S)
            if stored := [held for held in self._held.values() if held.link.is_stored]:
                with contained(self.service, "ocpp"):
                    current = await asyncio.to_thread(self._beat)
                    for held in stored:
                        terms, cards_version = current.get(held.connection, (None, 0))
                        if terms != held.terms:
                            held.task.cancel()
                        elif cards_version != held.link.caller.cards_version:
                            held.link.caller.cards_version = cards_version
                            held.link.hears(None)
                    await self.fetch_commands()
            else:
                self._has_beaten = False
            await self.write_log()

    def _beat(self) -> dict[str, tuple[tuple[Any, ...], int]]:
        with self.service.db.begin() as conn:
            stations.beat(conn, self._id)
            self._has_beaten = True
            return stations.held_by(conn, self._id)
