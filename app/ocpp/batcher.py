"""One site's stations in this process: their reports go in together, and their offers come out."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable
from itertools import groupby

from app.model.charging.polls import ConnectorOffer
from app.model.ocpp.stations import Answered, Disconnected, Facts, Report, Sampled, Status
from app.service.actions.ocpp import station_reports
from app.service.actions.ocpp.station_reports import StationState
from app.service.clock import WallClock
from app.service.connections.connectors import ConnectorFeed
from app.service.connections.waiting import Waiters
from app.service.context import Service
from app.service.running.loops import RETRY_S, contained
from app.store.postgres.database import UNAVAILABLE

BURST_S = 0.05
"""A reading waits this long for others that were sent at the same moment."""
GAP_PER_STATION_S, LEAST_GAP_S, MOST_GAP_S = 0.25, 1.0, 15.0
"""Readings that show nothing wrong cause a decision at most this often."""
MOST_KEPT = 200
MOST_SAMPLES = 12
"""Of one connector in one decision. A register's latest value holds all the earlier ones."""


class Batcher:
    def __init__(
        self, service: Service, feed: ConnectorFeed, waiters: Waiters, site_id: str
    ) -> None:
        self.service, self._waiters = service, waiters
        self.feed, self.site_id = feed, site_id
        self.offers: dict[str, ConnectorOffer] = {}
        self.listeners: dict[str, Callable[[StationState | None], None]] = {}
        """By station. Each hears its new standing, or None when only its offers have changed."""
        self._reports = defaultdict[str, list[Report]](list)
        self._waiting: list[asyncio.Future[dict[str, StationState] | None]] = []
        self._timer: asyncio.TimerHandle | None = None
        self._is_due, self._reading = asyncio.Event(), asyncio.Lock()
        self._looking, self._manual = asyncio.Lock(), (0.0, 0.0)
        self._applied_s = 0.0
        self._tasks = [asyncio.create_task(job) for job in (self._follow(), self._apply())]

    async def now_s(self) -> float:
        if isinstance(clock := self.service.clock, WallClock):
            return clock.read()
        asked_s = time.monotonic()
        async with self._looking:  # one look at Postgres serves all who asked before it began
            if self._manual[0] < asked_s:
                self._manual = time.monotonic(), await asyncio.to_thread(self.service.now_s)
            return self._manual[1]

    def last_known_s(self) -> float:
        """A manual clock's time is as of the latest offers or call."""
        clock = self.service.clock
        return clock.read() if isinstance(clock, WallClock) else self._manual[1]

    async def close(self) -> None:
        await self.flush()
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)

    async def report(self, station_id: str, reports: list[Report]) -> StationState | None:
        """Returns once they are stored. None for a station that has been removed."""
        self._reports[station_id] += reports
        if (standings := await self._applied()) is None:
            raise NotStoredError
        return standings.get(station_id)

    def gather(self, station_id: str, reports: list[Report], *, is_urgent: bool = False) -> None:
        """For reports that need no answer. They go with the site's next batch."""
        held = self._reports[station_id]
        held += reports
        if len(held) > 20 * MOST_SAMPLES:
            held[:] = _thinned(held)
        if is_urgent:
            self._is_due.set()
        elif self._timer is None:
            gap_s = min(max(GAP_PER_STATION_S * len(self.listeners), LEAST_GAP_S), MOST_GAP_S)
            wait_s = max(self._applied_s + gap_s - time.monotonic(), BURST_S)
            self._timer = asyncio.get_running_loop().call_later(wait_s, self._is_due.set)

    async def flush(self) -> None:
        if self._reports:
            await self._applied()
        self._applied_s = 0

    async def _applied(self) -> dict[str, StationState] | None:
        self._waiting.append(asyncio.get_running_loop().create_future())
        self._is_due.set()
        return await self._waiting[-1]

    async def _apply(self) -> None:
        while await self._is_due.wait():
            self._is_due.clear()
            if self._timer:
                self._timer.cancel()
            reports, self._reports = self._reports, defaultdict(list)
            waiting, self._waiting, self._timer = self._waiting, [], None
            if any(isinstance(report, Sampled) for own in reports.values() for report in own):
                self._applied_s = time.monotonic()
            outcome = await self._stored(reports)
            for done in waiting:
                if not done.done():
                    done.set_result(outcome)

    async def _stored(self, reports: dict[str, list[Report]]) -> dict[str, StationState] | None:
        """None if that failed."""
        with contained(self.service, "ocpp"):
            batch = {name: _thinned(own) for name, own in reports.items()}
            try:
                standings = await asyncio.to_thread(
                    station_reports.apply, self.service, self.site_id, batch
                )
            except UNAVAILABLE:
                self._keep_for_later(batch)
                raise
            for name in standings.keys() & self.listeners.keys():
                self.listeners[name](standings[name])
            return standings
        return None

    def _keep_for_later(self, batch: dict[str, list[Report]]) -> None:
        """Hold on to what no station sends twice, until Postgres is back."""
        for name, own in batch.items():
            kept = [r for r in own if isinstance(r, Status | Facts | Disconnected | Answered)]
            if kept:
                self._reports[name][:0] = kept[-MOST_KEPT:]
        if self._reports and self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(RETRY_S, self._is_due.set)

    async def _follow(self) -> None:
        while True:
            change = self._waiters.next_change(self.site_id)
            with contained(self.service, "ocpp"):
                await self.reread()
                await change.wait()
                continue
            await asyncio.sleep(RETRY_S)

    async def reread(self) -> None:
        """Take the site's latest offers, and tell the stations whose own have changed."""
        async with self._reading:
            offers = await self.feed.offers(self.site_id)
            await self.now_s()
            old, self.offers = self.offers, offers
        changed = (name for name, offer in self.offers.items() if offer != old.get(name))
        for station_id in {name.rpartition("/")[0] for name in changed}:
            if listener := self.listeners.get(station_id):
                listener(None)


class NotStoredError(Exception):
    """The station should send its message again."""


def _thinned(reports: list[Report]) -> list[Report]:
    """Each run of samples in order of time, and only the latest of each connector's."""
    thinned: list[Report] = []
    for is_sample, run in groupby(reports, lambda report: isinstance(report, Sampled)):
        if not is_sample:
            thinned += run
            continue
        by_place = defaultdict(list)
        for sample in run:
            assert isinstance(sample, Sampled)
            by_place[sample.connector, sample.ocpp_id].append(sample)
        for samples in by_place.values():
            thinned += sorted(samples, key=lambda sample: sample.at_s)[-MOST_SAMPLES:]
    return thinned
