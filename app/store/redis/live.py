"""The live state in Redis: a copy of what Postgres has committed, shaped for one-trip reads.

    PREFIX:serials    hash: site → the serial of its publication. No entry, no publication.
    PREFIX:site:ID    hash: slot_start, valid_until_s, stamp, setpoints, batteries, queues;
                      c:CHARGER if it has a car or is declared; w:CHARGER if its poll is awaited;
                      bays, and b:CHARGER for each connector: the offers to send to stations;
                      plan, regulation and its version, if the site has a meter
    PREFIX:due        sorted set: site → when one of its meters goes stale
    PREFIX:frames:…   see `frames.py`
    PREFIX:polls:ID   hash: charger → its last poll; '' → the serial at which these records began
    PREFIX:keys       hash: digest → key
    PREFIX:failures:N hash: failed sign-ins in one minute, by a hash of the address
    PREFIX:links:N    hash: the same for the uses of each driver's link
    PREFIX:probe      hash: written to see that Redis takes writes
    PREFIX:changes    channel: the id of a site whose setpoints have changed

Every read goes through a script, and Redis forgets scripts when it restarts or fails over. Whoever
finds one missing discards the serials and keys before loading it, so old data is never served.
A process that has failed to write does the same immediately, or else before it reads again.
"""

import base64
import hashlib
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, Literal

import msgspec
import redis
import redis.asyncio
from msgspec import Struct
from redis.asyncio.retry import Retry as AsyncRetry
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError
from redis.retry import Retry

from app.model.charging.polls import PollRecord
from app.model.errors import InputError
from app.model.keys import Key
from app.store.breaker import Breaker
from app.store.redis.frames import SCAN_BATCH, FrameStore
from app.store.redis.scripts import SCRIPTS

_TIMEOUTS: dict[str, Any] = {"socket_timeout": 1, "socket_connect_timeout": 1}
# One retry replaces a connection that has been closed. After a timeout it would only wait again.
_RETRY: tuple[Any, ...] = NoBackoff(), 1, (redis.ConnectionError,)
_decode_key = msgspec.json.Decoder(Key).decode
_decode_record = msgspec.msgpack.Decoder(PollRecord).decode
_PING_S = 5
_MAX_CONNECTIONS = 1000
_SILENT = "Redis does not answer"

SETPOINTS = "setpoints"
QUEUES = "queues"
CONNECTORS = "bays"  # the stored name, which processes of other releases also read
BATTERIES = "batteries"
PLAN, REGULATION = "plan", "regulation"
OVERTAKEN = -1
"""What `publish` returns if another step of the regulator was stored first."""

Recording = Literal["none", "fetched", "sent"]
"""What a poll says of its charger: nothing; that it has this setpoint; or that it may have this or
its last one, since the connection may have died while it waited."""


def charger_field(charger_id: str) -> str:
    return "c:" + charger_id


def connector_field(charger_id: str) -> str:
    return "b:" + charger_id


def awaited_field(charger_id: str) -> str:
    return "w:" + charger_id


class Publication(Struct, frozen=True):
    """A decision's results, as they are copied to Redis."""

    site_id: str
    serial: int
    slot_start: str
    valid_until_s: float
    fields: dict[str, str]
    """Each is JSON objects joined by commas, ready to be put between brackets."""
    plan: bytes | None = None
    """The plan for the regulator, if the site has a meter."""


class Regulated(Struct, frozen=True):
    """A step of the regulator, to be stored unless another has come first."""

    after_version: int
    state: bytes
    due_s: float | None


class Regulator(Struct, frozen=True):
    """What Redis holds for a site's regulator."""

    serial: int = 0
    version: int = 0
    plan: bytes | None = None
    state: bytes | None = None
    records: dict[str, PollRecord] = {}


class Published(Struct, frozen=True):
    """One field of a site's publication."""

    slot_start: bytes
    items: bytes
    was_awaited: bool = False
    """Whether the site's last decision was waiting for this poll."""
    batteries: bytes | None = None
    """The batteries' setpoints, given only with the whole site's setpoints."""


class LivePolls(Struct, frozen=True):
    """What each of a site's chargers last fetched."""

    serial: int = 0
    """The serial of the site's publication."""
    since: int | None = None
    """The serial at which these records began."""
    records: dict[str, PollRecord] = {}


def _as_text(value: str | bytes) -> str:
    """Encode bytes as base64, since the MessagePack in Redis's Lua has no type for them."""
    return value if isinstance(value, str) else base64.b64encode(value).decode()


