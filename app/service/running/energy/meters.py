"""Reads each meter every few seconds, in one process only, and watches for those that go stale."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from msgspec import structs
from redis import RedisError

from app.feeds import meters as reader
from app.feeds.mqtt import Message
from app.model.energy.meters import Meter, timeout_s
from app.model.site.settings import Site
from app.service.actions.energy import readings
from app.service.actions.site import sites
from app.service.clock import WallClock
from app.service.context import Service
from app.service.live import regulator
from app.service.running import mqtt
from app.service.running.jobs import Kind, Lease
from app.service.running.loops import Loops
from app.service.write_path import lock_site
from app.store.postgres.queries.energy import meters

STALE_CHECK_S = 0.5
UNREGULATED_EVERY_S = 60


def watch(service: Service, lease: Lease) -> float:
    """Read a meter until the lease ends. Needs Postgres only while Redis has no plan."""
    meter = Meter.model_validate_json(lease.job.settings)
    if topic := meter.topic:

        def use(latest: Mapping[str, Message]) -> None:
            _post(service, lease, meter, reader.in_message(meter, latest[topic]))

        return mqtt.follow(service, lease, [topic], timeout_s(meter.every_s), use)
    while not lease.ended.is_set():
        next_s = time.monotonic() + meter.every_s
        with lease.attempt():
            read_once(service, lease, meter)
        lease.ended.wait(next_s - time.monotonic())
    return 0


KINDS = {meters.KIND: Kind(watch, "meters", (1,), in_real_time=True, max_running=math.inf)}


def read_once(service: Service, lease: Lease, meter: Meter) -> None:
    _post(service, lease, meter, reader.read(meter, lease.job.secret))


def _post(service: Service, lease: Lease, meter: Meter, load: reader.Load) -> None:
    site_id = lease.job.site_id
    site, now_s = _site_and_time(service, site_id)
    if meter.solar:
        _post_solar(service, lease, meter, load, now_s)
        return
    posted = readings.Posted(**reader.as_reading(load, meter, site))
    if not readings.regulate(service, site_id, [posted], wait_s=0):
        with lock_site(service, site_id) as locked:
            # A reading that was under way must not bring back a meter that has been removed.
            if lease.job.id in (row.id for row in meters.of_site(locked.conn, site_id)):
                readings.apply(locked, [posted], None)
    lease.succeeded(now_s, load_kw=posted.load_kw)


def _post_solar(
    service: Service, lease: Lease, meter: Meter, load: reader.Load, now_s: float
) -> None:
    """Post a solar reading. Without a regulator each one is a decision, so most are skipped."""
    job, passed_s = lease.job, lease.state.get("passed_s", 0)
    posted = readings.Posted(**reader.as_solar_reading(load, job.id, meter.every_s))
    is_taken = readings.regulate(service, job.site_id, [posted], wait_s=0)
    if not is_taken and abs(now_s - passed_s) >= UNREGULATED_EVERY_S:
        with lock_site(service, job.site_id) as locked:
            readings.apply(locked, [structs.replace(posted, every_s=UNREGULATED_EVERY_S)], None)
        passed_s = now_s
    lease.succeeded(now_s, solar_kw=posted.solar_kw, passed_s=passed_s)


def _site_and_time(service: Service, site_id: str) -> tuple[Site, float]:
    with suppress(RedisError):
        if found := regulator.current(service, site_id):
            return found.live.site, found.now_s
    return sites.settings(service, site_id), service.now_s()


class StaleMeters(Loops):
    """The check for stale meters. Every process runs it, since a meter's reader may have died."""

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
