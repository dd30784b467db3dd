"""The live state in Redis: a copy of what Postgres has committed, shaped for one-trip reads.

    PREFIX:serials    hash: site → the serial of its publication. No entry, no publication.
    PREFIX:site:ID    hash: slot_start, setpoints, queues, checkpoint, and c:CHARGER for each car
    PREFIX:keys       hash: digest → key

Every read goes through a script, and Redis forgets scripts when it restarts or fails over. Whoever
finds one missing discards the serials and keys before loading it, so old data is never served.
"""

import hashlib
from typing import Any

import msgspec
import redis
import redis.asyncio
from msgspec import Struct
from redis.asyncio.retry import Retry as AsyncRetry
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError
from redis.retry import Retry

from app.model.errors import InputError
from app.store.keys import Key

_SCRIPTS = {
    "publish": """
        local held = tonumber(redis.call('HGET', KEYS[1], ARGV[1]))
        if held and held >= tonumber(ARGV[2]) then return held end
        redis.call('UNLINK', KEYS[2])
        local fields = cmsgpack.unpack(ARGV[3])
        for i = 1, #fields, 2000 do
            redis.call('HSET', KEYS[2], unpack(fields, i, math.min(i + 1999, #fields)))
        end
        redis.call('HSET', KEYS[2], 'checkpoint', ARGV[4])
        redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
        return held or 0
    """,
    "read": """
        local key = redis.call('HGET', KEYS[3], ARGV[1])
        if not key then return {} end
        if redis.call('HEXISTS', KEYS[1], ARGV[2]) == 0 then return {key} end
        local found = redis.call('HMGET', KEYS[2], 'slot_start', ARGV[3])
        if not found[1] then return {key} end
        return {key, found[1], found[2] or ''}
    """,
    "serials": "return redis.call('HGETALL', KEYS[1])",
    "key": "return redis.call(ARGV[1], KEYS[3], ARGV[2], ARGV[3])",
}
_TIMEOUTS: dict[str, Any] = {"socket_timeout": 1, "socket_connect_timeout": 1}
_decode_key = msgspec.json.Decoder(Key).decode

SETPOINTS = "setpoints"
QUEUES = "queues"


def charger_field(charger_id: str) -> str:
    return "c:" + charger_id


class Publication(Struct, frozen=True):
    site_id: str
    serial: int
    slot_start: str
    fields: dict[str, str]
    """Each is JSON objects joined by commas, ready to stand between brackets."""
    checkpoint: bytes


class Found(Struct):
    """As much as Redis knew: nothing, the key alone, or the key and the field."""

    key: Key | None = None
    slot_start: bytes | None = None
    items: bytes = b""


class LiveState:
    """Methods raise `redis.RedisError` when Redis is out of reach."""

    def __init__(self, url: str, token: str) -> None:
        self._url = url
        self._prefix = f"driftcharge:{token}"
        self._serials, self._keys = f"{self._prefix}:serials", f"{self._prefix}:keys"
        # The prefix makes the scripts ours alone, so that no one else can load them for us.
        self._scripts = {name: f"-- {self._prefix}\n{text}" for name, text in _SCRIPTS.items()}
        self._shas = {
            name: hashlib.sha1(text.encode(), usedforsecurity=False).hexdigest()
            for name, text in self._scripts.items()
        }
        try:
            self._redis = redis.Redis.from_url(url, retry=Retry(NoBackoff(), 1), **_TIMEOUTS)
        except ValueError as error:
            raise InputError("DRIFTCHARGE_REDIS_URL", str(error)) from None

    def close(self) -> None:
        self._redis.close()

    def ping(self) -> None:
        self._redis.ping()

    def async_client(self) -> redis.asyncio.Redis:
        """A client for `read`, to be made and closed on the event loop that uses it."""
        client: redis.asyncio.Redis = redis.asyncio.Redis.from_url(
            self._url, retry=AsyncRetry(NoBackoff(), 1), max_connections=1000, **_TIMEOUTS
        )
        return client

    async def read(self, client: Any, digest: str, site_id: str, field: str) -> Found:
        try:
            reply = await client.execute_command(
                *self._call("read", site_id, digest, site_id, field)
            )
        except NoScriptError:
            return Found()
        return Found(_decode_key(reply[0]), *reply[1:]) if reply else Found()

    def publish(self, new: Publication) -> int:
        """Store it unless a later one is there. Returns the serial found, zero for none."""
        flat = ["slot_start", new.slot_start, *(x for pair in new.fields.items() for x in pair)]
        packed = msgspec.msgpack.encode(flat)
        return int(
            self._run("publish", new.site_id, new.site_id, new.serial, packed, new.checkpoint)
        )

    def serials(self) -> dict[str, int]:
        flat = self._run("serials", "")
        return {site.decode(): int(n) for site, n in zip(flat[::2], flat[1::2], strict=True)}

    def put_key(self, key: Key, *, replace: bool) -> None:
        """Copies made on a miss do not replace, so that none can undo a revocation."""
        command = "HSET" if replace else "HSETNX"
        self._run("key", "", command, key.digest, msgspec.json.encode(key))

    def discard(self) -> None:
        with self._redis.pipeline() as together:
            together.unlink(self._serials, self._keys)
            for text in self._scripts.values():
                together.script_load(text)
            together.execute()

    def _call(self, script: str, site_id: str, *args: Any) -> tuple[Any, ...]:
        site = f"{self._prefix}:site:{site_id}"
        return "EVALSHA", self._shas[script], 3, self._serials, site, self._keys, *args

    def _run(self, script: str, site_id: str, *args: Any) -> Any:
        client: Any = self._redis
        try:
            return client.execute_command(*self._call(script, site_id, *args))
        except NoScriptError:
            self.discard()
            return client.execute_command(*self._call(script, site_id, *args))
