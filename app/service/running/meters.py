"""Reads each meter every few seconds, in one process only, and watches for those that go stale."""

import secrets
import threading
import time
from contextlib import suppress
from functools import partial
from typing import Any

from redis import RedisError

from app.feeds import meters as reader
from app.feeds.web import FetchError
from app.model.errors import InputError
from app.model.meters import Meter
from app.model.site import Site
from app.service import regulator
from app.service.actions import readings, sites
from app.service.clock import WallClock
from app.service.context import Service
from app.service.running.loops import Loops, contained
from app.service.write_path import lock_site
from app.store.postgres.queries import meters

IDLE_S = 1.0
STALE_CHECK_S = 0.5


class Watch:
    """One meter's reader. It needs Postgres only while Redis has no plan for the site."""

    def __init__(self, service: Service, row: meters.Connected) -> None:
        self._service, self._row = service, row
        self._meter = Meter.model_validate_json(row.settings)
        self.stop = threading.Event()
        self._shown: dict[str, Any] = {}
        self._saved: dict[str, Any] = {}

    def run(self) -> None:
        while not self.stop.is_set():
            next_s = time.monotonic() + self._meter.every_s
            with contained(self._service, "meters"):
                self.read_once()
            self.stop.wait(next_s - time.monotonic())

    def read_once(self) -> None:
        """Every failure shows on the meter, whatever its kind."""
        try:
            self._post(reader.read(self._meter, self._row.password))
        except (FetchError, InputError) as error:
            self._shown = self._shown | {"error": str(error)}
        except Exception as error:
            cause = f"its reading could not be used ({type(error).__name__}); see the service's log"
            self._shown = self._shown | {"error": cause}
            raise

    def save(self) -> None:
        """Store what `GET /meters` shows. Another thread calls it, so that no read waits."""
        if (shown := self._shown) != self._saved:
            with self._service.db.begin() as conn:
                meters.save(conn, self._row.site_id, self._row.id, **shown)
            self._saved = shown

    def _post(self, load: reader.Load) -> None:
        service, site_id = self._service, self._row.site_id
        site, now_s = self._site_and_time()
        posted = readings.Posted(**reader.as_reading(load, self._meter, site))
        if not readings.regulate(service, site_id, [posted], wait_s=0):
            with lock_site(service, site_id) as locked:
                # A reading that was under way must not bring back a meter that has been removed.
                if self._row.id in (row.id for row in meters.of_site(locked.conn, site_id)):
                    readings.apply(locked, [posted], None)
        self._shown = {"error": None, "read_s": now_s, "load_kw": posted.load_kw}

    def _site_and_time(self) -> tuple[Site, float]:
        with suppress(RedisError):
            if found := regulator.current(self._service, self._row.site_id):
                return found.live.site, found.now_s
        return sites.settings(self._service, self._row.site_id), self._service.now_s()


class Meters(Loops):
    def __init__(self, service: Service) -> None:
        self._name = secrets.token_hex(8)
        self._watches: dict[meters.Connected, Watch] = {}
        super().__init__(service, {"meters": self._round})

    def _release_workers(self) -> None:
        for watch in self._watches.values():
            watch.stop.set()

    def _round(self) -> float:
        """While Postgres is away this fails, and the readers that are running go on."""
        with self._service.db.begin() as conn:
            held = meters.hold(conn, self._name)
        for row in self._watches.keys() - held:
            self._watches.pop(row).stop.set()
        for row in held - self._watches.keys():
            self._watches[row] = watch = Watch(self._service, row)
            self._start_worker(watch.run)
        for watch in self._watches.values():
            watch.save()
        return IDLE_S


class StaleMeters(Loops):
    """Runs in every process, since the one that reads a meter may be the one that has died."""

    def __init__(self, service: Service) -> None:
        super().__init__(service, {"regulator": partial(regulate_stale, service)})


def regulate_stale(service: Service) -> float:
    """Cut the cars at each site where a meter has gone stale."""
    if isinstance(service.clock, WallClock):
        for site_id in service.live.take_due(service.clock.read()):
            found = regulator.current(service, site_id)
            if found and regulator.step(service, found, []):
                readings.replan(service, site_id)
    return STALE_CHECK_S
