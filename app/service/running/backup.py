"""Backup and restore. Postgres is the record, so Redis has no part in a backup."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from redis import RedisError
from sqlalchemy import Engine

from app.model.errors import InputError
from app.service.config import Config
from app.service.logs import log
from app.store import embedded, encryption
from app.store.postgres import database, dumps
from app.store.redis.live import LiveState


def back_up(config: Config, file: Path, passphrase: str | None = None) -> None:
    """Write a backup, whether or not a service is running."""
    url = config.database_url
    if not url:
        if not embedded.has_data(config.data_dir):
            raise InputError(str(config.data_dir), "holds no Driftcharge data; see --data-dir")
        url = embedded.running_postgres_url(config.data_dir)
    with _database(config, url) as engine:
        dumps.dump(engine, file, passphrase)


def restore(
    config: Config,
    file: Path,
    *,
    overwrite: bool,
    connect: bool = False,
    passphrase: str | None = None,
) -> None:
    """Load a backup. Unless `connect`, the service then calls no other server."""
    with encryption.in_clear(file, passphrase) as plain:
        _restore(config, plain, overwrite=overwrite, connect=connect)


def _restore(config: Config, file: Path, *, overwrite: bool, connect: bool) -> None:
    dumps.check(file)
    # The embedded Postgres is started here, which is refused while a service has the folder.
    with _database(config, config.database_url) as engine, ExitStack() as stack:
        with database.reachable(), engine.begin() as conn:
            token = dumps.token(conn)
        # The embedded Valkey keeps nothing from one start to the next.
        old = None
        if token and config.redis_url:
            old = stack.enter_context(closing(LiveState(config.redis_url, token)))
        dumps.load(engine, file, overwrite=overwrite, connect=connect)
        try:
            if old:
                old.erase()
        except RedisError as error:
            log.warning("old keys stay in Redis, unused", token=token, error=str(error))


@contextmanager
def _database(config: Config, url: str | None) -> Iterator[Engine]:
    with ExitStack() as stack:
        url = url or stack.enter_context(embedded.postgres(config.data_dir)).url
        engine = database.connect(url, name="driftcharge backup")
        stack.callback(engine.dispose)
        yield engine
