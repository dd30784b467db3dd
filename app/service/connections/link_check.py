"""Authenticates drivers' web links, and limits how often each may be used."""

from functools import partial
from typing import Any

from app.service.actions.drivers import driver_links
from app.service.connections.failures import Failures, RateLimit
from app.service.context import Service
from app.service.errors import NotFoundError, TooManyError

MAX_READS, MAX_CHANGES = 60, 10
"""How often one link may be used in a minute."""


class LinkCheck:
    def __init__(self, service: Service, redis: Any, failures: Failures) -> None:
        self._service, self._failures = service, failures
        self._uses = RateLimit(service, redis, "links")

    async def link_of(self, token: str, address: str, *, changes: bool) -> driver_links.Link:
        """Return the link that has this token. `changes` says whether the request writes."""
        try:
            link = await self._failures.look_up(
                address, partial(driver_links.find, self._service, token)
            )
        except NotFoundError:
            if wait_s := await self._failures.count(address):
                raise TooManyError("This address has tried too many wrong links.", wait_s) from None
            raise
        limit = MAX_CHANGES if changes else MAX_READS
        if wait_s := await self._uses.count(f"{token} {changes}", limit):
            raise TooManyError(f"Too many requests. Try again in {wait_s} seconds.", wait_s)
        return link
