"""E-mails to drivers who asked to be notified when their car stops charging early."""

from collections.abc import Iterable

from app.feeds import messages
from app.feeds.web import FetchError
from app.model.alarms import Alarm
from app.service import words
from app.service.actions.alarms import mail_server
from app.service.actions.site.sites import with_site_prefix
from app.service.context import Service
from app.service.logs import log
from app.store.postgres.queries.charging import sessions
from app.store.postgres.queries.charging.sessions import Selection
from app.store.postgres.queries.drivers import drivers
from app.store.postgres.queries.ocpp import stations

_STOP_KINDS = "car_stopped_short", "charger_faulted"


def mail_stopped_drivers(service: Service, site_id: str, raised: Iterable[Alarm]) -> None:
    """Mail each driver whose charger one of these new alarms is about. A failure is not retried."""
    for charger_id in {
        alarm.subject for alarm in raised if alarm.kind in _STOP_KINDS and alarm.subject
    }:
        with service.db.begin() as conn:
            rows = sessions.page(conn, site_id, Selection("open", charger_id, True), 0, 1)
            driver = drivers.settings(conn, site_id, rows[0].driver_id if rows else None)
            label = stations.labels(conn, site_id).get(charger_id, charger_id)
        if driver.mail_when_stopped and driver.email:
            texts = words.of(driver.language or "en")
            text = texts["mail_stopped"].format(charger=label)
            subject = with_site_prefix(site_id, texts["stopped_short"])
            try:
                messages.send_mail(mail_server(service), [driver.email], subject, text)
            except FetchError:
                log.warning("a driver's e-mail was not sent", site=site_id, charger=charger_id)
