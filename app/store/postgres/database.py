"""The connection to Postgres, its migrations, and the one row that describes the installation."""

import os
import secrets
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import certifi
import msgspec
import psycopg
from alembic.config import Config
from alembic.script import ScriptDirectory
from alembic.util import CommandError
from sqlalchemy import (
    URL,
    Connection,
    Engine,
    create_engine,
    event,
    exc,
    func,
    make_url,
    select,
    text,
)
from sqlalchemy.dialects.postgresql import insert

from alembic import command
from app.model.errors import InputError
from app.store.postgres import eviction
from app.store.postgres.connection import Connector
from app.store.postgres.tables import installation

UNAVAILABLE = (
    exc.OperationalError,
    exc.InterfaceError,
    exc.InternalError,
    exc.TimeoutError,
    psycopg.OperationalError,
    psycopg.InternalError,
)
"""Faults of the server or the connection to it, which a later retry may not meet."""

_POOL_SIZE, _POOL_OVERFLOW = 8, 16
_POOL_TIMEOUT_S = 10
_CONNECT_TIMEOUT_S = 3
# Both are longer than the time to eviction, which should come first.
_IDLE_TIMEOUT_FACTOR = 1.25
_LOCK_TIMEOUT_MARGIN_S = 10
# These end a connection whose own route has died, while new ones still get through.
_TCP = {"keepalives_idle": 5, "keepalives_interval": 2, "tcp_user_timeout": 15_000}

_GRANT_ADVICE = (
    "run GRANT USAGE, CREATE ON SCHEMA for this user, or name a schema that it owns with "
    "?options=-csearch_path=NAME"
)
_SET_APPLICATION_NAME = (
    "SELECT set_config('application_name', concat_ws(' ', %s::text, current_schema()), false)"
)
_COUNT_SERVICES = text("""
    SELECT count(*) FROM pg_stat_activity
    WHERE datname = current_database() AND starts_with(application_name, :application)
        AND application_name NOT IN (
            SELECT :application || ' ' || nspname FROM pg_namespace
            WHERE nspname <> current_schema()
        )
""")

to_json = msgspec.json.Encoder(enc_hook=lambda number: number.item()).encode


def connect(url: str, name: str = eviction.APPLICATION) -> Engine:
    """Return an engine. Commit reads too: a rollback makes psycopg forget prepared statements."""
    try:
        address = make_url(url)
    except (exc.ArgumentError, ValueError):
        raise InputError("DRIFTCHARGE_DATABASE_URL", "not a postgresql:// URL") from None
    if not address.drivername.startswith("postgres"):
        raise InputError("DRIFTCHARGE_DATABASE_URL", "not a postgresql:// URL")
    engine = create_engine(
        _with_root_certificates(address).set(drivername="postgresql+psycopg"),
        pool_size=_POOL_SIZE,
        max_overflow=_POOL_OVERFLOW,
        pool_timeout=_POOL_TIMEOUT_S,
        pool_pre_ping=True,
        pool_use_lifo=True,
        hide_parameters=True,
        json_serializer=to_json,
        connect_args={
            "connect_timeout": _CONNECT_TIMEOUT_S,
            "application_name": name,
        },
    )
    connector = Connector()
    event.listen(engine, "do_connect", lambda _d, _r, _a, params: connector.open(_TCP | params))
    event.listen(engine, "engine_disposed", lambda _: connector.breaker.stop())

    @event.listens_for(engine, "connect")
    def _set_timeouts(connection: Any, _record: Any) -> None:
        # The idle timeout is for when no other process is there to evict this one.
        idle_ms = int(1000 * eviction.FROZEN_AFTER_S * _IDLE_TIMEOUT_FACTOR)
        lock_ms = int(1000 * (eviction.FROZEN_AFTER_S + _LOCK_TIMEOUT_MARGIN_S))
        connection.execute(
            f"SET idle_in_transaction_session_timeout = {idle_ms};"
            f"SET lock_timeout = {lock_ms}; SET jit = off;"
            # So that a host which lost power does not seem to be serving for hours.
            "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5;"
            "SET tcp_keepalives_count = 3"
        )
        # With its schema, since several installations may share a database.
        connection.execute(_SET_APPLICATION_NAME, [name])
        connection.commit()

    return engine


