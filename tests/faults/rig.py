"""Real service processes on a clock that the test sets, and ways to catch them in the act."""

import multiprocessing
import os
import secrets
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import httpx
import psycopg
from sqlalchemy import text

from app.api.server import running
from app.service import logs
from app.service.clock import WallClock
from app.service.config import Config
from app.service.running import ticker
from app.store.postgres import eviction
from tests.conftest import ADMIN_KEY, START_S, Api

FROZEN_AFTER_S = 2.0

# Forking from a process that has the imports makes a start several times quicker.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["app.api.server", "fastapi.testclient", "pytest"])


def _serve(config, now, role, pipe):
    eviction.FROZEN_AFTER_S, ticker.IDLE_S = FROZEN_AFTER_S, 0.1
    logs.configure("error")
    with running(config, WallClock(lambda: now.value), role=role) as server:
        pipe.send(server.url)
        pipe.recv()  # ends with the test, however that ends


def _main(words):
    from app.cli.main import main

    for name in [name for name in os.environ if name.startswith("DRIFTCHARGE_")]:
        del os.environ[name]
    sys.argv[1:] = map(str, words)
    main()


def command(*words):
    process = _FORKS.Process(target=_main, args=[words])
    process.start()
    process.join()
    assert process.exitcode == 0


def until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def _signal(pid, number):
    with suppress(ProcessLookupError):  # one of Postgres's, which come and go
        os.kill(pid, number)


@contextmanager
def paused(*pids):
    try:
        for pid in pids:
            _signal(pid, signal.SIGSTOP)
        # The signal takes effect only once the process is next scheduled.
        states = "ps -o stat= -p " + ",".join(map(str, pids))
        until(lambda: all(s[0] in "TZ" for s in subprocess.getoutput(states).split()))
        yield
    finally:
        for pid in pids:
            _signal(pid, signal.SIGCONT)


class Process(Api):
    def __init__(self, cluster, role):
        self._args = cluster.config, cluster.now, role
        self.client = httpx.Client(timeout=30, trust_env=False, verify=False)
        self.start()

    def start(self):
        self._pipe, theirs = _FORKS.Pipe()
        self._process = _FORKS.Process(target=_serve, args=(*self._args, theirs), daemon=True)
        self._process.start()
        theirs.close()
        self.pid = self._process.pid
        self.client.base_url = self._pipe.recv()

    def kill(self):
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def send(self, path, body):
        return self.client.post(path, json=body, headers={"Authorization": f"Bearer {ADMIN_KEY}"})


class Cluster(ExitStack):
    """A new database on the shared servers, and the processes that serve it."""

    def __init__(self, stores):
        super().__init__()
        name = f"faults_{secrets.token_hex(4)}"
        with stores.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as conn:
            conn.execute(text(f"CREATE DATABASE {name}"))
        self.config = Config(
            data_dir=stores.folder,
            database_url=stores.postgres.url.replace("/postgres?", f"/{name}?"),
            redis_url=stores.valkey.url,
            admin_key=ADMIN_KEY,
            metrics_key=None,
        )
        self.now = _FORKS.RawValue("d", START_S)

    @property
    def minutes(self):
        return (self.now.value - START_S) / 60

    def start(self, role):
        process = Process(self, role)
        self.callback(process.client.close)
        self.callback(process.kill)
        return process

    def sql(self, query):
        with psycopg.connect(self.config.database_url) as conn:
            return conn.execute(query).fetchall()

    def next_slot(self):
        self.now.value += 300

    def await_ticks(self):
        until(lambda: not self.sql(f"SELECT id FROM sites WHERE due_s <= {self.now.value}"))

    @contextmanager
    def blocking(self, table):
        """Holds up whoever writes to `table`. Yields a function that waits until one is."""
        waiters = f"SELECT pid FROM pg_locks WHERE NOT granted AND relation = '{table}'::regclass"
        with psycopg.connect(self.config.database_url) as conn:
            conn.execute(f"LOCK {table} IN SHARE MODE")
            yield lambda: until(lambda: conn.execute(waiters).fetchone())[0]