class LiveState:
    """The client of Redis. Methods raise `redis.RedisError` when Redis cannot be reached."""

    def __init__(self, url: str, token: str) -> None:
        self._url = url
        self._prefix = f"driftcharge:{token}"
        self._serials, self._keys = f"{self._prefix}:serials", f"{self._prefix}:keys"
        self._channel = f"{self._prefix}:changes"
        # The prefix makes the scripts ours alone, so that no one else can load them for us.
        self._scripts = {name: f"-- {self._prefix}\n{text}" for name, text in SCRIPTS.items()}
        self._shas = {
            name: hashlib.sha1(text.encode(), usedforsecurity=False).hexdigest()
            for name, text in self._scripts.items()
        }
        try:
            self._redis = redis.Redis.from_url(url, retry=Retry(*_RETRY), **_TIMEOUTS)
        except ValueError as error:
            raise InputError("DRIFTCHARGE_REDIS_URL", str(error)) from None
        self._breaker = Breaker(self._is_silent)
        self._failed_writes = self._discarded_after = 0
        self.frames = FrameStore(self._redis, self._prefix, self._guarded)

    def close(self) -> None:
        self._breaker.stop()
        self._redis.close()

    def probe(self) -> None:
        """Check that Redis takes a write. One that is full, or a replica, still answers a ping."""
        with self._guarded():
            self._redis.hset(f"{self._prefix}:probe", "", "")

    def async_client(self) -> redis.asyncio.Redis:
        """Return a client for the async methods. Make and close it on the loop that uses it."""
        client: redis.asyncio.Redis = redis.asyncio.Redis.from_url(
            self._url, retry=AsyncRetry(*_RETRY), max_connections=_MAX_CONNECTIONS, **_TIMEOUTS
        )
        return client

    async def key(self, client: Any, digest: str) -> Key | None:
        text = await self._run_async(client, self._call("key", "", digest))
        return _decode_key(text) if text else None

    async def read(self, client: Any, site_id: str, field: str) -> Published | None:
        reply = await self._run_async(client, self._call("read", site_id, site_id, field))
        return Published(*reply) if reply else None

    async def poll(
        self,
        client: Any,
        site_id: str,
        charger_id: str | None,
        recording: Recording,
        now_s: float,
        key: Key | None,
    ) -> Published | None:
        """Read the setpoints and record what the charger got, in one step.

        Return None if they have expired by `now_s`, or if Redis does not hold `key` as it is given.
        """
        proof = (key.digest, msgspec.json.encode(key)) if key else ("", "")
        call = self._call("poll", site_id, site_id, charger_id or "", recording, int(now_s), *proof)
        reply = await self._run_async(client, call)
        return Published(*reply) if reply else None

    async def record(
        self, client: Any, site_id: str, charger_id: str, record: PollRecord, if_offer: str
    ) -> int | None:
        """Record what a connector was sent or has accepted. `_RECORD` explains the result."""
        args = site_id, charger_id, if_offer, msgspec.msgpack.encode(record)
        answer: int | None = await self._run_async(client, self._call("record", site_id, *args))
        return answer

    async def count(self, client: Any, counter: str, bucket: int, keep_s: int) -> int:
        """Add one to the bucket, in a hash that expires."""
        name = f"{self._prefix}:{counter}"
        async with client.pipeline() as pipeline:
            count, _ = await pipeline.hincrby(name, bucket).expire(name, keep_s).execute()
        return int(count)

    async def _run_async(self, client: Any, call: tuple[Any, ...]) -> Any:
        """Run a script from the event loop. Return None while what Redis holds may be old."""
        if self._failed_writes != self._discarded_after:
            return None
        # As `_guarded`, without its cost on every poll.
        if self._breaker.is_open:
            raise redis.ConnectionError(_SILENT)
        try:
            return await client.execute_command(*call)
        except NoScriptError:
            return None
        except redis.TimeoutError:
            self._breaker.trip()
            raise

    async def changes(self, client: Any) -> AsyncIterator[str | None]:
        """Yield each site whose setpoints change, or None when any may have.

        Ends if Redis stops answering.
        """
        async with client.pubsub() as channel:
            await channel.subscribe(self._channel)
            is_pinged = False
            while (message := await channel.get_message(timeout=_PING_S)) or not is_pinged:
                if is_pinged := message is None:
                    await channel.ping()
                elif message["type"] == "message":
                    yield message["data"].decode()
                elif message["type"] == "subscribe":
                    yield None

    def battery_setpoints(self, site_id: str) -> bytes | None:
        """Return the batteries' setpoints undecoded: a cheap way to see that they changed."""
        reply = self._run("read", site_id, site_id, BATTERIES)
        return Published(*reply).items if reply else None

    def polls(self, site_id: str) -> LivePolls:
        serial, flat = self._run("polls", site_id, site_id)
        packed = dict(zip(flat[::2], flat[1::2], strict=True))
        since = packed.pop(b"", None)
        records = {name.decode(): _decode_record(value) for name, value in packed.items()}
        return LivePolls(int(serial), None if since is None else int(since), records)

    def forget_polls(self, site_id: str, charger_ids: Iterable[str]) -> None:
        with self._guarded():
            self._redis.hdel(f"{self._prefix}:polls:{site_id}", *charger_ids)

    def publish(self, new: Publication, step: Regulated | None = None) -> int:
        """Store a publication unless a later one is there.

        Return the serial found, zero for none, or `OVERTAKEN` if `step` is out of date.
        """
        fields = {"slot_start": new.slot_start, "valid_until_s": repr(new.valid_until_s)}
        args = self._to_store(new, fields | ({PLAN: new.plan} if new.plan else {}), step)
        return int(self._write("publish", new.site_id, *args))

    def regulator(self, site_id: str) -> Regulator:
        serial, version, plan, state, flat = self._run("regulator", site_id, site_id)
        pairs = zip(flat[::2], flat[1::2], strict=True)
        records = {name.decode(): _decode_record(value) for name, value in pairs if name}
        plan, state = (text and base64.b64decode(text) for text in (plan, state))
        return Regulator(int(serial), int(version or 0), plan, state, records)

    def regulate(self, changes: Publication, step: Regulated) -> bool:
        """Change some fields of a publication. Return False if `step` is out of date."""
        return bool(self._write("regulate", changes.site_id, *self._to_store(changes, {}, step)))

    def take_due(self, now_s: float) -> list[str]:
        """Return the sites with a meter that has gone stale by now, each to one caller."""
        return [site_id.decode() for site_id in self._run("take_due", "", repr(now_s))]

    def _to_store(
        self, new: Publication, more: Mapping[str, str | bytes], step: Regulated | None
    ) -> tuple[Any, ...]:
        """Return the arguments of the scripts `publish` and `regulate`."""
        fields: dict[str, str | bytes] = {**new.fields, **more}
        if SETPOINTS in new.fields:  # long polls are woken only when the stamp changes
            content = (
                new.slot_start
                + new.fields[SETPOINTS]
                + new.fields[CONNECTORS]
                + new.fields[BATTERIES]
            )
            fields["stamp"] = hashlib.blake2b(content.encode()).hexdigest()
        if step:
            fields |= {"version": str(step.after_version + 1), REGULATION: step.state}
        flat = [_as_text(x) for pair in fields.items() for x in pair]
        version = step.after_version if step else ""
        due_s = repr(step.due_s) if step and step.due_s else ""
        return new.site_id, new.serial, msgspec.msgpack.encode(flat), self._channel, version, due_s

    def forget_site(self, site_id: str) -> None:
        self._write("forget", site_id, site_id)
        self.frames.forget_site(site_id)

    def serial(self, site_id: str) -> int:
        return int(self._run("serial", site_id, site_id) or 0)

    def serials(self) -> dict[str, int]:
        flat = self._run("serials", "")
        return {site.decode(): int(n) for site, n in zip(flat[::2], flat[1::2], strict=True)}

    def put_key(self, key: Key, *, replace: bool) -> None:
        """Cache an API key. After a cache miss, do not `replace`: it could undo a revocation."""
        command = "HSET" if replace else "HSETNX"
        self._write("put_key", "", command, key.digest, msgspec.json.encode(key))

    def discard(self) -> None:
        """Mark all cached data as missing, and load the scripts."""
        failed_writes = self._failed_writes
        # Not a transaction, which a full Redis would refuse.
        with self._guarded(), self._redis.pipeline(transaction=False) as pipeline:
            pipeline.unlink(self._serials, self._keys)
            for text in self._scripts.values():
                pipeline.script_load(text)
            pipeline.execute()
        self._discarded_after = failed_writes

    def erase(self) -> None:
        """Delete all that this installation keeps in Redis."""
        for name in self._redis.scan_iter(f"{self._prefix}:*", SCAN_BATCH):
            self._redis.unlink(name)

    def _call(self, script: str, site_id: str, *args: Any) -> tuple[Any, ...]:
        site, polls = f"{self._prefix}:site:{site_id}", f"{self._prefix}:polls:{site_id}"
        keys = self._serials, site, self._keys, polls, f"{self._prefix}:due"
        return "EVALSHA", self._shas[script], len(keys), *keys, *args

    def _run(self, script: str, site_id: str, *args: Any) -> Any:
        client: Any = self._redis
        if self._failed_writes != self._discarded_after:
            self.discard()
        with self._guarded():
            try:
                return client.execute_command(*self._call(script, site_id, *args))
            except NoScriptError:
                self.discard()
                return client.execute_command(*self._call(script, site_id, *args))

    def _write(self, script: str, site_id: str, *args: Any) -> Any:
        try:
            return self._run(script, site_id, *args)
        except redis.RedisError:
            self._failed_writes += 1
            with suppress(redis.RedisError):  # so that no other process serves what is now old
                self.discard()
            raise

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Fail immediately while the breaker is open, and open it at a timeout."""
        if self._breaker.is_open:
            raise redis.ConnectionError(_SILENT)
        try:
            yield
        except redis.TimeoutError:
            self._breaker.trip()
            raise

    def _is_silent(self) -> bool:
        try:
            self._redis.ping()
        except redis.RedisError as error:
            return isinstance(error, redis.TimeoutError)
        return False
