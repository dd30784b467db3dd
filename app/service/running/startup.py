"""From settings to a service that is ready for use."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from redis import RedisError

from app.model.errors import InputError
from app.model.site.settings import Site
from app.model.slots import SLOT_S, iso, slot_of
from app.service.actions.site import sites
from app.service.clock import Clock, ManualClock
from app.service.config import Config
from app.service.context import Service
from app.service.live.publish import reconcile
from app.service.logs import log
from app.store import embedded
from app.store.postgres import database, eviction
from app.store.postgres.queries import clock as stored_clock
from app.store.postgres.queries.history import ledger
from app.store.postgres.queries.site.sites import heads
from app.store.redis.live import LiveState

COMMAND = "driftcharge command"


@contextmanager
def open_service(
    config: Config, clock: Clock, *, share: bool = False, is_command: bool = False
) -> Iterator[Service]:
    """Connect and migrate, starting the embedded stores for any URL that is not set.

    With `share`, use the embedded stores of another process on the data folder if there is one.
    """
    with ExitStack() as stack:
        database_url, redis_url = config.database_url, config.redis_url
        if share:
            database_url, redis_url = embedded.shared_urls(config.data_dir, database_url, redis_url)
        servers = []
        if not database_url:
            if is_command and redis_url and not embedded.has_data(config.data_dir):
                cause = f"is not set, though Redis's is, and {config.data_dir} holds no data"
                raise InputError("DRIFTCHARGE_DATABASE_URL", cause)
            servers.append(stack.enter_context(embedded.postgres(config.data_dir)))
            database_url = servers[-1].url
        if not redis_url:
            _refuse_a_second_redis(database_url)
            servers.append(stack.enter_context(embedded.valkey(config.data_dir)))
            redis_url = servers[-1].url
        engine = database.connect(database_url, COMMAND if is_command else eviction.APPLICATION)
        stack.callback(engine.dispose)
        with database.reachable():
            database.migrate(engine)
            live = LiveState(redis_url, database.installation_token(engine))
        stack.callback(live.close)
        yield Service(
            engine,
            live,
            clock,
            servers=tuple(servers),
            data_dir=None if config.database_url else config.data_dir,
            mail_server=config.mail_server,
        )


def _refuse_a_second_redis(database_url: str) -> None:
    """Refuse to start an embedded Redis for a database that a running service uses.

    That service's own Redis would never learn of the changes made here.
    """
    engine = database.connect(database_url, COMMAND)
    try:
        with database.reachable(), engine.begin() as conn:
            is_served = database.is_served(conn)
    finally:
        engine.dispose()
    if is_served:
        cause = "is not set, but a running service uses this database; give that service's Redis"
        raise InputError("DRIFTCHARGE_REDIS_URL", f"{cause}, or its --data-dir")


def prepare(service: Service) -> None:
    """Set the clock, make the default site, and fill Redis."""
    if isinstance(service.clock, ManualClock):
        with service.db.begin() as conn:
            now_s = stored_clock.start(conn, service.clock.start_s)
            if (latest := max((head.slot for head in heads(conn)), default=0)) > slot_of(now_s):
                raise InputError(
                    "--clock manual",
                    f"the clock is at {iso(now_s)}, but this data has decisions up to "
                    f"{iso(latest * SLOT_S)}; use another --data-dir",
                )
        log.info("manual clock", now=iso(now_s))
    sites.create(service, sites.DEFAULT, Site())
    with service.db.begin() as conn:
        ledger.unsettle_those_pruned_ahead(conn)
    with suppress(RedisError):
        reconcile(service)
