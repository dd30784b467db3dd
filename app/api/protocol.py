"""uvicorn's fast HTTP parser keeps a request's line and headers however long they grow."""

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from app.api.problems import problem

MAX_HEAD_BYTES = 64 * 2**10


class BoundedProtocol(HttpToolsProtocol):
    """Counts what is not body, trailers too. The count is checked after each read."""

    _pending_bytes = 0

    def data_received(self, data: bytes) -> None:
        self._pending_bytes += len(data)
        super().data_received(data)
        if self._pending_bytes > MAX_HEAD_BYTES and not self.transport.is_closing():
            detail = f"A request's line and headers are at most {MAX_HEAD_BYTES // 2**10} KiB."
            answer = problem(431, detail=detail, headers={"Connection": "close"})
            head = b"".join(b"%s: %s\r\n" % header for header in answer.raw_headers)
            status = b"HTTP/1.1 431 Request Header Fields Too Large"
            self.transport.write(b"%s\r\n%s\r\n%s" % (status, head, answer.body))
            self.transport.close()

    def on_headers_complete(self) -> None:
        self._pending_bytes = 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._pending_bytes = 0
        super().on_body(body)
