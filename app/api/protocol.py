"""Closes two gaps in uvicorn's fast HTTP parser.

It keeps a request's line and headers however long they grow. And it drops the body of a request
that offers an upgrade which we do not take, as `curl --http2` and Java's client send.
"""

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from app.api.problems import problem

MAX_HEAD_BYTES = 64 * 2**10


class BoundedProtocol(HttpToolsProtocol):
    """Limits the bytes outside the body, trailers included. It checks after each read."""

    _pending_bytes = 0

    def data_received(self, data: bytes) -> None:
        self._pending_bytes += len(data)
        self._feed(data)
        if self._pending_bytes > MAX_HEAD_BYTES and not self.transport.is_closing():
            detail = f"A request's line and headers are at most {MAX_HEAD_BYTES // 2**10} KiB."
            answer = problem(431, detail=detail, headers={"Connection": "close"})
            head = b"".join(b"%s: %s\r\n" % header for header in answer.raw_headers)
            status = b"HTTP/1.1 431 Request Header Fields Too Large"
            self.transport.write(b"%s\r\n%s\r\n%s" % (status, head, answer.body))
            self.transport.close()

    def _feed(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError:
            self.send_400_response("Invalid HTTP request received.")
        except httptools.HttpParserUpgrade as upgrade:
            if self._should_upgrade():
                self.handle_websocket_upgrade()
            elif self._declines_upgrade():
                head = self._head_without_upgrade()
                self.parser = httptools.HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
                self._feed(head + data[upgrade.args[0] :])

    def _declines_upgrade(self) -> bool:
        is_offered = any(name == b"upgrade" for name, _ in self.headers)
        return self.parser.should_upgrade() and is_offered and not self._should_upgrade()

    def _head_without_upgrade(self) -> bytes:
        version = self.parser.get_http_version().encode()
        line = b"%s %s HTTP/%s\r\n" % (self.parser.get_method(), self.url, version)
        headers = [b"%s: %s\r\n" % header for header in self.headers if header[0] != b"upgrade"]
        return b"".join([line, *headers, b"\r\n"])

    def on_headers_complete(self) -> None:
        self._pending_bytes = 0
        if not self._declines_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self._declines_upgrade():
            super().on_message_complete()

    def on_body(self, body: bytes) -> None:
        self._pending_bytes = 0
        super().on_body(body)
