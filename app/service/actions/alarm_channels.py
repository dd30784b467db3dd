"""A site's webhook, e-mail and heartbeat: setting them, and sending to them."""

from app.feeds import messages
from app.feeds.messages import MailServer, Message
from app.feeds.web import FetchError
from app.model.alarms import Channel, Format
from app.service.actions.sites import check_exists
from app.service.context import Service
from app.service.errors import ConflictError
from app.service.write_path import lock_site
from app.store.postgres.queries import alarms
from app.store.postgres.queries.alarms import ChannelRow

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
        alarms.put_channel(locked.conn, site_id, channel, address, body_format)


def of_site(service: Service, site_id: str) -> dict[Channel, ChannelRow]:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return alarms.channels_of(conn, site_id)


def remove(service: Service, site_id: str, channel: Channel) -> None:
    with lock_site(service, site_id) as locked:
        alarms.remove_channel(locked.conn, site_id, channel)


def send_test(service: Service, site_id: str, channel: Channel) -> tuple[bool, str]:
    """Return whether it arrived, and the other side's answer."""
    if (row := of_site(service, site_id).get(channel)) is None:
        raise ConflictError("url", f"the site has no {channel}")
    try:
        return True, send(service, row, Message(site_id, service.now_s()))
    except FetchError as error:
        return False, str(error)


def format_of(row: ChannelRow) -> Format:
    return row.format or messages.format_for(row.address)


def send(service: Service, row: ChannelRow, message: Message) -> str:
    """Return the other side's answer. Raises `FetchError`."""
    if row.channel == "heartbeat":
        return messages.call(row.address, None)
    if row.channel == "webhook":
        return messages.call(row.address, messages.body_of(message, format_of(row)))
    return messages.mail(mail_server(service), row.address.split(","), message)


def mail_server(service: Service) -> MailServer:
    if service.mail_server is None:
        raise FetchError(NO_MAIL_SERVER)
    return MailServer(*service.mail_server)
