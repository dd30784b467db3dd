import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psycopg
import pytest
import redis

from app.model.errors import InputError
from app.store import embedded
from app.store.embedded import process as process_module

OWNER = """
import pathlib, sys, time, psycopg, redis
from app.store import embedded
folder = pathlib.Path(sys.argv[1])
with embedded.postgres(folder) as database, embedded.valkey(folder) as cache:
    try:
        print(database.pid, cache.pid, flush=True)
        time.sleep(60)
    except KeyboardInterrupt:
        time.sleep(0.2)
        print(psycopg.connect(database.url).closed, redis.from_url(cache.url).ping())
"""


def query(server, sql):
    with psycopg.connect(server.url) as connection:
        return connection.execute(sql).fetchone()


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def ps(pid, field):
    command = ["ps", "-o", f"{field}=", "-p", str(pid)]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def has_ended(pid):
    return ps(pid, "stat")[:1] in ("", "Z")


@contextmanager
def owner_process(data_dir):
    with subprocess.Popen(
        [sys.executable, "-c", OWNER, data_dir],
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def data_dir(tmp_path_factory):
    """Holds one committed row, under a closed folder and a name that no socket could have."""
    folder = tmp_path_factory.mktemp("closed") / ("it's a, b é " + "x" * 120)
    with embedded.postgres(folder) as server, psycopg.connect(server.url) as connection:
        connection.execute("create table kept as select 'Zürich ⚡' as name")
    return folder


def assert_starts_with_its_data(data_dir):
    with embedded.postgres(data_dir) as database, embedded.valkey(data_dir) as cache:
        assert query(database, "select name from kept") == ("Zürich ⚡",)
        assert redis.from_url(cache.url).ping()


@pytest.mark.slow
def test_postgres_is_durable_utf8_utc_and_private(data_dir):
    expected = {
        "fsync": "on",
        "synchronous_commit": "on",
        "server_encoding": "UTF8",
        "timezone": "UTC",
        "listen_addresses": "",
        "unix_socket_permissions": "0700",
    }
    with embedded.postgres(data_dir) as server:
        assert {name: query(server, f"show {name}")[0] for name in expected} == expected
    assert data_dir.parent.stat().st_mode & 0o777 == 0o700
    assert has_ended(server.pid)


@pytest.mark.slow
def test_restart_keeps_the_url_even_after_a_crash(data_dir):
    with embedded.postgres(data_dir) as database, embedded.valkey(data_dir) as cache:
        urls = database.url, cache.url
        for server in (database, cache):
            server.stop()
            with pytest.raises(InputError, match="does not run this store"):
                embedded.shared_urls(data_dir)
            server.start()
        query(database, "insert into kept values ('late') returning name")
        for server in (database, cache):
            os.kill(server.pid, signal.SIGKILL)
            server.start()
        assert embedded.shared_urls(data_dir) == urls
        assert query(database, "delete from kept where name = 'late' returning 1") == (1,)


def test_a_frozen_server_is_stopped(tmp_path):
    with embedded.valkey(tmp_path) as server:
        os.kill(server.pid, signal.SIGSTOP)
    assert has_ended(server.pid)


@pytest.mark.slow
def test_a_second_process_reaches_the_stores_but_cannot_start_them(data_dir, monkeypatch):
    with owner_process(data_dir) as owner:
        owner.stdout.readline()
        for launch in (embedded.postgres, embedded.valkey):
            with pytest.raises(InputError, match="in use by another"), launch(data_dir):
                pass
        monkeypatch.chdir(data_dir.parent)
        database_url, redis_url = embedded.shared_urls(Path(data_dir.name))
        dump = subprocess.check_output([embedded.postgres_program("pg_dump"), database_url])
        assert "Zürich ⚡" in dump.decode()
        assert redis.from_url(redis_url).config_get("port") == {"port": "0"}


@pytest.mark.slow
def test_ctrl_c_leaves_the_stores_up_until_their_owner_is_done(data_dir):
    with owner_process(data_dir) as owner:
        pids = owner.stdout.readline().split()
        os.killpg(owner.pid, signal.SIGINT)
        assert owner.stdout.read() == "False True\n"
        assert owner.wait() == 0
    assert [has_ended(pid) for pid in pids] == [True, True]


@pytest.mark.slow
@pytest.mark.parametrize("guards_too", [False, True][: 1 + (sys.platform == "linux")])
def test_kill_9_leaves_no_orphan_and_blocks_nothing(data_dir, guards_too):
    with owner_process(data_dir) as owner:
        pids = owner.stdout.readline().split()
        if guards_too:
            for pid in pids:
                os.kill(int(ps(pid, "ppid")), signal.SIGKILL)
    assert_starts_with_its_data(data_dir)
    assert [has_ended(pid) for pid in pids] == [True, True]


def test_a_server_outlives_the_thread_that_started_it(tmp_path):
    with ExitStack() as stack:
        with ThreadPoolExecutor(1) as pool:
            server = pool.submit(stack.enter_context, embedded.valkey(tmp_path)).result()
        time.sleep(0.3)
        assert redis.from_url(server.url).ping()


@pytest.mark.slow
def test_an_interrupted_first_start_blocks_nothing(tmp_path):
    with owner_process(tmp_path):
        wait_until((tmp_path / "postgres/data.new/PG_VERSION").exists)
    with embedded.postgres(tmp_path) as server:
        assert query(server, "select 1") == (1,)


def test_a_stale_pid_file_blocks_nothing(data_dir):
    (data_dir / "postgres/data/postmaster.pid").write_text("cut short by a power failure")
    assert_starts_with_its_data(data_dir)


@pytest.mark.parametrize(
    ("version", "message"),
    [("15", "written by Postgres 15"), ("18", "did not start"), (None, "not a Postgres data")],
)
def test_a_foreign_folder_is_refused_and_left_alone(tmp_path, version, message):
    cluster = tmp_path / "postgres/data"
    cluster.mkdir(parents=True)
    (cluster / ("PG_VERSION" if version else "notes")).write_text(f"{version}\n")
    with pytest.raises(InputError, match=message), embedded.postgres(tmp_path):
        pass
    assert [file.read_text() for file in cluster.iterdir()] == [f"{version}\n"]


def test_a_file_is_no_data_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be used"), embedded.valkey(tmp_path / "file"):
        pass


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_root_without_capabilities_is_told_what_to_do(tmp_path, monkeypatch):
    for name in ("_CAP_DAC_READ_SEARCH", "_CAP_DAC_OVERRIDE"):
        monkeypatch.setattr(process_module, name, 0)
    with pytest.raises(InputError, match="nobody cannot reach"), embedded.postgres(tmp_path):
        pass
    assert tmp_path.stat().st_mode & 0o777 == 0o700


def test_default_data_dir_follows_xdg(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    assert embedded.default_data_dir() == tmp_path / "driftcharge"
    monkeypatch.setenv("XDG_DATA_HOME", "relative")
    assert embedded.default_data_dir().is_relative_to(Path.home())


def test_each_running_store_is_joined_on_its_own(stores, tmp_path):
    assert embedded.shared_urls(stores.folder, None, None) == (
        stores.postgres.url,
        stores.valkey.url,
    )
    assert embedded.shared_urls(tmp_path, None, None) == (None, None)
    with embedded.valkey(tmp_path) as valkey:
        outside = stores.postgres.url
        assert embedded.shared_urls(tmp_path, outside, None) == (outside, valkey.url)
        with pytest.raises(InputError, match=r"DRIFTCHARGE_DATABASE_URL: .* set its URL here too"):
            embedded.shared_urls(tmp_path, None, None)
