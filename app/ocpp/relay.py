"""A station's billing back end. It gets every frame unchanged, and answers the station itself.

We never answer in its place. While it is down the station's messages go unconfirmed, so the station
keeps them and sends them again.
"""

import asyncio
import base64
import itertools
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from urllib.parse import unquote, urlsplit

from websockets import ClientConnection, Subprotocol, WebSocketException
from websockets.asyncio.client import connect

from app.model.site.changes import without_secrets
from app.ocpp.wire import frames
from app.ocpp.wire.caps import Caps
from app.ocpp.wire.frames import Call, Reply
from app.service.actions.site import outside
from app.service.context import Service
from app.store.postgres.database import UNAVAILABLE

RECONNECT_S = (1, 2, 5, 10, 30)
"""The waits before each attempt. The last one repeats."""
OPEN_TIMEOUT_S, CLOSE_TIMEOUT_S, PING_TIMEOUT_S = 5, 1, 60
MAX_WAITING_CALLS = 20
_PASSWORD_KEYS = ("authorizationkey", "basicauthpassword")


class _Connect(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """Follow no redirect: the password goes only to the address that an admin gave."""
        return exc


class Relay:
    def __init__(
        self, url: str, password: str | None, protocol: str, caps: Caps, service: Service
    ) -> None:
        self._service, self._is_on = service, False
        self._url, self._protocol, self.caps = url, protocol, caps
        user = unquote(urlsplit(url).path.rstrip("/").rpartition("/")[2])
        basic = base64.b64encode(f"{user}:{password}".encode()).decode()
        self._headers = {"Authorization": f"Basic {basic}"} if password else {}
        self._socket: ClientConnection | None = None
        self.calls = deque[tuple[str, str]](maxlen=MAX_WAITING_CALLS)
        """The back end's calls that wait to be sent to the station, each with its id."""

    async def connect(self) -> str | None:
        """Connect to the back end. Return what went wrong, or None."""
        if not await self._may_connect():
            return outside.OFF
        try:
            self._socket = await _Connect(
                self._url,
                subprotocols=[Subprotocol(self._protocol)],
                additional_headers=self._headers,
                compression=None,
                proxy=None,
                open_timeout=OPEN_TIMEOUT_S,
                close_timeout=CLOSE_TIMEOUT_S,
                ping_timeout=PING_TIMEOUT_S,
                max_size=frames.MAX_BYTES,
            )
        except (OSError, WebSocketException, TimeoutError) as error:
            message = str(error).replace(self._url, without_secrets(self._url))
            return frames.text(message) or type(error).__name__
        return None

    async def _may_connect(self) -> bool:
        """Return whether outside connections are on. Only a restore ends that, so it is cached."""
        with suppress(*UNAVAILABLE):
            self._is_on = self._is_on or await asyncio.to_thread(outside.are_on, self._service)
        return self._is_on

    @property
    def is_up(self) -> bool:
        return self._socket is not None

    async def close(self) -> None:
        if self._socket:
            await self._socket.close()

    async def send(self, frame: str) -> None:
        if self._socket:
            with suppress(WebSocketException):
                await self._socket.send(frame)

    async def listen(
        self, on_reply: Callable[[Reply, str], Awaitable[None]], on_call: Callable[[], None]
    ) -> None:
        """Handle the back end's frames until it is lost."""
        assert self._socket
        with suppress(WebSocketException):
            async for data in self._socket:
                frame = data if isinstance(data, str) else data.decode(errors="replace")
                if isinstance(message := frames.parse(frame), Reply):
                    await on_reply(message, frame)
                else:
                    await self._on_call(message, frame)
                    on_call()
        self._socket = None
        self.calls.clear()

    async def reconnect(self, on_failure: Callable[[str], None]) -> None:
        for attempt in itertools.count():
            await asyncio.sleep(RECONNECT_S[min(attempt, len(RECONNECT_S) - 1)])
            if (trouble := await self.connect()) is None:
                return
            on_failure(trouble)

    async def _on_call(self, call: Call, frame: str) -> None:
        """Queue a call for the station. Profiles would override ours, so they become caps."""
        if call.action == "SetChargingProfile":
            status = "Accepted" if self.caps.add(call.payload) else "Rejected"
            await self.send(frames.result(call.id, {"status": status}))
        elif call.action == "ClearChargingProfile":
            status = "Accepted" if self.caps.clear(call.payload) else "Unknown"
            await self.send(frames.result(call.id, {"status": status}))
        elif _changes_password(call):
            await self.send(frames.error(call.id, "SecurityError", "The password is the relay's."))
        else:
            if call.payload.pop("chargingProfile", None) is not None:
                frame = frames.call(*call)
            self.calls.append((call.id, frame))


def _changes_password(call: Call) -> bool:
    """Return whether a call changes the station's password, which would lock it out."""
    variables = frames.parts(call.payload.get("setVariableData"))
    names = [
        call.payload.get("key"),
        *(frames.part(v.get("variable")).get("name") for v in variables),
    ]
    is_change = call.action in ("ChangeConfiguration", "SetVariables")
    return is_change and any(str(name).lower() in _PASSWORD_KEYS for name in names)
