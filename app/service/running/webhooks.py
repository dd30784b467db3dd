"""Tells each site's webhook when an alarm is raised, and when it has cleared."""

from typing import Any

from msgspec import convert, to_builtins

from app.feeds.web import FetchError
from app.service import alarms
from app.service.actions.webhooks import send
from app.service.alarms import Alarm
from app.service.context import Service
from app.service.logs import log
from app.service.running.loops import Errands
from app.store.postgres.queries import webhooks

EVERY_S, RETRY_S, IDLE_S = 10, 60, 1


def claim(service: Service) -> webhooks.Webhook | None:
    with service.db.begin() as conn:
        return webhooks.claim_due(conn, RETRY_S)


def tell(service: Service, hook: webhooks.Webhook) -> None:
    """What could not be sent is sent at the next try, if it still stands."""
    standing, told = alarms.of_site(service, hook.site_id), convert(hook.told, list[Alarm])
    raised, cleared = _beyond(standing, told), _beyond(told, standing)
    due_in_s, values = EVERY_S, dict[str, Any]()
    if raised or cleared:
        try:
            send(hook, now_s := service.now_s(), raised, cleared)
            values = {"told": to_builtins(standing), "sent_s": now_s, "error": None}
        except FetchError as error:
            log.warning("a webhook failed", site=hook.site_id, error=str(error))
            due_in_s, values = RETRY_S, {"error": str(error)}
    with service.db.begin() as conn:
        webhooks.save(conn, hook, due_in_s, **values)


def _beyond(these: list[Alarm], those: list[Alarm]) -> list[Alarm]:
    known = {(alarm.kind, alarm.subject) for alarm in those}
    return [alarm for alarm in these if (alarm.kind, alarm.subject) not in known]


class Webhooks(Errands):
    def __init__(self, service: Service) -> None:
        super().__init__(service, {"webhooks": self._round})

    def _round(self) -> float:
        self._start_due("webhooks", claim, tell)
        return IDLE_S / 10 if self._at_work() else IDLE_S
