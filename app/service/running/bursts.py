"""Finds the sites that are in a burst of decisions, as when many cars arrive together.

Their shadows wait for it to end, so that the live decisions have the processor to themselves.
"""

from collections.abc import Callable

from app.service.context import Service
from app.store.postgres.queries.site import sites

WATCH_S = 0.2
"""A site that decides within this long is taken to be in a burst."""
MAX_ROUNDS = 25
"""A site's shadows are passed over in at most this many rounds of upkeep in a row: about 30 s."""


class Bursts:
    def __init__(self, service: Service, sleep: Callable[[float], object]) -> None:
        self._service, self._sleep = service, sleep
        self._rounds: dict[str, int] = {}

    def busy_sites(self) -> set[str]:
        """Watch for `WATCH_S`, and return the sites whose shadows should wait for this round."""
        before = self._serials()
        self._sleep(WATCH_S)
        self._rounds = {
            site_id: self._rounds.get(site_id, 0) + 1
            for site_id, serial in self._serials().items()
            if serial != before.get(site_id, serial)
        }
        return {site_id for site_id, rounds in self._rounds.items() if rounds <= MAX_ROUNDS}

    def _serials(self) -> dict[str, int]:
        with self._service.db.begin() as conn:
            return sites.serials(conn)
