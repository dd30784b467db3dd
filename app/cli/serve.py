"""`driftcharge serve`."""

import gc
import signal
import socket
import sys
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import typer

from app.model.errors import InputError
from app.model.slots import SLOT_S, slot_of

MAX_OPEN_FILES = 65_536
DataDir = Annotated[
    Path | None,
    typer.Option(
        help="Where the embedded stores keep their data.",
        show_default="~/.local/share/driftcharge",
        metavar="DIR",
    ),
]


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free port.")] = 8000,
    data_dir: DataDir = None,
    clock: Annotated[
        Literal["wall", "manual"],
        typer.Option(help="A manual clock moves only on POST /clock/advance."),
    ] = "wall",
    start: Annotated[
        str | None,
        typer.Option(
            help="The manual clock's first time, with an offset. A restart resumes where it was.",
            metavar="TIME",
        ),
    ] = None,
    role: Annotated[
        Literal["both", "api", "ticker"],
        typer.Option(help="A ticker serves only /healthz, /readyz and /metrics."),
    ] = "both",
) -> None:
    """Run the controller and its HTTP interface."""
    if start is not None and clock != "manual":
        raise InputError("--start", "needs --clock manual")
    start_s = _start_s(start)

    from app.api.server import running
    from app.service import logs
    from app.service.clock import ManualClock, WallClock, host_uptime
    from app.service.config import from_environment

    config = from_environment(data_dir)
    _raise_open_file_limit()
    logs.configure(config.log_level)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    source = ManualClock(start_s) if clock == "manual" else WallClock(uptime=host_uptime)
    with running(config, source, host, port, role) as server:
        # Otherwise each full garbage collection scans all imported code, and delays requests.
        gc.freeze()
        if server.first_key:
            print(f"Admin key, shown only now: {server.first_key}")
        print(f"Listening on {server.url}", flush=True)
        if server.first_key:
            address = config.public_url or _reachable_url(server.url)
            print(f"Set up your site at {address}/#key={server.first_key}", flush=True)
        try:
            server.wait()
        except KeyboardInterrupt:
            return
    raise typer.Exit(1)


def _reachable_url(url: str) -> str:
    """Replace 0.0.0.0 in the URL with this machine's address on its network."""
    if "//0.0.0.0:" not in url:
        return url
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, suppress(OSError):
        probe.connect(("192.0.2.1", 9))  # only picks a route; nothing is sent
        return url.replace("0.0.0.0", probe.getsockname()[0])
    return url.replace("0.0.0.0", "127.0.0.1")


def _raise_open_file_limit() -> None:
    """Allow more open files. Each station needs a socket, and the usual limit is 1,024."""
    with suppress(ImportError, OSError, ValueError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = MAX_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, MAX_OPEN_FILES)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def _start_s(text: str | None) -> float:
    if text is None:
        return slot_of(time.time()) * SLOT_S
    try:
        start = datetime.fromisoformat(text)
    except ValueError:
        start = None
    if start is None or start.tzinfo is None or not 1970 < start.year < 2200:
        raise InputError("--start", "must be a time with an offset, such as 2026-05-04T00:00:00Z")
    return start.timestamp()
