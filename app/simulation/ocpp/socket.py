"""A simulated station's end of its WebSocket."""

import base64
import itertools
import json
import queue
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from websockets import Subprotocol, WebSocketException
from websockets.sync.client import connect

Payload = dict[str, Any]
ANSWER_TIMEOUT_S = 30
CALL, RESULT, ERROR = 2, 3, 4
"""OCPP-J's message types."""


class LostError(Exception):
    """The connection is down."""


class Socket:
    """An OCPP-J connection.

    A reader thread passes each call from the service to `answer`, and each result to `answered`.
    """

    def __init__(
        self,
        url: str,
        credentials: str,
        protocol: str,
        answer: Callable[[str, Payload], Payload | None],
        answered: Callable[[Payload], None],
    ) -> None:
        headers = {"Authorization": f"Basic {base64.b64encode(credentials.encode()).decode()}"}
        options: Payload = {"proxy": None, "ping_interval": None, "close_timeout": 1}
        self._open = ExitStack()
        try:
            self._socket = self._open.enter_context(
                connect(
                    url, subprotocols=[Subprotocol(protocol)], additional_headers=headers, **options
                )
            )
        except (OSError, WebSocketException) as error:
            raise LostError(str(error)) from None
        self._answer, self._answered, self._numbers = answer, answered, itertools.count()
        self._replies = queue.SimpleQueue[list[Any] | None]()
        self.is_open = True
        self.is_cut = False
        """Whether all traffic is dropped, though the socket is still open."""
        threading.Thread(target=self._read, name="station", daemon=True).start()

    def call(self, action: str, payload: Payload) -> Payload:
        with suppress(WebSocketException, queue.Empty):
            if self.is_open and not self.is_cut:
                self._socket.send(json.dumps([CALL, str(next(self._numbers)), action, payload]))
                if (reply := self._replies.get(timeout=ANSWER_TIMEOUT_S)) and reply[0] == RESULT:
                    return dict(reply[2])
        raise LostError(f"{action} was not confirmed")

    def close(self) -> None:
        self.is_open = False
        self._open.close()

    def _read(self) -> None:
        with suppress(WebSocketException):
            for text in self._socket:
                frame = json.loads(text)
                if frame[0] != CALL:
                    self._answered(frame[2] if frame[0] == RESULT else {})
                    self._replies.put(frame)
                elif not self.is_cut:
                    self._socket.send(json.dumps(self._reply(*frame[1:])))
        self.is_open = False
        self._replies.put(None)

    def _reply(self, call_id: str, action: str, payload: Payload) -> list[Any]:
        answer = self._answer(action, payload)
        return (
            [ERROR, call_id, "NotImplemented", "", {}]
            if answer is None
            else [RESULT, call_id, answer]
        )
