"""Serves setpoints to polling chargers, long polls included, and records what each fetched."""

import asyncio
import json
import time
from contextlib import suppress
from typing import Any, NamedTuple

from anyio import to_thread
from msgspec import structs
from redis import RedisError

from app.model.charging.polls import PollRecord
from app.model.keys import REPORTERS, SETPOINT_READERS, Key
from app.model.slots import iso
from app.service.actions import keys
from app.service.connections.handover import Reviser
from app.service.connections.key_check import Caller, KeyCheck
from app.service.connections.waiting import Waiters
from app.service.context import Service
from app.service.errors import ForbiddenError, UnavailableError
from app.service.live.publish import rebuild
from app.store.postgres.queries.charging import polls
from app.store.redis.live import (
    BATTERIES,
    QUEUES,
    SETPOINTS,
    Published,
    Recording,
    awaited_field,
    charger_field,
)

WAIT_WITHOUT_REDIS_S = 2


class Poller(NamedTuple):
    """A client that is allowed to read these setpoints."""

    site_id: str
    charger_id: str | None
    """None for the whole site."""
    is_recorded: bool
    """Whether the fetch is recorded as the setpoint that the charger now applies."""
    key: Key | None = None
    """The client's API key, if it used one. Redis answers only while that is valid."""

    @classmethod
    def by_key(cls, key: Key, site_id: str, charger_id: str | None, is_read_only: bool) -> "Poller":
        """Check the key's rights. With `is_read_only`, the fetch is not recorded."""
        keys.require(key, SETPOINT_READERS, site_id)
        if charger_id is not None:
            keys.require_charger(key, charger_id)
        charger_id = charger_id or key.charger_id
        is_recorded = charger_id is not None and key.role in REPORTERS and not is_read_only
        return cls(site_id, charger_id, is_recorded, key)


class Fetch(NamedTuple):
    poller: Poller
    published: Published
    is_from_redis: bool = True


class SetpointFeed:
    def __init__(self, service: Service, redis: Any, key_check: KeyCheck, waiters: Waiters) -> None:
        self._service, self._redis, self._key_check = service, redis, key_check
        self.waiters = waiters
        self.reviser = Reviser(service)

    async def fetch_by_key(
        self, caller: Caller, site_id: str, charger_id: str | None, *, is_read_only: bool = False
    ) -> Fetch:
        """Authenticate and fetch. A key that this process has cached takes one trip to Redis."""
        if key := self._key_check.last_seen(caller):
            with suppress(ForbiddenError):
                poller = Poller.by_key(key, site_id, charger_id, is_read_only)
                if published := await self._from_redis(poller, "fetched"):
                    return Fetch(poller, published)
        key = await self._key_check.key_of(caller)
        return await self.fetch(Poller.by_key(key, site_id, charger_id, is_read_only))

    async def fetch(self, poller: Poller) -> Fetch:
        if published := await self._from_redis(poller, "fetched"):
            return Fetch(poller, published)
        published = await to_thread.run_sync(_from_postgres, self._service, poller)
        return Fetch(poller, published, is_from_redis=False)

    async def wait_for_change(self, last: Fetch, change: asyncio.Event, wait_s: float) -> Published:
        """Wait until the setpoints differ from `last` or the time is up, and return them.

        Get `change` before fetching `last`, or a change in between is missed.
        """
        if not last.is_from_redis:
            wait_s = min(wait_s, WAIT_WITHOUT_REDIS_S)
        end_s, site_id = time.monotonic() + wait_s, last.poller.site_id
        initial = latest = last.published
        while structs.replace(latest, was_awaited=initial.was_awaited) == initial:
            if latest.was_awaited:
                self.reviser.start(site_id)
            if self.waiters.is_closing or time.monotonic() >= end_s:
                break
            with suppress(TimeoutError):
                async with asyncio.timeout(end_s - time.monotonic()):
                    await change.wait()
            change = self.waiters.next_change(site_id)
            async with self.waiters.readers:
                published = await self._from_redis(last.poller, "sent")
            key = last.poller.key
            if published is None or (key and self._key_check.is_revoked(key)):
                return initial  # the next poll gets the refusal, or the answer from Postgres
            latest = published
        return latest

    async def queues(self, site_id: str) -> Published:
        with suppress(RedisError):
            if published := await self._service.live.read(self._redis, site_id, QUEUES):
                return published
        fresh = await to_thread.run_sync(rebuild, self._service, site_id)
        return Published(fresh.slot_start.encode(), fresh.fields[QUEUES].encode())

    async def _from_redis(self, poller: Poller, recording: Recording) -> Published | None:
        try:
            return await self._service.live.poll(
                self._redis,
                poller.site_id,
                poller.charger_id,
                recording if poller.is_recorded else "none",
                self._service.clock.expired_before_s(),
                poller.key,
            )
        except RedisError:
            return None


def _from_postgres(service: Service, poller: Poller) -> Published:
    """Do what the Redis poll script does, for when Redis is unavailable."""
    fresh, charger_id = rebuild(service, poller.site_id), poller.charger_id
    items = fresh.fields.get(SETPOINTS if charger_id is None else charger_field(charger_id))
    if charger_id is None:
        batteries = fresh.fields[BATTERIES].encode()
        return Published(fresh.slot_start.encode(), (items or "").encode(), False, batteries)
    if not poller.is_recorded or items is None:
        return Published(fresh.slot_start.encode(), (items or "").encode())
    if items and fresh.valid_until_s <= service.clock.expired_before_s():
        expiry = iso(fresh.valid_until_s)
        raise UnavailableError("setpoints", f"expired at {expiry}; apply the last fallback_kw")
    point = json.loads(items or "{}")
    power_kw, fallback_kw = point.get("power_kw", 0), point.get("fallback_kw", 0)
    record = PollRecord(fresh.serial, power_kw, fallback_kw, fresh.valid_until_s)
    with service.db.begin() as conn:
        polls.save(conn, poller.site_id, charger_id, record)
    was_awaited = awaited_field(charger_id) in fresh.fields
    return Published(fresh.slot_start.encode(), items.encode(), was_awaited)
