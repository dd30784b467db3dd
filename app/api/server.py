"""Starts the whole service: the stores, the background loops and HTTP."""

import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import uvicorn
from fastapi import FastAPI

from app.api.app import ProcessRole, create_app
from app.api.protocol import BoundedProtocol
from app.model.errors import InputError
from app.ocpp.wire import frames
from app.service.actions import keys
from app.service.clock import Clock
from app.service.config import Config
from app.service.context import Service
from app.service.job_kinds import all_kinds
from app.service.running.alarms import Alarms
from app.service.running.energy.meters import StaleMeters
from app.service.running.jobs import Jobs
from app.service.running.loops import Loops
from app.service.running.pricing.feeds import PriceDelivery
from app.service.running.startup import open_service, prepare
from app.service.running.ticker import Ticker
from app.service.running.watchdog import Watchdog

GIL_SWITCH_S = 0.0002
"""A request gives up the GIL at each query, and by default a shadow would keep it for 5 ms."""
KEEP_ALIVE_S = 75
SHUTDOWN_S = 10
"""How long open requests get to finish."""
LISTEN_BACKLOG = 2048


@dataclass(frozen=True)
class Running:
    url: str
    service: Service
    first_key: str | None
    """The admin key that this start made, if there was none."""
    ended: threading.Event
    flush: Callable[[], None]
    """Applies the readings that stations have sent, for a clock that is about to jump."""

    def wait(self) -> None:
        """Block until a signal's handler raises, or the server fails."""
        # Not the thread's `join`: once a signal interrupts it, the next returns without waiting.
        while not self.ended.wait(0.5):
            pass


class _Server(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # The application is told of a shutdown only after every request has been answered.
        assert isinstance(self.config.app, FastAPI)
        self.config.app.state.waiters.close()
        await super().shutdown(sockets)


@contextmanager
def running(
    config: Config, clock: Clock, host: str = "127.0.0.1", port: int = 0, role: ProcessRole = "both"
) -> Iterator[Running]:
    """Serve in the background until the block ends. Port 0 takes a free one."""
    with ExitStack() as stack:
        if role == "both":
            stack.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(GIL_SWITCH_S)
        listener = stack.enter_context(_listen(host, port))
        service = stack.enter_context(open_service(config, clock, share=role != "both"))
        watchdog = Watchdog(service)
        watchdog.start()
        stack.callback(watchdog.stop)
        prepare(service)
        background: list[Loops] = [StaleMeters(service)]
        if role != "api":
            jobs = Jobs(service, all_kinds(config.publishers))
            background += [Ticker(service), PriceDelivery(service), jobs, Alarms(service)]
        for loops in background:
            loops.start()
            stack.callback(loops.stop)
        first_key = keys.bootstrap(service, config, make_first=role != "ticker")
        app = create_app(service, role, config.public_url)
        server = _Server(
            uvicorn.Config(
                app,
                http=BoundedProtocol,
                log_config=None,
                access_log=False,
                server_header=False,
                proxy_headers=bool(config.trusted_proxies),
                forwarded_allow_ips=list(config.trusted_proxies),
                ws="websockets-sansio",
                ws_max_size=frames.MAX_BYTES,
                ws_per_message_deflate=False,
                # Some chargers answer no ping. Any frame is a sign of life; see ocpp/connection.py.
                ws_ping_interval=None,
                timeout_keep_alive=KEEP_ALIVE_S,
                timeout_graceful_shutdown=SHUTDOWN_S,
            )
        )
        name = f"[{host}]" if ":" in host else host
        url = f"http://{name}:{listener.getsockname()[1]}"
        ended = stack.enter_context(_serving(server, listener))
        yield Running(url, service, first_key, ended, app.state.flush)


@contextmanager
def _serving(server: _Server, listener: socket.socket) -> Iterator[threading.Event]:
    """Run the server in a thread, and yield the event of its end. Exit waits for open requests."""
    ended = threading.Event()

    def run() -> None:
        try:
            server.run([listener])
        finally:
            ended.set()

    thread = threading.Thread(target=run, name="http", daemon=True)
    thread.start()
    try:
        while not server.started:
            if ended.wait(0.01):
                raise RuntimeError("the HTTP server did not start")
        yield ended
    finally:
        server.should_exit = True
        thread.join()


def _listen(host: str, port: int) -> socket.socket:
    """Bind the port. This comes first, so that a port in use fails before anything has started."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=LISTEN_BACKLOG)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise InputError(f"{host}:{port}", f"{cause}; choose another --host or --port") from None
