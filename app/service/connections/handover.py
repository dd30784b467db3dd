"""Starts a decision when a charger fetches an awaited cut, so that other cars get the power."""

import asyncio
import time

from app.service.context import Service
from app.service.logs import log
from app.service.write_path import lock_site

GAP_S = 0.5
"""The least time between one process's revisions of a site for polls."""


def revise(service: Service, site_id: str) -> None:
    """Decide again if an awaited poll has come.

    A failure is only logged: the charger has had its answer, and the next tick hands the power on
    too.
    """
    try:
        with lock_site(service, site_id) as locked:
            locked.decide_for_polls()
    except Exception as error:
        service.instruments.failures.labels("handover").inc()
        log.warning("not revised", site=site_id, error=str(error).partition("\n")[0])


class Reviser:
    """Merges the revisions that polls ask for, so that a hundred chargers cause a few."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._requested: set[str] = set()
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._paused_until_s: dict[str, float] = {}

    def start(self, site_id: str) -> asyncio.Task[None]:
        """Request a revision, and return the task that will make it."""
        self._requested.add(site_id)
        if site_id not in self._tasks or self._tasks[site_id].done():
            self._tasks[site_id] = asyncio.create_task(self._revise(site_id))
        return self._tasks[site_id]

    async def finish(self, site_id: str) -> None:
        """Request a revision, and wait for it."""
        await asyncio.shield(self.start(site_id))

    async def _revise(self, site_id: str) -> None:
        while site_id in self._requested:
            await asyncio.sleep(self._paused_until_s.get(site_id, 0) - time.monotonic())
            self._requested.remove(site_id)
            began_s = time.monotonic()
            await asyncio.to_thread(revise, self._service, site_id)
            # A site that is slow to decide stays unlocked half the time, for its other events.
            ended_s = time.monotonic()
            pause_s = 0 if self._service.clock.is_fast_forward() else max(GAP_S, ended_s - began_s)
            self._paused_until_s[site_id] = ended_s + pause_s
