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

from fastapi import Request
from fastapi.concurrency import run_in_threadpool
from redis import RedisError

from app.service.context import Service
from app.store import database, sign_ins

MAX_FAILURES = 100
WINDOW_S = 60
BUCKETS = 2**16
"""Addresses share this many counters, which bounds the memory."""

Result = TypeVar("Result")


class Failures:
    def __init__(self, service: Service, redis: Any) -> None:
        self._redis = redis
        self._token = database.installation_token(service.db)
        self._lane = asyncio.Lock()
        # What this process has seen of the shared counts; all there is while Redis is down.
        self._window, self._counts = 0, Counter[int]()

    async def look_up(self, request: Request, find: Callable[[], Result]) -> Result:
        """Run `find` in a thread, leaving threads and connections for other addresses."""
        is_over = self._present()[_bucket(request)] > MAX_FAILURES
        async with self._lane if is_over else nullcontext():
            return await run_in_threadpool(find)

    async def count(self, request: Request) -> int:
        """Note a failure. Returns the seconds to wait, or zero within the limit."""
        counts, bucket = self._present(), _bucket(request)
        counts[bucket] += 1
        if counts[bucket] <= MAX_FAILURES:
            with suppress(RedisError):
                shared = await sign_ins.count_failure(
                    self._redis, self._token, self._window, bucket, 2 * WINDOW_S
                )
                counts[bucket] = max(counts[bucket], shared)
        return math.ceil(WINDOW_S - now_s() % WINDOW_S) if counts[bucket] > MAX_FAILURES else 0

    def _present(self) -> Counter[int]:
        if (window := int(now_s() // WINDOW_S)) != self._window:
            self._window, self._counts = window, Counter()
        return self._counts


def _bucket(request: Request) -> int:
    """By the connection's address: anyone can write an `X-Forwarded-For`."""
    return zlib.crc32(request.client.host.encode() if request.client else b"") % BUCKETS
