"""A site's alarm channels (webhook, e-mail and heartbeat): setting them, and sending to them."""

from typing import cast

from app.feeds import messages
from app.feeds.messages import MailServer, Message
from app.feeds.web import FetchError
from app.model.alarms import Channel, Format
from app.service.actions.site import outside
from app.service.actions.site.sites import check_exists
from app.service.context import Service
from app.service.errors import ConflictError
from app.service.write_path import lock_site
from app.store.postgres.queries import jobs
from app.store.postgres.queries.jobs import Job

KIND = "alarm-channel"
"""The kind of job.

Its id is the channel, its settings are the message format if one was given, and its secret is the
web address or the comma-separated e-mail addresses.
"""
NO_MAIL_SERVER = (
    "the service has no mail server; set DRIFTCHARGE_SMTP_URL and DRIFTCHARGE_SMTP_FROM"
)


def put(
    service: Service,
    site_id: str,
    channel: Channel,
    address: str,
    body_format: Format | None = None,
) -> None:
    if channel == "email" and service.mail_server is None:
        raise ConflictError("to", NO_MAIL_SERVER)
    with lock_site(service, site_id) as locked:
        jobs.put(locked.conn, site_id, KIND, channel, body_format or "", address)


def of_site(service: Service, site_id: str) -> dict[str, Job]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return {job.id: job for job in jobs.of_site(conn, site_id, KIND)}


def remove(service: Service, site_id: str, channel: Channel) -> None:
    with lock_site(service, site_id) as locked:
        jobs.remove(locked.conn, site_id, KIND, channel)


def send_test(service: Service, site_id: str, channel: Channel) -> tuple[bool, str]:
    """Send a test message. Return whether it arrived, and the receiver's answer."""
    if (row := of_site(service, site_id).get(channel)) is None:
        raise ConflictError("url", f"the site has no {channel}")
    try:
        return True, send(service, row, Message(site_id, service.now_s()))
    except FetchError as error:
        return False, str(error)


def format_of(job: Job) -> Format:
    """Return the webhook's format: the one that was set, or else one guessed from its address."""
    return cast(Format, job.settings) or messages.format_for(job.secret or "")


def send(service: Service, job: Job, message: Message) -> str:
    """Send a message to a channel, and return the receiver's answer. Raises `FetchError`."""
    outside.check_on(service)
    address = job.secret or ""
    if job.id == "heartbeat":
        return messages.call(address)
    if job.id == "webhook":
        return messages.post(address, message, format_of(job))
    return messages.mail(mail_server(service), address.split(","), message)


def mail_server(service: Service) -> MailServer:
    """Return the mail server. Raises `FetchError` if there is none or it may not be called."""
    if service.mail_server is None:
        raise FetchError(NO_MAIL_SERVER)
    outside.check_on(service)
    return MailServer(*service.mail_server)
