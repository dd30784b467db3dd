"""Whether the stores answer."""

from contextlib import suppress

from redis import RedisError

from app.service.context import Service
from app.store.postgres import database


def check_stores(service: Service) -> dict[str, bool]:
    up = {"postgres": False, "redis": False}
    with suppress(*database.UNAVAILABLE), service.db.connect():
        up["postgres"] = True
    with suppress(RedisError):
        service.live.probe()
        up["redis"] = True
    return up
