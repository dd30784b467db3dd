"""Joining the embedded stores of a service that is running, which may have one or both."""

from pathlib import Path

from app.model.errors import InputError
from app.store.embedded import servers
from app.store.embedded.folders import is_ours, server_folder, socket_dir


def shared_urls(
    data_dir: Path, database_url: str | None, redis_url: str | None
) -> tuple[str | None, str | None]:
    """The URLs given, and for each that is not, that of the store running on `data_dir`."""
    postgres, valkey = server_folder(data_dir, "postgres"), server_folder(data_dir, "valkey")
    has_postgres, has_valkey = _is_running(postgres), _is_running(valkey)
    if has_postgres:
        database_url = database_url or servers._postgres_url(postgres)
    if has_valkey:
        redis_url = redis_url or f"unix://{servers._valkey_socket(valkey)}"
    # Starting the other store here would leave, say, a revoked key in the service's own.
    if (has_postgres or has_valkey) and not (database_url and redis_url):
        raise InputError(
            "DRIFTCHARGE_REDIS_URL" if database_url else "DRIFTCHARGE_DATABASE_URL",
            f"the service on {data_dir} does not run this store itself; set its URL here too",
        )
    return database_url, redis_url


def _is_running(folder: Path) -> bool:
    # Anyone can make a folder in /tmp, so only a socket under our own is believed.
    sockets = socket_dir(folder)
    return is_ours(sockets.parent) and any(map(servers._accepts, sockets.glob("*")))
