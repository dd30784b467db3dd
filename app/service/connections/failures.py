"""Failed sign-ins, counted by address and minute across processes.

A valid key is never refused for them, since chargers may share a proxy's address with anyone. Past
the limit, an address's look-ups in Postgres go one at a time, and its wrong keys get a 429.
"""

import asyncio
import math
import zlib
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext, suppress
from time import time as now_s
from typing import Any, TypeVar

from anyio import to_thread
from redis import RedisError

from app.service.context import Service

MAX_FAILURES = 100
WINDOW_S = 60
BUCKETS = 2**16
"""Addresses share this many counters, which bounds the memory."""

Result = TypeVar("Result")


class RateLimit:
    """Counts something by name and minute."""

    def __init__(self, service: Service, redis: Any, what: str) -> None:
        self._redis, self._live, self._what = redis, service.live, what
        # What this process has seen of the shared counts; all there is while Redis is down.
        self._window, self._counts = 0, Counter[int]()

    def seen(self, name: str) -> int:
        return self._present()[_bucket(name)]

    async def count(self, name: str, most: int) -> int:
        """Note one more. Returns the seconds to wait, or zero within the limit."""
        counts, bucket = self._present(), _bucket(name)
        counts[bucket] += 1
        if counts[bucket] <= most:
            with suppress(RedisError):
                counter = f"{self._what}:{self._window}"
                shared = await self._live.count(self._redis, counter, bucket, 2 * WINDOW_S)
                counts[bucket] = max(counts[bucket], shared)
        return math.ceil(WINDOW_S - now_s() % WINDOW_S) if counts[bucket] > most else 0

    def _present(self) -> Counter[int]:
        if (window := int(now_s() // WINDOW_S)) != self._window:
            self._window, self._counts = window, Counter()
        return self._counts


class Failures:
    def __init__(self, service: Service, redis: Any) -> None:
        self._limit = RateLimit(service, redis, "failures")
        self._lane = asyncio.Lock()

    async def look_up(self, address: str, find: Callable[[], Result]) -> Result:
        """Run `find` in a thread, leaving threads and connections for other addresses."""
        async with self._lane if self._limit.seen(address) > MAX_FAILURES else nullcontext():
            return await to_thread.run_sync(find)

    async def count(self, address: str) -> int:
        """Note a failure. Returns the seconds to wait, or zero within the limit."""
        return await self._limit.count(address, MAX_FAILURES)


def _bucket(name: str) -> int:
    return zlib.crc32(name.encode()) % BUCKETS
