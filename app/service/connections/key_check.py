"""Authenticates API keys, for requests and sockets alike."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from redis import RedisError

from app.model.keys import Key
from app.service.actions import keys, sign_ins
from app.service.connections import failures
from app.service.context import Service
from app.service.errors import TooManyError, UnknownKeyError
from app.service.running.loops import contained

MAX_CACHED_KEYS = 200_000
REVOCATIONS_EVERY_S = 5


class Caller(NamedTuple):
    digest: str
    """The digest of the key that the caller sent."""
    address: str


class KeyCheck:
    def __init__(self, service: Service, redis: Any) -> None:
        self._service, self._redis = service, redis
        self.failures = failures.Failures(service, redis)
        self._last_seen: dict[str, Key] = {}
        self._revoked: frozenset[str] = frozenset()

    @asynccontextmanager
    async def watching_revocations(self) -> AsyncIterator[None]:
        """Read the revoked keys from Postgres at intervals, since Redis may have missed one."""
        await self._read_revocations()
        task = asyncio.create_task(self._watch())
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(REVOCATIONS_EVERY_S)
            await self._read_revocations()

    async def _read_revocations(self) -> None:
        with contained(self._service, "revocations"):
            self._revoked = await asyncio.to_thread(keys.revoked_digests, self._service)

    def is_revoked(self, key: Key) -> bool:
        return key.revoked_s is not None or key.digest in self._revoked

    async def key_of(self, caller: Caller) -> Key:
        """Return the caller's key, from Redis or else Postgres. Raises if unknown or revoked."""
        key = None
        with suppress(RedisError):
            key = await self._service.live.key(self._redis, caller.digest)
        if key is None or key.digest in self._revoked:
            find = partial(keys.find, self._service, caller.digest)
            key = await self.failures.look_up(caller.address, find)
        if key is None or key.revoked_s is not None:
            self._last_seen.pop(caller.digest, None)
            raise await self._refusal(caller.address)
        if len(self._last_seen) >= MAX_CACHED_KEYS:
            self._last_seen.clear()
        self._last_seen[caller.digest] = key
        return key

    def last_seen(self, caller: Caller) -> Key | None:
        """Return this process's cached copy of the key. Act on it only once Redis confirms it."""
        return None if caller.digest in self._revoked else self._last_seen.get(caller.digest)

    async def signed_in(self, cookie: str, token: str | None, address: str) -> Caller:
        """Return the caller that a console's cookie belongs to. A token of None is not checked."""
        find = partial(sign_ins.key_digest, self._service, cookie, token)
        try:
            return Caller(await self.failures.look_up(address, find), address)
        except UnknownKeyError:
            # Never "too many": the plain refusal is what makes the console ask for a key.
            await self.failures.count(address)
            raise

    async def _refusal(self, address: str) -> Exception:
        if wait_s := await self.failures.count(address):
            cause = (
                f"This address has had over {failures.MAX_FAILURES} failed sign-ins in a minute."
            )
            return TooManyError(f"This key is unknown or revoked. {cause}", wait_s)
        return UnknownKeyError("Authorization", "this key is unknown or revoked")
