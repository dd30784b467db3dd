"""Rate limits, and failed sign-ins counted by address and minute across processes.

A valid key is never refused for them, since chargers may share a proxy's address with anyone. Past
the limit, an address's look-ups in Postgres run one at a time, and its wrong keys get a 429.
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
    """Counts events by name and minute, across processes."""

    def __init__(self, service: Service, redis: Any, what: str) -> None:
        self._redis, self._live, self._what = redis, service.live, what
        # What this process has seen of the shared counts. Only these apply while Redis is down.
        self._window, self._counts = 0, Counter[int]()

    def seen(self, name: str) -> int:
        """Return this minute's count as this process last saw it."""
        return self._current_counts()[_bucket(name)]

    async def count(self, name: str, limit: int) -> int:
        """Count one event. Return the seconds to wait, or zero within the limit."""
        counts, bucket = self._current_counts(), _bucket(name)
        counts[bucket] += 1
        if counts[bucket] <= limit:
            with suppress(RedisError):
                counter = f"{self._what}:{self._window}"
                shared = await self._live.count(self._redis, counter, bucket, 2 * WINDOW_S)
                counts[bucket] = max(counts[bucket], shared)
        return math.ceil(WINDOW_S - now_s() % WINDOW_S) if counts[bucket] > limit else 0

    def _current_counts(self) -> Counter[int]:
        if (window := int(now_s() // WINDOW_S)) != self._window:
            self._window, self._counts = window, Counter()
        return self._counts


class Failures:
    """The failed sign-ins of each address."""

    def __init__(self, service: Service, redis: Any) -> None:
        self._limit = RateLimit(service, redis, "failures")
        self._one_at_a_time = asyncio.Lock()

    async def look_up(self, address: str, find: Callable[[], Result]) -> Result:
        """Run `find` in a thread. An address over its limit gets only one thread at a time."""
        async with (
            self._one_at_a_time if self._limit.seen(address) > MAX_FAILURES else nullcontext()
        ):
            return await to_thread.run_sync(find)

    async def count(self, address: str) -> int:
        """Count a failure. Return the seconds to wait, or zero within the limit."""
        return await self._limit.count(address, MAX_FAILURES)


def _bucket(name: str) -> int:
    return zlib.crc32(name.encode()) % BUCKETS
