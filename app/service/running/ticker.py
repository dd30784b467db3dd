"""Ticks on the clock, and the work that follows them."""

import threading
import time
from collections.abc import Callable, Container

from app.service.clock import ManualClock, WallClock
from app.service.context import Service
from app.service.errors import ConflictError
from app.service.live.publish import publish, reconcile
from app.service.logs import log
from app.service.running import alarms
from app.service.running.bursts import Bursts
from app.service.running.history import daily_totals, lifetime
from app.service.running.history.shadows import catch_up
from app.service.running.loops import Loops, contained
from app.service.write_path import LockedSite
from app.store.postgres.queries import clock
from app.store.postgres.queries.history import ledger, shadows
from app.store.postgres.queries.history.lifetime import from_another_slot
from app.store.postgres.queries.site import sites

RETRY_S = 10
"""A site whose tick failed is tried again after this long."""
IDLE_S = 1.0
SLOW_S = 0.5
"""When no tick has ended for this long, one more thread takes up the other sites."""
MAX_WORKERS = 8
RECHECK_S = 0.25
"""The pause while another thread or process holds a site that is due."""
MAX_PUBLISH_DELAY_S = 5


def tick_next(service: Service, *, wait: bool = False) -> bool:
    """Decide for one site that is due. Return False if there is none."""
    with service.db.connect() as conn:
        now_s = service.clock.now_s(conn)
        row = sites.claim_due(conn, now_s, wait=wait)
        if row is None:
            conn.commit()
            return False
        # This process may have been frozen since it read the clock.
        if not row.is_due(now_s := service.clock.now_s(conn)):
            conn.commit()
            return True
        began = time.perf_counter()
        try:
            locked = LockedSite(service, conn, row)
            locked.decide("tick")
            conn.commit()
        except Exception as error:
            log.exception("tick failed", site=row.id)
            service.instruments.failures.labels("tick").inc()
            conn.rollback()
            sites.postpone(conn, row, now_s + RETRY_S, f"{type(error).__name__}: {error}")
            conn.commit()
            return True
    assert locked.publication
    publish(service, locked.publication)
    took_s = time.perf_counter() - began
    service.instruments.tick.observe(took_s)
    service.instruments.lateness.observe(max(0, now_s - row.due_s) + took_s)
    return True


def tick_due(service: Service, *, wait: bool = False) -> None:
    while tick_next(service, wait=wait):
        pass


def follow_up(
    service: Service,
    *,
    wait: bool,
    go_on: Callable[[], bool] = lambda: True,
    busy: Container[str] = (),
) -> None:
    """Run the shadows of all but the `busy` sites, then settle the days that are over."""
    with service.db.begin() as conn:
        backlog, unsettled = shadows.sites_with_backlog(conn), ledger.unsettled_sites(conn)
    for site_id in backlog:
        if site_id not in busy and go_on():
            with contained(service, "upkeep", site_id):
                catch_up(service, site_id, wait=wait)
    for site_id in unsettled:
        if go_on():
            with contained(service, "upkeep", site_id):
                daily_totals.settle(service, site_id)


def price_lifetimes(service: Service, go_on: Callable[[], bool] = lambda: True) -> None:
    """Refresh the lifetime figures for the metrics, once for each site in each slot."""
    with service.db.begin() as conn:
        site_ids = from_another_slot(conn)
    for site_id in site_ids:
        if go_on():
            with contained(service, "upkeep", site_id):
                lifetime.refresh(service, site_id)


def advance(service: Service) -> float:
    """Move the manual clock one slot, and return once every site and shadow has ticked."""
    if not isinstance(service.clock, ManualClock):
        raise ConflictError("clock", "this service runs on the wall clock; see --clock manual")
    now_s = None
    while now_s is None:
        with service.db.begin() as conn:
            now_s = clock.advance(conn)
        tick_due(service, wait=True)
    follow_up(service, wait=True)
    alarms.record_all(service)
    return now_s


class Ticker(Loops):
    """The threads that tick, publish and do upkeep.

    They are separate, so that neither a slow shadow nor a frozen Redis holds up a tick.
    """

    def __init__(self, service: Service) -> None:
        self._between_ticks = threading.Event()
        self._progress_s = 0.0
        self._bursts = Bursts(service, time.sleep)
        tasks = {"tick": self._tick, "publish": self._reconcile}
        # On the manual clock each advance runs the shadows, which keeps a replay repeatable.
        if isinstance(service.clock, WallClock):
            tasks["upkeep"] = self._follow_up
        super().__init__(service, tasks)

    def _tick(self) -> float:
        """Tick every due site. One worker is fastest, so another starts only if all are stuck."""
        service = self._service
        self._between_ticks.clear()
        while not self._between_ticks.is_set() and not self._stop.is_set():
            if time.monotonic() > self._progress_s + SLOW_S and self._at_work() < MAX_WORKERS:
                self._progress_s = time.monotonic()
                self._start_worker(self._work)
            self._between_ticks.wait(SLOW_S / 4)
        self._between_ticks.set()
        self._progress_s = 0
        with service.db.begin() as conn:
            left_s = sites.next_due_s(conn) - service.clock.now_s(conn)
        # What is due already is held by another thread or process, which may yet die.
        return min(IDLE_S, left_s) if left_s > 0 else RECHECK_S

    def _work(self) -> None:
        with contained(self._service, "tick"):
            while not self._stop.is_set() and tick_next(self._service):
                self._progress_s = time.monotonic()
        self._between_ticks.set()

    def _reconcile(self) -> float:
        # In a round of ticks it would keep finding sites between commit and publication.
        self._between_ticks.wait(MAX_PUBLISH_DELAY_S)
        reconcile(self._service)
        return IDLE_S

    def _follow_up(self) -> float:
        busy = self._bursts.busy_sites()
        follow_up(self._service, wait=False, go_on=self._give_way, busy=busy)
        price_lifetimes(self._service, go_on=self._give_way)
        return IDLE_S

    def _give_way(self) -> bool:
        """Wait until the round of ticks is over, and return whether to go on."""
        self._between_ticks.wait()
        return not self._stop.is_set()
