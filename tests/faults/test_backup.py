"""`driftcharge backup` and `restore`, on the embedded stores and on servers given by URL."""

import socket
import subprocess
from contextlib import contextmanager
from urllib.parse import quote

import httpx
import psycopg
import pytest
import redis
from psycopg import pq

from app.api.server import running
from app.model.errors import InputError
from app.service.clock import ManualClock
from app.service.config import Config
from app.service.running.backup import back_up, restore
from app.store import embedded
from app.store.embedded.process import make_empty, unprivileged_account
from tests.conftest import ADMIN_KEY, START_S, Api
from tests.faults.rig import command

PASSWORD = "s3cret p@ss/'word"


def settings(data_dir, database_url=None, redis_url=None):
    urls = {"database_url": database_url, "redis_url": redis_url}
    return Config(data_dir=data_dir, admin_key=ADMIN_KEY, **urls)


@contextmanager
def serving(config):
    with (
        running(config, ManualClock(START_S), role="api") as server,
        httpx.Client(base_url=server.url, timeout=30) as client,
    ):
        yield Api(server.service, client)


def seen(api):
    paths = ("/setpoints", "/setpoints/history", "/sessions", "/comparison", "/site", "/keys")
    return {path: api.get(path) for path in paths}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A backup made beside a running embedded service, and what that service then showed."""
    folder = tmp_path_factory.mktemp("saved")
    with serving(settings(folder / "data")) as api:
        api.prices((0, 600, 50))
        api.arrive("a'; \\q", charge_now=True)
        api.advance()
        command("backup", folder / "a.dump", "--data-dir", folder / "data")
        with pytest.raises(InputError, match="in use by another"):
            restore(settings(folder / "data"), folder / "a.dump", overwrite=True)
        return folder / "a.dump", seen(api)


@pytest.fixture(scope="module")
def outside(stores, tmp_path_factory):
    """Settings for an older Postgres than the bundled one, on TCP, as a user with a password."""
    folder = tmp_path_factory.mktemp("outside")
    programs = embedded.postgres_program("postgres").parents[2] / "pginstall" / "bin"
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address = f"127.0.0.1:{port}"

    def prepare(server):
        make_empty(folder / "data", server.account)
        (folder / "password").write_text(PASSWORD)
        options = ["-U", "postgres", "-A", "scram-sha-256", f"--pwfile={folder / 'password'}"]
        server.run([programs / "initdb", "-D", folder / "data", "-E", "UTF8", "-N", *options])

    url = f"postgresql://postgres:{quote(PASSWORD, safe='')}@{address}/postgres"
    server = embedded.Server(
        url,
        folder,
        [
            programs / "postgres",
            "-D",
            folder / "data",
            "-h",
            "127.0.0.1",
            "-p",
            str(port),
            "-k",
            "",
        ],
        lambda: pq.PGconn.ping(url.encode()) == pq.Ping.OK,
        prepare,
        unprivileged_account(programs / "postgres", folder),
    )
    server.start()
    try:
        with psycopg.connect(url, autocommit=True) as conn:
            assert conn.info.server_version < 170_000
            conn.execute(psycopg.sql.SQL("CREATE USER own PASSWORD {}").format(PASSWORD))
            conn.execute("CREATE DATABASE own OWNER own")
        own = f"postgresql://own:{quote(PASSWORD, safe='')}@{address}/own"
        yield settings(folder / "unused", own, stores.valkey.url)
    finally:
        server.stop()


def test_a_backup_with_a_passphrase_opens_only_with_it(saved, outside, tmp_path):
    file = tmp_path / "locked.dump"
    restore(outside, saved[0], overwrite=True)
    back_up(outside, file, PASSWORD)
    assert file.read_bytes().startswith(b"age-encryption.org/v1\n-> scrypt ")
    for passphrase, cause in ((None, "is encrypted"), ("another", "passphrase is wrong")):
        with pytest.raises(InputError, match=cause):
            restore(outside, file, overwrite=True, passphrase=passphrase)
    restore(outside, file, overwrite=True, passphrase=PASSWORD, connect=True)
    with serving(outside) as api:
        assert seen(api) == saved[1] and api.get("/outside-connections")["on"]


@pytest.mark.slow
def test_embedded_stores_are_restored_into_a_new_folder(saved, tmp_path):
    file, before = saved
    assert file.stat().st_mode & 0o777 == 0o600
    config = settings(tmp_path / "data")
    command("restore", file, "--data-dir", config.data_dir)
    with serving(config) as api:
        assert api.get("/outside-connections")["on"]
    with pytest.raises(InputError, match="--overwrite"):
        restore(config, file, overwrite=False)
    back_up(config, tmp_path / "stopped.dump")
    flags = "--data-dir", config.data_dir, "--overwrite", "--no-connect"
    command("restore", tmp_path / "stopped.dump", *flags)
    with serving(config) as api:
        assert seen(api) == before and not api.get("/outside-connections")["on"]
        api.arrive("b")
        assert api.advance() == api.at(10)


def test_outside_stores_go_back_to_the_backup_with_nothing_left_in_redis(
    saved, outside, tmp_path, monkeypatch
):
    commands, popen = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda c, **k: commands.append(c) or popen(c, **k))
    restore(outside, saved[0], overwrite=True)
    with serving(outside) as api:
        assert seen(api) == saved[1]
        back_up(outside, tmp_path / "b.dump")
        api.arrive("later")
        later_key = api.post("/keys", {"role": "viewer"}, status=201)["key"]
        token = api.sql("SELECT token FROM installation")[0][0]
        with pytest.raises(InputError, match="stop every process"):
            restore(outside, tmp_path / "b.dump", overwrite=True)
    restore(outside, tmp_path / "b.dump", overwrite=True)
    with redis.Redis.from_url(outside.redis_url) as valkey:
        assert valkey.keys(f"driftcharge:{token}:*") == []
    with serving(outside) as api:
        api.get("/setpoints", key=later_key, status=401)
        assert seen(api) == saved[1]
    assert commands and "s3cret" not in repr(commands)
    assert not outside.data_dir.exists()


@pytest.mark.parametrize("kept", [0, 0.3, 0.999])
def test_a_damaged_backup_changes_nothing(saved, outside, tmp_path, kept):
    def state():
        with psycopg.connect(outside.database_url) as conn:
            return conn.execute("SELECT * FROM installation, sites, usage").fetchall()

    restore(outside, saved[0], overwrite=True)
    before, whole = state(), saved[0].read_bytes()
    (tmp_path / "cut.dump").write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(InputError, match="nothing changed"):
        restore(outside, tmp_path / "cut.dump", overwrite=True)
    assert before and state() == before


def test_a_backup_that_fails_leaves_the_last_one(saved, outside, tmp_path):
    restore(outside, saved[0], overwrite=True)
    file = tmp_path / "nightly.dump"
    file.write_bytes(b"last night's")
    with psycopg.connect(outside.database_url, autocommit=True) as conn:
        conn.execute("REVOKE SELECT ON usage FROM own")
    with pytest.raises(InputError, match="permission denied"):
        back_up(outside, file)
    assert (list(tmp_path.iterdir()), file.read_bytes()) == ([file], b"last night's")


def test_mistakes_are_named(saved, outside, tmp_path):
    restore(outside, saved[0], overwrite=True)
    with pytest.raises(InputError, match="holds no Driftcharge data"):
        back_up(settings(tmp_path / "typo"), tmp_path / "a.dump")
    with pytest.raises(InputError, match="cannot be written"):
        back_up(outside, tmp_path / "typo" / "a.dump")
    with pytest.raises(InputError, match="not a regular file"):
        back_up(outside, tmp_path)
    with pytest.raises(InputError, match="no such file"):
        restore(settings(tmp_path / "new"), tmp_path / "typo.dump", overwrite=False)
    assert list(tmp_path.iterdir()) == []


def test_a_later_releases_backup_is_refused(saved, outside, monkeypatch):
    monkeypatch.setattr("app.store.postgres.database.revisions", lambda: {"0000"})
    with pytest.raises(InputError, match="newer release"):
        restore(outside, saved[0], overwrite=True)


def new_database(outside, name, *grants, query=""):
    """For the user `own`, who does not own it."""
    admin_url = outside.database_url.replace("own:", "postgres:").removesuffix("/own")
    with psycopg.connect(f"{admin_url}/postgres", autocommit=True) as conn:
        conn.execute(f"CREATE DATABASE {name}")
    with psycopg.connect(f"{admin_url}/{name}", autocommit=True) as conn:
        for grant in grants:
            conn.execute(grant)
    url = outside.database_url.removesuffix("own") + name + query
    return outside.model_copy(update={"database_url": url})


def test_tables_in_a_schema_of_their_own_are_restored_into_any_other(saved, outside, tmp_path):
    path = "?options=-csearch_path%3D"
    first = new_database(
        outside, "a", 'CREATE SCHEMA "E v" AUTHORIZATION own', query=path + '"E%5C%20v"'
    )
    restore(first, saved[0], overwrite=False)
    back_up(first, tmp_path / "own.dump")
    fresh = new_database(outside, "b", "GRANT CREATE ON DATABASE b TO own", query=path + "ev")
    for target in (fresh, settings(tmp_path / "embedded")):
        restore(target, tmp_path / "own.dump", overwrite=False)
        with serving(target) as api:
            assert seen(api) == saved[1]
            api.arrive("b")


def test_a_user_who_may_not_create_tables_is_told_so(outside):
    refusal = "permission denied for schema public; run GRANT"
    with pytest.raises(InputError, match=refusal), serving(new_database(outside, "c")):
        pass


@pytest.mark.parametrize(("version", "is_used"), [(99, True), (9, False)])
def test_the_newer_pg_dump_is_used(outside, saved, tmp_path, monkeypatch, version, is_used):
    program = tmp_path / "pg_dump"
    program.write_text(
        f'#!/bin/sh\n[ "$1" = --version ] && exec echo "pg_dump (PostgreSQL) {version}.1"\n'
        f'touch {tmp_path}/used; exec {embedded.postgres_program("pg_dump")} "$@"\n'
    )
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    restore(outside, saved[0], overwrite=True)
    back_up(outside, tmp_path / "b.dump")
    assert (tmp_path / "used").exists() == is_used
