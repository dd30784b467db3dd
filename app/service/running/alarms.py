"""Keeps each site's history of alarms, and notifies its channels as they are raised and cleared."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from msgspec import convert, to_builtins

from app.feeds.messages import Message
from app.model.alarms import Alarm
from app.service import alarms
from app.service.actions import alarms as alarm_channels
from app.service.actions.drivers import driver_mails
from app.service.actions.energy import readings
from app.service.actions.ocpp import commands
from app.service.context import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.running.jobs import Kind, Lease
from app.service.running.loops import Loops, contained
from app.store.postgres import database
from app.store.postgres.queries import alarms as stored
from app.store.postgres.queries.site import sites

EVERY_S, RETRY_S, HEARTBEAT_S = 10, 60, 60
MAX_PAUSE_S, PAUSE_FACTOR = 40, 9
"""With many sites, a round is followed by a pause of this many times its length, up to that."""
STOP_AFTER_S = 30
"""How long an overload lasts before the chargers that cause it are stopped."""
FLAP_S = 1800
"""An alarm that comes back within this time is the same one, and clears only after as long."""


def record(service: Service, site_id: str) -> None:
    """Bring the site's history up to date with its active alarms, and act on them."""
    found = alarms.of_site(service, site_id)
    if found.has_unnoticed_outage:
        readings.replan(service, site_id)
    active, now_s = {alarm.key: alarm for alarm in found.alarms}, found.now_s
    to_stop = set[str]()
    with service.db.begin() as conn:
        database.lock_name(conn, f"settle {site_id}")  # as the site's deletion does
        if sites.serial(conn, site_id) is None:
            return
        for past in stored.recent(conn, site_id, now_s - FLAP_S)[::-1]:
            alarm = active.pop(past.key, None)
            if alarm is None and past.cleared_s is None:
                stored.change(conn, past.number, cleared_s=now_s)
            elif alarm and past.cleared_s is not None:
                stored.change(conn, past.number, cleared_s=None, times=past.times + 1)
            elif alarm and past.kind == "overload" and now_s >= past.raised_s + STOP_AFTER_S:
                to_stop.update(found.to_stop.get(past.subject or "", ()))
        stored.add(conn, site_id, active.values(), now_s)
    for charger_id in to_stop:
        with suppress(ConflictError):  # it is offline, or we do not know its transaction
            commands.stop_against_overload(service, site_id, charger_id)
    driver_mails.mail_stopped_drivers(service, site_id, active.values())


def record_all(service: Service, go_on: Callable[[], bool] = lambda: True) -> None:
    with service.db.begin() as conn:
        site_ids = list(sites.serials(conn))
    for site_id in site_ids:
        with contained(service, "alarms", site_id), suppress(NotFoundError):
            if go_on():
                record(service, site_id)


def notify(service: Service, lease: Lease) -> float:
    """Send one channel what has changed. After a failure, the next try sends what is still true."""
    job = lease.job
    record(service, job.site_id)
    with service.db.begin() as conn:
        now_s = service.clock.now_s(conn)
        recent = stored.recent(conn, job.site_id, now_s - FLAP_S)
    active = [past.alarm for past in recent if past.cleared_s is None or past.times > 1]
    told = convert(job.state.get("told", []), list[Alarm])
    message = Message(job.site_id, now_s, _not_in(active, told), _not_in(told, active))
    due_in_s, is_due = EVERY_S, bool(message.raised or message.cleared)
    if job.id == "heartbeat":
        is_failing = any(past.kind == "tick_failing" and past.cleared_s is None for past in recent)
        due_in_s, is_due = HEARTBEAT_S, not is_failing
    if is_due:
        alarm_channels.send(service, job, message)
        lease.succeeded(now_s, told=to_builtins(active))
    return due_in_s


KINDS = {alarm_channels.KIND: Kind(notify, "webhooks", (RETRY_S,), in_real_time=True)}


def _not_in(these: Sequence[Alarm], those: Sequence[Alarm]) -> list[Alarm]:
    known = {alarm.key for alarm in those}
    return [alarm for alarm in these if alarm.key not in known]


class Alarms(Loops):
    def __init__(self, service: Service) -> None:
        super().__init__(service, {"alarms": self._record})

    def _record(self) -> float:
        began_s = time.monotonic()
        record_all(self._service, go_on=lambda: not self._stop.is_set())
        return min(max(EVERY_S, PAUSE_FACTOR * (time.monotonic() - began_s)), MAX_PAUSE_S)
