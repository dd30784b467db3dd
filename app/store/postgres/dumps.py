"""Our tables to and from a file in pg_dump's custom format."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from psycopg.conninfo import make_conninfo
from sqlalchemy import Connection, Engine, inspect, select, text

from app.model.errors import InputError
from app.store import embedded, encryption
from app.store.postgres import database
from app.store.postgres.tables import FORMER_TABLES, installation, metadata

_URL = "DRIFTCHARGE_DATABASE_URL"
_TABLES = (*metadata.tables, *FORMER_TABLES, "alembic_version")
_ADD_CONNECTIONS_OFF = (
    "ALTER TABLE installation"
    " ADD COLUMN IF NOT EXISTS connections_off boolean NOT NULL DEFAULT false"
)
"""An older backup lacks this column, and is migrated only when a service starts."""


def dump(engine: Engine, file: Path, passphrase: str | None = None) -> None:
    """Write a backup. `file` is replaced only by a whole dump that has reached the disk."""
    with database.reachable(), engine.begin() as conn:
        if token(conn) is None:
            raise InputError(_URL, "this database holds no Driftcharge data")
        # A later release may have tables that this one would leave out.
        _check_revision(_URL, conn.scalar(text("SELECT version_num FROM alembic_version")))
        program = _program("pg_dump", conn)
    address, env = _address(engine)
    command = [program, *address, "--format=custom", *(f"--table={name}" for name in _TABLES)]
    try:
        with _replacing(file) as draft:
            # What is to be encrypted passes through memory, and never lies on the disk in clear.
            target = [] if passphrase else [f"--file={draft}"]
            with _running([*command, *target], str(file), env=env, stdout=subprocess.PIPE) as run:
                data = run.communicate()[0]
            if passphrase:
                Path(draft).write_bytes(encryption.encrypt(data, passphrase))
    except OSError as error:
        raise InputError(str(file), f"cannot be written: {error.strerror}") from None


def check(file: Path) -> bytes:
    """Refuse a file that is not a backup that this release can open. Return its schema's name."""
    if not file.is_file():
        raise InputError(str(file), "there is no such file")
    command = [*_restore_command(file), "--data-only", "--table=alembic_version"]
    with _running(command, str(file), stdout=subprocess.PIPE) as process:
        found = re.search(
            rb"\nCOPY (.+)\.alembic_version .*FROM stdin;\n(\w+)\n", process.communicate()[0]
        )
    if not found:
        raise InputError(str(file), "is not a Driftcharge backup")
    _check_revision(str(file), found[2].decode())
    return found[1]


