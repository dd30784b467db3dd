"""Stores the reports of a site's stations in batches, and passes the site's offers back."""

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
GAP_PER_STATION_S, MIN_GAP_S, MAX_GAP_S = 0.25, 1.0, 15.0
"""Readings that show nothing wrong cause a decision at most this often."""
MAX_KEPT_REPORTS = 200
"""Reports kept for each station while Postgres is down."""
MAX_SAMPLES = 12
"""Samples of one connector in one decision. A register's last value includes the others."""
THIN_ABOVE_REPORTS = 20 * MAX_SAMPLES
"""A station's queue is thinned when it grows longer than this."""


class Batcher:
    """The queue of one site's station reports in this process, and that site's latest offers."""

    def __init__(
        self, service: Service, feed: ConnectorFeed, waiters: Waiters, site_id: str
    ) -> None:
        self.service, self._waiters = service, waiters
        self.feed, self.site_id = feed, site_id
        self.offers: dict[str, ConnectorOffer] = {}
        self.listeners: dict[str, Callable[[StationState | None], None]] = {}
        """By station. Each is called with its new state, or None if only its offers changed."""
        self._reports = defaultdict[str, list[Report]](list)
        self._waiting: list[asyncio.Future[dict[str, StationState] | None]] = []
        self._timer: asyncio.TimerHandle | None = None
        self._is_due, self._offers_lock = asyncio.Event(), asyncio.Lock()
        self._clock_lock = asyncio.Lock()
        self._manual_now_s = self._manual_read_s = 0.0
        self._samples_stored_s = 0.0
        self._tasks = [
            asyncio.create_task(job) for job in (self._follow_offers(), self._store_batches())
        ]

    async def now_s(self) -> float:
        """Return the service's time. A manual clock is read from Postgres."""
        if isinstance(clock := self.service.clock, WallClock):
            return clock.read()
        asked_s = time.monotonic()
        async with self._clock_lock:  # one query serves all who asked before it began
            if self._manual_read_s < asked_s:
                read_s = time.monotonic()
                self._manual_now_s = await asyncio.to_thread(self.service.now_s)
                self._manual_read_s = read_s
            return self._manual_now_s

    def last_known_s(self) -> float:
        """Return the time with no query. A manual clock's is as of the last `now_s`."""
        clock = self.service.clock
        return clock.read() if isinstance(clock, WallClock) else self._manual_now_s

    async def close(self) -> None:
        await self.flush()
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)

    async def report(self, station_id: str, reports: list[Report]) -> StationState | None:
        """Store reports now, and return the station's state, or None if it has been removed."""
        self._reports[station_id] += reports
        if (states := await self._store_now()) is None:
            raise NotStoredError
        return states.get(station_id)

    def enqueue(self, station_id: str, reports: list[Report], *, is_urgent: bool = False) -> None:
        """Queue reports that need no answer for the site's next batch."""
        pending = self._reports[station_id]
        pending += reports
        if len(pending) > THIN_ABOVE_REPORTS:
            pending[:] = _thinned(pending)
        if is_urgent:
            self._is_due.set()
        elif self._timer is None:
            gap_s = min(max(GAP_PER_STATION_S * len(self.listeners), MIN_GAP_S), MAX_GAP_S)
            wait_s = max(self._samples_stored_s + gap_s - time.monotonic(), BURST_S)
            self._timer = asyncio.get_running_loop().call_later(wait_s, self._is_due.set)

    async def flush(self) -> None:
        if self._reports:
            await self._store_now()
        self._samples_stored_s = 0

    async def _store_now(self) -> dict[str, StationState] | None:
        self._waiting.append(asyncio.get_running_loop().create_future())
        self._is_due.set()
        return await self._waiting[-1]

    async def _store_batches(self) -> None:
        while await self._is_due.wait():
            self._is_due.clear()
            if self._timer:
                self._timer.cancel()
            reports, self._reports = self._reports, defaultdict(list)
            waiting, self._waiting, self._timer = self._waiting, [], None
            if any(isinstance(report, Sampled) for own in reports.values() for report in own):
                self._samples_stored_s = time.monotonic()
            outcome = await self._store(reports)
            for done in waiting:
                if not done.done():
                    done.set_result(outcome)

    async def _store(self, reports: dict[str, list[Report]]) -> dict[str, StationState] | None:
        """Store a batch and notify its stations. Return None if that failed."""
        with contained(self.service, "ocpp"):
            batch = {name: _thinned(own) for name, own in reports.items()}
            try:
                states = await asyncio.to_thread(
                    station_reports.apply, self.service, self.site_id, batch
                )
            except UNAVAILABLE:
                self._keep_for_later(batch)
                raise
            for name in states.keys() & self.listeners.keys():
                self.listeners[name](states[name])
            return states
        return None

    def _keep_for_later(self, batch: dict[str, list[Report]]) -> None:
        """Keep the reports that no station sends twice, until Postgres is back."""
        for name, own in batch.items():
            kept = [r for r in own if isinstance(r, Status | Facts | Disconnected | Answered)]
            if kept:
                self._reports[name][:0] = kept[-MAX_KEPT_REPORTS:]
        if self._reports and self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(RETRY_S, self._is_due.set)

    async def _follow_offers(self) -> None:
        while True:
            change = self._waiters.next_change(self.site_id)
            with contained(self.service, "ocpp"):
                await self.reread()
                await change.wait()
                continue
            await asyncio.sleep(RETRY_S)

    async def reread(self) -> None:
        """Read the site's latest offers, and notify the stations whose own have changed."""
        async with self._offers_lock:
            offers = await self.feed.offers(self.site_id)
            await self.now_s()
            old, self.offers = self.offers, offers
        changed = (name for name, offer in self.offers.items() if offer != old.get(name))
        for station_id in {name.rpartition("/")[0] for name in changed}:
            if listener := self.listeners.get(station_id):
                listener(None)


class NotStoredError(Exception):
    """Reports could not be stored, so the station should send its message again."""


def _thinned(reports: list[Report]) -> list[Report]:
    """Sort each run of samples by time, and keep only the latest of each connector."""
    thinned: list[Report] = []
    for is_sample, run in groupby(reports, lambda report: isinstance(report, Sampled)):
        if not is_sample:
            thinned += run
            continue
        by_connector = defaultdict(list)
        for sample in run:
            assert isinstance(sample, Sampled)
            by_connector[sample.connector, sample.ocpp_id].append(sample)
        for samples in by_connector.values():
            thinned += sorted(samples, key=lambda sample: sample.at_s)[-MAX_SAMPLES:]
    return thinned
