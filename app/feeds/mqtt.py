"""One connection to an MQTT broker, for code that runs in a thread."""

import asyncio
import logging
import math
import ssl
import threading
import time
from collections.abc import AsyncIterator, Collection, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any, NamedTuple

import aiomqtt
import certifi
from anyio.from_thread import BlockingPortal, start_blocking_portal
from paho.mqtt.reasoncodes import ReasonCode

from app.feeds.web import FetchError, number_at
from app.files.json_text import parse_json
from app.model.errors import InputError
from app.model.mqtt import Broker

TIMEOUT_S, KEEPALIVE_S = 5, 15
FLOOD_S, MAX_FLOOD_MESSAGES, MAX_FLOOD_BYTES = 5, 1000, 5_000_000
"""More than this ends the connection. Reading more slowly would make old values look fresh."""
MAX_MESSAGE_BYTES = 100_000
OFFLINE = "offline"

# The library's errors are shown as the job's error, and a flood would fill the log.
_QUIET = logging.Logger("mqtt", logging.CRITICAL)


class Message(NamedTuple):
    topic: str
    payload: bytes
    received_s: float
    """By `time.monotonic`."""

    @property
    def text(self) -> str:
        return self.payload[:MAX_MESSAGE_BYTES].decode(errors="replace").strip()

    def value(self) -> Any:
        """Return its JSON, or else its text, as for a bare `ON`."""
        if len(self.payload) > MAX_MESSAGE_BYTES:
            raise FetchError(f"the message on {self.topic} has over {MAX_MESSAGE_BYTES:,} bytes")
        try:
            return parse_json(self.payload, "the message")
        except InputError:
            return self.text

    def number_at(self, path: str) -> float:
        """Return the number at a path, or raise `FetchError`: a missing value is never a zero."""
        if not math.isfinite(number := number_at(self.value(), path)):
            cause = f"has no number at {path!r}: {self.text[:200]}"
            raise FetchError(f"the message on {self.topic} {cause}")
        return number


class Connection:
    """Keeps the newest message of each topic, and none that the broker had retained."""

    def __init__(self, portal: BlockingPortal, will_topic: str | None) -> None:
        self._portal, self.will_topic = portal, will_topic
        self._client: aiomqtt.Client
        self._newest: dict[str, Message] = {}
        self._changed = threading.Condition()
        self._lost_cause: str | None = None
        self.retained: set[str] = set()
        """The topics whose retained value was ignored."""

    def take(self, wait_s: float) -> dict[str, Message]:
        """Return what has come since the last call, by topic. Raises `FetchError` once lost."""
        with self._changed:
            self._changed.wait_for(lambda: self._newest or self._lost_cause, wait_s)
            if self._lost_cause:
                raise FetchError(self._lost_cause)
            taken, self._newest = self._newest, {}
        return taken

    def retain(self, payloads: Mapping[str, str]) -> None:
        """Publish the payloads in order, as retained values. An empty one clears its topic."""
        try:
            self._portal.call(self._retain, payloads)
        except aiomqtt.MqttError as error:
            raise FetchError(self._lost_cause or f"the broker takes no messages: {error}") from None

    async def _retain(self, payloads: Mapping[str, str]) -> None:
        for topic, payload in payloads.items():
            await self._client.publish(topic, payload, qos=1, retain=True)

    @asynccontextmanager
    async def opened(self, topics: Collection[str], **options: Any) -> AsyncIterator[None]:
        self._client = client = aiomqtt.Client(**options)
        async with client:
            receiving = asyncio.create_task(self._receive())
            try:
                for topic in topics:
                    (answer,) = await client.subscribe(topic)
                    if isinstance(answer, ReasonCode) and answer.is_failure:
                        raise FetchError(f"the broker refuses to subscribe to {topic}: {answer}")
                yield
            finally:
                receiving.cancel()
                # A broker drops the will of a client that disconnects cleanly.
                if self.will_topic:
                    with suppress(aiomqtt.MqttError):
                        await client.publish(self.will_topic, OFFLINE, retain=True)

    async def _receive(self) -> None:
        since_s, count, size = time.monotonic(), 0, 0
        try:
            async for message in self._client.messages:
                if (now_s := time.monotonic()) > since_s + FLOOD_S:
                    since_s, count, size = now_s, 0, 0
                count, size = count + 1, size + len(message.payload)
                if count > MAX_FLOOD_MESSAGES or size > MAX_FLOOD_BYTES:
                    self._mark_lost(
                        f"the broker sent more than {MAX_FLOOD_MESSAGES:,} messages or "
                        f"{MAX_FLOOD_BYTES / 1e6:g} MB in {FLOOD_S} s, the last on {message.topic}"
                    )
                    return
                self._keep(Message(str(message.topic), message.payload, now_s), message.retain)
        except aiomqtt.MqttError as error:
            self._mark_lost(f"the connection to the broker was lost: {error.__cause__ or error}")

    def _keep(self, message: Message, is_retained: bool) -> None:
        with self._changed:
            if is_retained:
                self.retained.add(message.topic)
            else:
                self._newest[message.topic] = message
                self._changed.notify()

    def _mark_lost(self, cause: str) -> None:
        with self._changed:
            self._lost_cause = cause
            self._changed.notify()


def tls_context(broker: Broker) -> ssl.SSLContext | None:
    if not broker.tls:
        return None
    if not broker.ca_certificate:
        return ssl.create_default_context(cafile=certifi.where())
    try:
        return ssl.create_default_context(cadata=broker.ca_certificate)
    except ssl.SSLError:
        cause = "must be a certificate in PEM form, from -----BEGIN CERTIFICATE----- on"
        raise InputError("ca_certificate", cause) from None


@contextmanager
def connected(
    broker: Broker,
    password: str | None,
    client_id: str,
    topics: Collection[str],
    will_topic: str | None = None,
) -> Iterator[Connection]:
    """Connect and subscribe. However the connection ends, `will_topic` then says `offline`."""
    host, port = broker.address
    with start_blocking_portal() as portal:
        connection = Connection(portal, will_topic)
        opened = connection.opened(
            topics,
            hostname=host,
            port=port,
            username=broker.username,
            password=password,
            identifier=client_id,
            tls_context=tls_context(broker),
            will=aiomqtt.Will(will_topic, OFFLINE, qos=1, retain=True) if will_topic else None,
            timeout=TIMEOUT_S,
            keepalive=KEEPALIVE_S,
            max_queued_incoming_messages=2 * MAX_FLOOD_MESSAGES,
            logger=_QUIET,
        )
        try:
            with portal.wrap_async_context_manager(opened):
                yield connection
        except aiomqtt.MqttCodeError as error:
            raise FetchError(f"the broker answered: {error}") from None
        except (aiomqtt.MqttError, UnicodeError) as error:
            raise FetchError(f"no connection to the broker: {error}") from None
