"""Real Postgres and Valkey, run from their wheels on Unix sockets private to the user."""

from app.store.embedded.folders import default_data_dir
from app.store.embedded.process import Server
from app.store.embedded.servers import postgres, postgres_program, shared_urls, valkey

__all__ = ["Server", "default_data_dir", "postgres", "postgres_program", "shared_urls", "valkey"]
