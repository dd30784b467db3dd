"""Real Postgres and Valkey, run from their wheels on Unix sockets private to the user."""

from app.store.embedded.folders import default_data_dir
from app.store.embedded.process import Server
from app.store.embedded.servers import (
    has_data,
    postgres,
    postgres_program,
    running_postgres_url,
    shared_urls,
    valkey,
)

__all__ = [
    "Server",
    "default_data_dir",
    "has_data",
    "postgres",
    "postgres_program",
    "running_postgres_url",
    "shared_urls",
    "valkey",
]
