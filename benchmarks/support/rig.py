"""Embedded stores, server processes on loopback, and one clock for them all that can skip ahead.

Run as a script, it is `driftcharge serve --role ROLE` on that clock.
"""

import gc
import http.client
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import text

from app.api.server import running
from app.model.slots import SLOT_S, slot_of
from app.service import logs
from app.service.clock import WallClock
from app.service.config import Config
from app.service.context import Service
from app.service.running.startup import open_service
from app.service.running.ticker import IDLE_S
from app.store import embedded

KEY = "admin-key-for-benchmarks"
PATIENCE_S = 280


class SharedClock:
    """The wall clock plus an offset, which every process maps from one file."""

    def __init__(self, folder: Path) -> None:
        path = folder / "clock"
        self._offset_s = np.memmap(path, float, "r+" if path.exists() else "w+", shape=1).data

    def __call__(self) -> float:
        return time.time() + float(self._offset_s[0])

    def set(self, now_s: float) -> None:
        self._offset_s[0] = now_s - time.time()

    @property
    def next_slot_s(self) -> float:
        return (slot_of(self()) + 1) * SLOT_S


@dataclass(frozen=True)
class Server:
    pid: int
    port: int

    @property
    def peak_mb(self) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024

    @contextmanager
    def client(self) -> Iterator["Client"]:
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as link:
            yield Client(link)


@dataclass(frozen=True)
class Client:
    link: http.client.HTTPConnection

    def call_ms(self, path: str, body: object = None) -> float:
        method, content = ("GET", None) if body is None else ("POST", json.dumps(body).encode())
        began = time.perf_counter()
        self.link.request(method, path, content, {"Authorization": f"Bearer {KEY}"})
        answer = self.link.getresponse()
        found = answer.read()
        if answer.status >= 300:
            sys.exit(f"{method} {path}: {answer.status} {found!r}")
        return 1000 * (time.perf_counter() - began)


@dataclass(frozen=True)
class Rig:
    config: Config
    clock: SharedClock
    service: Service

    def sql(self, statement: str, **values: object) -> Any:
        """Run it outside a transaction. Returns its first value, if it has any."""
        with self.service.db.connect().execution_options(isolation_level="AUTOCOMMIT") as conn:
            result = conn.execute(text(statement), values)
            return result.scalar() if result.returns_rows else None

    @contextmanager
    def serve(self, role: str, script: str = __file__) -> Iterator[Server]:
        settings = self.config.model_dump(exclude_none=True, exclude={"trusted_proxies"}).items()
        env = os.environ | {f"DRIFTCHARGE_{name.upper()}": str(value) for name, value in settings}
        line = [sys.executable, script, role]
        with subprocess.Popen(line, env=env, stdout=subprocess.PIPE, text=True) as child:
            try:
                assert child.stdout
                yield Server(child.pid, int(child.stdout.readline()))
            finally:
                child.kill()

    def skip_to_boundary(self) -> float:
        """Returns at the next slot's start, which the tickers have had time to see coming."""
        boundary_s = self.clock.next_slot_s
        self.clock.set(boundary_s - 1.2 * IDLE_S)
        time.sleep(boundary_s - self.clock())
        return boundary_s

    def ticks_s(self) -> float:
        """From the next boundary until Redis has every site's setpoints."""
        before = self.service.live.serials()
        boundary_s = self.skip_to_boundary()
        while any(n <= before[site] for site, n in self.service.live.serials().items()):
            self._pause(boundary_s)
        return self.clock() - boundary_s

    def shadows_s(self) -> float:
        """From the last boundary until every shadow has followed it."""
        boundary_s = self.clock.next_slot_s - SLOT_S
        while self.sql("SELECT EXISTS (SELECT FROM journal)"):
            self._pause(boundary_s)
        if error := self.sql("SELECT max(error) FROM shadows"):
            sys.exit(f"a shadow failed: {error}")
        return self.clock() - boundary_s

    def _pause(self, since_s: float) -> None:
        """Looks often enough to be right within 2%, and no more, since looking takes CPU too."""
        if (waited_s := self.clock() - since_s) > PATIENCE_S:
            sys.exit(f"not done after {PATIENCE_S} s")
        time.sleep(max(0.002, waited_s / 50))


@contextmanager
def joined(config: Config) -> Iterator[Rig]:
    clock = SharedClock(config.data_dir)
    with open_service(config, WallClock(clock)) as service:
        yield Rig(config, clock, service)


@contextmanager
def fresh(now_s: float) -> Iterator[Rig]:
    logs.configure("warning")
    with (
        tempfile.TemporaryDirectory() as folder,
        embedded.postgres(Path(folder)) as postgres,
        embedded.valkey(Path(folder)) as valkey,
    ):
        SharedClock(Path(folder)).set(now_s)
        urls: dict[str, Any] = {"database_url": postgres.url, "redis_url": valkey.url}
        config = Config(data_dir=Path(folder), admin_key=KEY, log_level="warning", **urls)
        with joined(config) as rig:
            yield rig


def _serve(role: Any) -> None:
    config = Config()
    logs.configure(config.log_level)
    with running(config, WallClock(SharedClock(config.data_dir)), role=role) as server:
        gc.freeze()
        print(server.url.rpartition(":")[2], flush=True)
        signal.pause()


if __name__ == "__main__":
    _serve(sys.argv[1])