def load(engine: Engine, file: Path, *, overwrite: bool, connect: bool) -> None:
    """Replace our tables in one transaction. A new token makes Redis's old data unused."""
    with database.reachable(), engine.begin() as conn:
        if database.is_served(conn):
            raise InputError(_URL, "a service is using this database; stop every process first")
        if not overwrite and set(inspect(conn).get_table_names()) & set(_TABLES):
            raise InputError("--overwrite", "is needed, since the database already holds data")
        psql, schema = _program("psql", conn), database.schema(conn)
    address, env = _address(engine)
    command = [psql, *address, "--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "env": env}
    # A broken pipe means that psql has failed, which it reports itself.
    with _running(command, str(file), **pipes) as process, suppress(BrokenPipeError):
        assert process.stdin
        with process.stdin as script:
            script.write(f"BEGIN; DROP TABLE IF EXISTS {', '.join(_TABLES)};\n".encode())
            _copy_statements(file, script, schema.encode())
            # Written only now, so that a script that is cut short commits nothing.
            script.write(
                f"RESET search_path; UPDATE installation SET token = '{database.new_token()}';"
                f"{_ADD_CONNECTIONS_OFF}; UPDATE installation SET connections_off = {not connect};"
                "COMMIT;\n".encode()
            )


def token(conn: Connection) -> str | None:
    """Return the installation's token, or None for a database that no service has used."""
    return conn.scalar(select(installation.c.token)) if inspect(conn).has_table("sites") else None


def _copy_statements(file: Path, script: IO[bytes], schema: bytes) -> None:
    """Write the backup's SQL to `script`, with its tables moved to `schema`."""
    qualifier = re.compile(rb"(?<=[ '])" + re.escape(check(file)) + rb"(?=\.)")
    with _running(_restore_command(file), str(file), stdout=subprocess.PIPE) as process:
        assert process.stdout
        is_data = False
        for line in process.stdout:
            if is_data:
                script.write(line)
                is_data = line != b"\\.\n"
            elif line != b"SET transaction_timeout = 0;\n":  # unknown before Postgres 17
                script.write(qualifier.sub(lambda _: schema, line))
                is_data = line.startswith(b"COPY ")


def _check_revision(where: str, revision: str | None) -> None:
    if revision not in database.revisions():
        raise InputError(where, "was written by a newer release of Driftcharge; use that one")


def _restore_command(file: Path) -> list[str]:
    options = ["--no-owner", "--no-privileges", "--no-tablespaces", "--file=-"]
    return [_program("pg_restore"), str(file.absolute()), *options]


def _program(name: str, conn: Connection | None = None) -> str:
    """Return the newer of the bundled program and that on PATH.

    Neither reads what a newer one wrote. The bundled programs are built without TLS, and the Docker
    image leaves them out.
    """
    connection: Any = conn and conn.connection.driver_connection
    needs_tls = bool(connection and connection.pgconn.ssl_in_use)
    programs = []
    if not needs_tls:
        with suppress(InputError):
            programs.append(str(embedded.postgres_program(name)))
    if found := shutil.which(name):
        programs.append(found)
    if programs:
        return max(programs, key=_major_version)
    why = "the bundled one has no TLS" if needs_tls else "none is bundled here"
    raise InputError(name, f"is not on PATH, and {why}; install Postgres's client programs")


def _major_version(program: str) -> int:
    output = subprocess.run([program, "--version"], capture_output=True, text=True).stdout
    found = re.search(r"\) (\d+)", output)
    return int(found[1]) if found else 0


def _address(engine: Engine) -> tuple[list[str], dict[str, str]]:
    """Return the arguments and environment that reach the database.

    Anyone can read a command line, so the password goes in the environment.
    """
    parts = engine.dialect.create_connect_args(engine.url)[1]
    public = {k: v for k, v in parts.items() if k not in ("context", "password", "sslpassword")}
    secret = {"PGPASSWORD": str(parts["password"])} if parts.get("password") else {}
    env = {"PGCONNECT_TIMEOUT": "10", **os.environ, **secret}
    return ["--no-password", f"--dbname={make_conninfo(**public)}"], env


@contextmanager
def _running(command: list[str], where: str, **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Run a client program, and turn its failure into an `InputError`."""
    with tempfile.TemporaryFile() as errors:
        with subprocess.Popen(command, stderr=errors, **options) as process:
            try:
                yield process
                process.wait()
            finally:
                process.kill()
        if process.returncode:
            errors.seek(0)
            lines = errors.read().decode(errors="replace").splitlines()
            cause = next((line for line in lines if "error:" in line.lower()), "it was stopped")
            raise InputError(where, f"{Path(command[0]).name} failed, and nothing changed: {cause}")


@contextmanager
def _replacing(file: Path) -> Iterator[str]:
    """Yield a temporary path, which replaces `file` atomically if the block succeeds."""
    file = file.resolve()
    if file.exists() and not file.is_file():
        raise InputError(str(file), "is not a regular file")
    handle, name = tempfile.mkstemp(".partial", f".{file.name}.", file.parent)
    try:
        yield name
        os.fsync(handle)
        Path(name).replace(file)
    finally:
        os.close(handle)
        Path(name).unlink(missing_ok=True)
    folder = os.open(file.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