def _with_root_certificates(address: URL) -> URL:
    """Add the system's root certificates to a URL that needs them.

    libpq looks for them only in ~/.postgresql, and its bundled copy knows no system store.
    """
    given = address.query.get("sslrootcert") or os.environ.get("PGSSLROOTCERT")
    mode = address.query.get("sslmode") or os.environ.get("PGSSLMODE")
    has_own = Path("~/.postgresql/root.crt").expanduser().exists()
    if given == "system" or (mode == "verify-full" and not (given or has_own)):
        system = ssl.get_default_verify_paths().cafile or certifi.where()
        return address.update_query_dict({"sslmode": "verify-full", "sslrootcert": system})
    return address


def is_served(conn: Connection) -> bool:
    """Return whether a running service uses these tables."""
    return bool(conn.scalar(_COUNT_SERVICES, {"application": eviction.APPLICATION}))


def schema(conn: Connection) -> str:
    """Return the quoted name of our schema. Create it if the search path names none that exists."""
    if conn.scalar(text("SELECT current_schema()")) is None:
        path = conn.execute(text("SHOW search_path")).scalar_one().split(",")
        named = [name.strip() for name in path if name.strip() not in ('"$user"', '""', "")]
        quote = text("SELECT quote_ident((parse_ident(:name))[1])")
        first = conn.scalar(quote, {"name": named[0] if named else "public"})
        conn.exec_driver_sql(f"CREATE SCHEMA IF NOT EXISTS {first}".replace("%", "%%"))
    if (name := conn.scalar(text("SELECT quote_ident(current_schema())"))) is None:
        raise InputError(
            "DRIFTCHARGE_DATABASE_URL", f"this user may use no schema; {_GRANT_ADVICE}"
        )
    return str(name)


@contextmanager
def reachable() -> Iterator[None]:
    """Turn a failure to connect into an `InputError`: on first contact, the URL is likely wrong."""
    try:
        yield
    except UNAVAILABLE as error:
        cause = str(getattr(error, "orig", error)).partition("\n")[0]
        raise InputError("DRIFTCHARGE_DATABASE_URL", cause) from None
    except exc.ProgrammingError as error:
        if not isinstance(error.orig, psycopg.errors.InsufficientPrivilege):
            raise
        cause = str(error.orig).partition("\n")[0]
        raise InputError("DRIFTCHARGE_DATABASE_URL", f"{cause}; {_GRANT_ADVICE}") from None


@contextmanager
def snapshot(engine: Engine) -> Iterator[Connection]:
    """Open a transaction in which every read sees the same moment."""
    with (
        engine.connect() as conn,
        conn.execution_options(isolation_level="REPEATABLE READ").begin(),
    ):
        yield conn


def lock_name(conn: Connection, name: str) -> None:
    """Take an advisory lock on this name, until the transaction ends."""
    conn.execute(select(func.pg_advisory_xact_lock(func.hashtextextended(name, 0))))


def _migrations() -> Config:
    scripts = Path(__file__).parents[1] / "migrations"
    if not scripts.is_dir():
        scripts = Path(__file__).parents[3] / "alembic"
    config = Config()
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    return config


def revisions() -> set[str]:
    """Return the versions of the schema that this release can open."""
    return {step.revision for step in ScriptDirectory.from_config(_migrations()).walk_revisions()}


def migrate(engine: Engine) -> None:
    config = _migrations()
    with engine.begin() as conn:
        conn.execute(text("SET LOCAL lock_timeout = 0"))
        lock_name(conn, "migrate")
        schema(conn)
        config.attributes["connection"] = conn
        try:
            command.upgrade(config, "head")
        except CommandError as error:
            raise InputError("database", f"written by a newer release? {error}") from None


def new_token() -> str:
    return secrets.token_hex(4)


def installation_token(engine: Engine) -> str:
    """Return the token that prefixes this database's Redis keys. Create it on first use."""
    with engine.begin() as conn:
        first = insert(installation).values(id=1, token=new_token())
        conn.execute(first.on_conflict_do_nothing())
        return str(conn.scalar(select(installation.c.token)))
