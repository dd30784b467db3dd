"""A server on loopback that stands in for any publisher or meter."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import pytest


@pytest.fixture
def far():
    """`far.reply` is a body, or (status, headers, body), or a function of the request."""
    far = SimpleNamespace(asked=[], reply=b"")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url, size = urlsplit(self.path), int(self.headers.get("Content-Length", 0))
            request = SimpleNamespace(path=url.path, query=dict(parse_qsl(url.query)))
            request.headers, request.body = self.headers, self.rfile.read(size)
            far.asked.append(request)
            reply = far.reply(request) if callable(far.reply) else far.reply
            status, headers, body = reply if isinstance(reply, tuple) else (200, {}, reply)
            data = json.dumps(body) if isinstance(body, dict | list) else body
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(data.encode() if isinstance(data, str) else data)

        def do_POST(self):
            self.do_GET()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        far.port, far.url = server.server_port, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield far
        server.shutdown()
