"""Reads each meter every few seconds, in one process only."""

import secrets
import threading
from functools import partial

from app.feeds import meters as reader
from app.feeds.web import FetchError
from app.model.errors import InputError
from app.model.meters import Meter
from app.service.actions import readings, sites
from app.service.context import Service
from app.service.running.loops import Loops, contained
from app.service.write_path import lock_site
from app.store.postgres.queries import meters

IDLE_S = 1.0


class Watch:
    def __init__(self, service: Service, row: meters.Connected) -> None:
        self._service, self._row = service, row
        self._meter = Meter.model_validate_json(row.settings)
        self._last: reader.Load | None = None
        self._posted_s = 0.0

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            with contained(self._service, "meters"):
                self.read_once()
            stop.wait(self._meter.every_s)

    def read_once(self) -> None:
        try:
            self._post(reader.read(self._meter, self._row.password))
        except (FetchError, InputError) as error:
            self._last = None
            self._save(error=str(error))

    def _post(self, load: reader.Load) -> None:
        service, meter = self._service, self._meter
        site = sites.settings(service, self._row.site_id)
        now_s = service.now_s()
        load = reader.as_reading(load, meter, site)
        if not reader.is_news(load, self._last, abs(now_s - self._posted_s), meter, site):
            return
        reading = readings.Posted(
            circuit=meter.circuit, includes_chargers=meter.includes_chargers, **load._asdict()
        )
        with lock_site(service, self._row.site_id) as locked:
            # A reading that was under way must not bring back a meter that has been removed.
            if self._row.id in (row.id for row in meters.of_site(locked.conn, locked.row.id)):
                readings.apply(locked, [reading], None)
        self._last, self._posted_s = load, now_s
        self._save(error=None, read_s=now_s, load_kw=load.load_kw)

    def _save(self, **values: str | float | None) -> None:
        with self._service.db.begin() as conn:
            meters.save(conn, self._row.site_id, self._row.id, **values)


class Meters(Loops):
    def __init__(self, service: Service) -> None:
        self._name = secrets.token_hex(8)
        self._stops: dict[meters.Connected, threading.Event] = {}
        super().__init__(service, {"meters": self._round})

    def _release_workers(self) -> None:
        for stop in self._stops.values():
            stop.set()

    def _round(self) -> float:
        with self._service.db.begin() as conn:
            held = meters.hold(conn, self._name)
        for row in self._stops.keys() - held:
            self._stops.pop(row).set()
        for row in held - self._stops.keys():
            self._stops[row] = stop = threading.Event()
            self._start_worker(partial(Watch(self._service, row).run, stop))
        return IDLE_S
