"""The logs of each station's OCPP frames.

PREFIX:frames:SITE/STATION/LOG  list: its latest frames, or the day's
"""

import re
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import redis

LOGGED_FRAMES = {"latest": 60, "day": 1000}
"""How many frames each log keeps."""
LOG_KEEP_S = 86_400
SCAN_BATCH = 1000


class FrameStore:
    """The frame logs. `guarded` makes a call fail immediately while Redis does not answer."""

    def __init__(
        self, client: redis.Redis, prefix: str, guarded: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self._redis, self._prefix, self._guarded = client, prefix, guarded

    async def append(self, client: Any, frames: Mapping[tuple[str, str, str], list[bytes]]) -> None:
        """Add frames to the logs, by site, station and log."""
        async with client.pipeline(transaction=False) as pipeline:
            for (site_id, station_id, log), texts in frames.items():
                name = self._name(site_id, f"{station_id}/{log}")
                pipeline.rpush(name, *texts).ltrim(name, -LOGGED_FRAMES[log], -1)
                pipeline.expire(name, LOG_KEEP_S)
            await pipeline.execute()

    def read(self, site_id: str, station_id: str, log: str) -> list[bytes]:
        with self._guarded():
            texts: Any = self._redis.lrange(self._name(site_id, f"{station_id}/{log}"), 0, -1)
        return list(texts)

    def forget_site(self, site_id: str) -> None:
        pattern = re.sub(r"[\\*?[\]]", r"\\\g<0>", self._name(site_id, "")) + "*"
        with self._guarded():
            for name in self._redis.scan_iter(pattern, SCAN_BATCH):
                self._redis.unlink(name)

    def _name(self, site_id: str, suffix: str) -> str:
        return f"{self._prefix}:frames:{site_id}/{suffix}"
