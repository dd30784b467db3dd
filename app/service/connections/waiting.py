"""Long polls wait here. One Redis subscription wakes all those of a process."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any
from weakref import WeakValueDictionary

from redis import RedisError

from app.store.redis.live import LiveState

RETRY_S = 1
MAX_READERS = 8
"""How many woken polls may read Redis at the same time, each with a connection."""


class Waiters:
    def __init__(self, live: LiveState) -> None:
        self._live = live
        self._changes: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()
        self.readers = asyncio.Semaphore(MAX_READERS)
        self.is_closing = False

    def next_change(self, site_id: str) -> asyncio.Event:
        """Return an event for the site's next change. Call it before reading, to miss none."""
        return self._changes.setdefault(site_id, asyncio.Event())

    def close(self) -> None:
        """Answer every waiter now, so that none holds up a shutdown."""
        self.is_closing = True
        self._wake(None)

    @asynccontextmanager
    async def listening(self, redis: Any) -> AsyncIterator[None]:
        task = asyncio.create_task(self._listen(redis))
        try:
            yield
        finally:
            self.close()
            task.cancel()
            await asyncio.wait([task])

    async def _listen(self, redis: Any) -> None:
        while not self.is_closing:
            with suppress(RedisError, OSError):
                async for site_id in self._live.changes(redis):
                    self._wake(site_id)
            # With no subscription, waiters read the setpoints again at each retry.
            self._wake(None)
            await asyncio.sleep(0 if self.is_closing else RETRY_S)

    def _wake(self, site_id: str | None) -> None:
        """Wake the waiters of one site, or with None those of all sites."""
        for name in list(self._changes) if site_id is None else [site_id]:
            if change := self._changes.pop(name, None):
                change.set()
