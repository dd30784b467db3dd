"""A site's MQTT broker: setting it and removing it."""

from sqlalchemy import Connection

from app.feeds.mqtt import tls_context
from app.model.errors import InputError
from app.model.mqtt import Broker
from app.service.actions.site.sites import check_exists
from app.service.context import Service
from app.service.errors import ConflictError
from app.service.write_path import lock_site
from app.store.postgres.queries import jobs, mqtt
from app.store.postgres.queries.mqtt import KIND, BrokerRow

_LOGIN = {"host", "port", "username", "tls", "ca_certificate"}


def of_site(service: Service, site_id: str) -> BrokerRow | None:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return mqtt.of_site(conn, site_id)


def required(conn: Connection, site_id: str) -> BrokerRow:
    """Return the site's broker. Raises `InputError` if it has none."""
    if (row := mqtt.of_site(conn, site_id)) is None:
        raise InputError("kind", "the site has no MQTT broker; set one under Settings first")
    return row


def put(
    service: Service, site_id: str, broker: Broker, password: str | None, *, keeps_password: bool
) -> None:
    """Set the broker, and restart the jobs that read from it if the login has changed.

    With `keeps_password` the stored password stays, but it is never sent to another address.
    """
    tls_context(broker)
    if password and not broker.username:
        raise InputError("username", "is needed with a password")
    settings = broker.model_dump_json()
    with lock_site(service, site_id) as locked:
        if (old := mqtt.of_site(locked.conn, site_id)) is None:
            jobs.put(locked.conn, site_id, KIND, KIND, settings, password)
            return
        is_same = old.broker.model_dump(include=_LOGIN) == broker.model_dump(include=_LOGIN)
        if keeps_password and old.secret and broker.username:
            if not is_same:
                raise InputError("password", "must be given again for a new address, user or TLS")
            password = old.secret
        mqtt.restart(locked.conn, old, settings=settings, secret=password, succeeded_s=None)
        if not is_same or password != old.secret:
            for reader in mqtt.readers(locked.conn, site_id):
                mqtt.restart(locked.conn, reader)


def remove(service: Service, site_id: str) -> None:
    with lock_site(service, site_id) as locked:
        for reader in mqtt.readers(locked.conn, site_id):
            cause = f"the {reader.kind} {reader.id} is read from this broker; remove that first"
            raise ConflictError("site", cause)
        jobs.remove(locked.conn, site_id, KIND, KIND)
