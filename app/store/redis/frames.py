"""The logs of each station's OCPP frames.

PREFIX:frames:SITE/STATION/LOG  list: its latest frames, or the day's
"""

import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import redis

LOGGED_FRAMES, LOG_KEEP_S = {"latest": 60, "day": 1000}, 86_400


class FrameStore:
    """`guarded` makes a call fail immediately while Redis is known to be silent."""

    def __init__(
        self, client: redis.Redis, prefix: str, guarded: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self._redis, self._prefix, self._guarded = client, prefix, guarded

    async def append(self, client: Any, frames: Mapping[tuple[str, str, str], list[bytes]]) -> None:
        """Add lines to the logs, by site, station and log."""
        async with client.pipeline(transaction=False) as together:
            for (site_id, station_id, log), lines in frames.items():
                name = self._name(site_id, f"{station_id}/{log}")
                together.rpush(name, *lines).ltrim(name, -LOGGED_FRAMES[log], -1)
                together.expire(name, LOG_KEEP_S)
            await together.execute()

    def read(self, site_id: str, station_id: str, log: str) -> list[bytes]:
        with self._guarded():
            lines: Any = self._redis.lrange(self._name(site_id, f"{station_id}/{log}"), 0, -1)
        return list(lines)

    def forget_site(self, site_id: str) -> None:
        pattern = re.sub(r"[\\*?[\]]", r"\\\g<0>", self._name(site_id, "")) + "*"
        with self._guarded():
            for name in self._redis.scan_iter(pattern, 1000):
                self._redis.unlink(name)

    def _name(self, site_id: str, rest: str) -> str:
        return f"{self._prefix}:frames:{site_id}/{rest}"
