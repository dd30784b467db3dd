"""One station's socket, on which only one call of ours may be open at a time."""

import asyncio
import itertools
import secrets
from collections.abc import Awaitable, Callable

from app.ocpp.wire import frames
from app.ocpp.wire.dialect import Request
from app.ocpp.wire.frames import Reply


class LostError(Exception):
    """The connection is over, or must end so that the station makes a new one."""


class Rpc:
    """Sends calls to a station, and matches its replies to them."""

    def __init__(self, send: Callable[[str], Awaitable[None]]) -> None:
        self.send = send
        # So that an id of ours is never a back end's, nor one from an earlier socket.
        self._prefix = f"dc-{secrets.token_hex(4)}-"
        self._numbers = itertools.count(1)
        self._open: tuple[str, asyncio.Future[Reply]] | None = None
        self._deadline: asyncio.Timeout | None = None
        self._is_closed = False

    def close(self) -> None:
        self._is_closed = True

    def check_open(self) -> None:
        """Raise once closed. Cancelling a task is not enough: the Redis client can swallow that."""
        if self._is_closed:
            raise LostError

    def wait_at_most(self, wait_s: float) -> None:
        """Shorten the timeout of the open call."""
        if self._deadline and not self._deadline.expired():
            sooner = asyncio.get_running_loop().time() + wait_s
            self._deadline.reschedule(min(self._deadline.when() or sooner, sooner))

    async def call(self, request: Request, timeout_s: float) -> Reply | None:
        """Send a call, and return its reply, or None if none came in time."""
        call_id = f"{self._prefix}{next(self._numbers)}"
        return await self.forward(call_id, frames.call(call_id, *request), timeout_s)

    async def forward(self, call_id: str, frame: str, timeout_s: float) -> Reply | None:
        """Send a call that is already encoded, and wait for its reply as `call` does."""
        self.check_open()
        answer: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._open = call_id, answer
        try:
            async with asyncio.timeout(timeout_s) as self._deadline:
                await self.send(frame)
                return await answer
        except TimeoutError:
            return None
        finally:
            self._open = self._deadline = None

    def answered(self, reply: Reply) -> None:
        """Pass a reply to the open call. One that matches no call is dropped."""
        if self._open and self._open[0] == reply.id and not self._open[1].done():
            self._open[1].set_result(reply)

    def is_ours(self, call_id: str) -> bool:
        return call_id.startswith("dc-")
