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


class Failures:
    def __init__(self, service: Service, redis: Any) -> None:
        self._redis = redis
        self._live = service.live
        self._lane = asyncio.Lock()
        # What this process has seen of the shared counts; all there is while Redis is down.
        self._window, self._counts = 0, Counter[int]()

    async def look_up(self, address: str, find: Callable[[], Result]) -> Result:
        """Run `find` in a thread, leaving threads and connections for other addresses."""
        is_over = self._present()[_bucket(address)] > MAX_FAILURES
        async with self._lane if is_over else nullcontext():
            return await to_thread.run_sync(find)

    async def count(self, address: str) -> int:
        """Note a failure. Returns the seconds to wait, or zero within the limit."""
        counts, bucket = self._present(), _bucket(address)
        counts[bucket] += 1
        if counts[bucket] <= MAX_FAILURES:
            with suppress(RedisError):
                shared = await self._live.count_failure(
                    self._redis, self._window, bucket, 2 * WINDOW_S
                )
                counts[bucket] = max(counts[bucket], shared)
        return math.ceil(WINDOW_S - now_s() % WINDOW_S) if counts[bucket] > MAX_FAILURES else 0

    def _present(self) -> Counter[int]:
        if (window := int(now_s() // WINDOW_S)) != self._window:
            self._window, self._counts = window, Counter()
        return self._counts


def _bucket(address: str) -> int:
    return zlib.crc32(address.encode()) % BUCKETS
