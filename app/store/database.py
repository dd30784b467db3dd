"""The connection to Postgres, its migrations, and the one row that describes the installation."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import psycopg
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import Connection, Engine, create_engine, event, exc, func, make_url, select, text
from sqlalchemy.dialects.postgresql import insert

from alembic import command
from app.model.errors import InputError
from app.store.tables import installation

UNAVAILABLE = (
    exc.OperationalError,
    exc.InterfaceError,
    exc.InternalError,
    exc.TimeoutError,
    psycopg.OperationalError,
)
"""Faults of the server or the link to it, which a later retry may not meet."""

FROZEN_AFTER_S = 20
"""Postgres ends a transaction that is silent this long, so a frozen process loses its locks."""

to_json = msgspec.json.Encoder(enc_hook=lambda number: number.item()).encode


def connect(url: str) -> Engine:
    """Commit reads too: a rollback makes psycopg forget its prepared statements."""
    try:
        address = make_url(url)
    except (exc.ArgumentError, ValueError):
        raise InputError("DRIFTCHARGE_DATABASE_URL", "not a postgresql:// URL") from None
    if not address.drivername.startswith("postgres"):
        raise InputError("DRIFTCHARGE_DATABASE_URL", "not a postgresql:// URL")
    engine = create_engine(
        address.set(drivername="postgresql+psycopg"),
        pool_size=8,
        max_overflow=16,
        pool_timeout=10,
        pool_pre_ping=True,
        pool_use_lifo=True,
        hide_parameters=True,
        json_serializer=to_json,
        connect_args={"connect_timeout": 3, "application_name": "driftcharge"},
    )

    @event.listens_for(engine, "connect")
    def _set_timeouts(connection: Any, _record: Any) -> None:
        connection.execute(
            f"SET idle_in_transaction_session_timeout = '{FROZEN_AFTER_S}s';"
            f"SET lock_timeout = '{FROZEN_AFTER_S + 10}s'; SET jit = off"
        )
        connection.commit()

    return engine


@contextmanager
def snapshot(engine: Engine) -> Iterator[Connection]:
    """A transaction in which every read sees the same moment."""
    with (
        engine.connect() as conn,
        conn.execution_options(isolation_level="REPEATABLE READ").begin(),
    ):
        yield conn


def allow_silence(conn: Connection, seconds: float) -> None:
    """Let this transaction compute for longer than FROZEN_AFTER_S between statements."""
    conn.execute(
        text("SELECT set_config('idle_in_transaction_session_timeout', :ms, true)"),
        {"ms": str(int(seconds * 1000))},
    )


def take_turns(conn: Connection, name: str) -> None:
    """Wait for every other transaction that gave this name."""
    conn.execute(select(func.pg_advisory_xact_lock(func.hashtextextended(name, 0))))


def migrate(engine: Engine) -> None:
    scripts = Path(__file__).with_name("migrations")
    if not scripts.is_dir():
        scripts = Path(__file__).parents[2] / "alembic"
    config = Config()
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    with engine.begin() as conn:
        conn.execute(text("SET LOCAL lock_timeout = 0"))
        take_turns(conn, "migrate")
        config.attributes["connection"] = conn
        try:
            command.upgrade(config, "head")
        except CommandError as error:
            raise InputError("database", f"written by a newer release? {error}") from None


def installation_token(engine: Engine) -> str:
    with engine.begin() as conn:
        first = insert(installation).values(id=1, token=secrets.token_hex(4))
        conn.execute(first.on_conflict_do_nothing())
        return str(conn.scalar(select(installation.c.token)))
