"""Alarms, and the channels that they are sent to. A URL may hold a secret, so none is returned."""

from datetime import datetime
from typing import Annotated, cast
from urllib.parse import urlsplit

from fastapi import APIRouter, Query, Response
from msgspec import structs
from pydantic import Field

from app.api.access import Access, Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import FROM_NEXT, PAGE, Answer, Body, Limit, example, moment
from app.model.alarms import Channel, Format, Kind
from app.model.values import MailAddress, WebAddress
from app.service import alarms
from app.service.actions import alarms as alarm_channels
from app.service.actions.keys import require_global_admin
from app.service.errors import ConflictError
from app.service.reports.site import status
from app.store.postgres.queries.jobs import Job

router = APIRouter(tags=["Alarms"], route_class=BoundedRoute)


class AlarmAnswer(Answer):
    kind: Kind
    subject: str | None
    """The station, charger, limit, meter or feed; null for the whole site."""
    text: str


class AlarmList(Answer):
    alarms: list[AlarmAnswer]


class PastAlarmAnswer(AlarmAnswer):
    raised: datetime
    cleared: datetime | None
    times: int
    """How often it was raised. One that comes back within half an hour is the same alarm."""


class AlarmPage(Answer):
    alarms: list[PastAlarmAnswer]
    next: str | None
    """Pass as `cursor` for the next page."""


class NewHeartbeat(Body):
    model_config = example(url="https://monitor.example/ping/abc")

    url: WebAddress


class NewRecipients(Body):
    model_config = example(to=["depot@example.com"])

    to: list[MailAddress] = Field(min_length=1, max_length=10)


class ChannelAnswer(Answer):
    channel: Channel
    to: str
    """The recipients, or the host of the web address."""
    format: Format | None
    last_sent: datetime | None
    last_error: str | None


class ChannelList(Answer):
    channels: list[ChannelAnswer]


class Delivery(Answer):
    arrived: bool
    answer: str
    """The recipient's answer, or the error."""


class NewWebhook(Body):
    model_config = example(url="https://chat.example/hooks/abc")

    url: WebAddress
    format: Format | None = None
    """The format of the body. If left out, it is chosen by the URL's host."""


class WebhookAnswer(Answer):
    host: str | None = None
    """Null if the site has no webhook."""
    last_sent: datetime | None = None
    last_error: str | None = None


@router.get("/alarms")
def list_alarms(access: Viewer) -> AlarmList:
    """List the alarms that are active now."""
    found = alarms.of_site(access.service, access.site_id).alarms
    return AlarmList(alarms=[AlarmAnswer.model_validate(alarm) for alarm in found])


@router.get("/alarms/history")
def list_past_alarms(
    access: Viewer,
    cursor: Annotated[
        str, Query(pattern=r"^[0-9]{1,9}$", description="The last page's `next`"), FROM_NEXT
    ] = "0",
    limit: Limit = PAGE,
) -> AlarmPage:
    """List the alarms that have been raised, newest first."""
    found = status.past_alarms(access.service, access.site_id, int(cursor), limit + 1)
    rows = [
        structs.asdict(past) | {"raised": moment(past.raised_s), "cleared": moment(past.cleared_s)}
        for past in found[:limit]
    ]
    following = str(int(cursor) + limit) if len(found) > limit else None
    return AlarmPage.model_validate({"alarms": rows, "next": following})


def _channel(job: Job) -> ChannelAnswer:
    address = job.secret or ""
    return ChannelAnswer(
        channel=cast(Channel, job.id),
        to=address if job.id == "email" else urlsplit(address).hostname or "",
        format=alarm_channels.format_of(job) if job.id == "webhook" else None,
        last_sent=moment(job.succeeded_s),
        last_error=job.error,
    )


def _put(access: Access, channel: Channel, address: str, body_format: Format | None = None) -> None:
    require_global_admin(access.key, "to" if channel == "email" else "url")
    alarm_channels.put(access.service, access.site_id, channel, address, body_format)


@router.get("/alarm-channels")
def list_alarm_channels(access: Viewer) -> ChannelList:
    """List where alarms are sent, with each channel's last delivery and error."""
    rows = alarm_channels.of_site(access.service, access.site_id)
    return ChannelList(channels=[_channel(rows[name]) for name in sorted(rows)])


@router.put("/alarm-email")
def put_alarm_email(access: Operator, body: NewRecipients) -> ChannelList:
    """Set who gets alarms by e-mail. Needs a global admin, and a service with a mail server."""
    _put(access, "email", ",".join(body.to))
    return list_alarm_channels(access)


@router.put("/heartbeat")
def put_heartbeat(access: Operator, body: NewHeartbeat) -> ChannelList:
    """Set a URL to fetch each minute while the site's plans are on time. Needs a global admin."""
    _put(access, "heartbeat", body.url)
    return list_alarm_channels(access)


@router.delete("/alarm-channels/{channel}", status_code=204, response_class=Response)
def remove_alarm_channel(access: Operator, channel: Channel) -> None:
    """Remove an alarm channel. Needs a global admin."""
    require_global_admin(access.key, "url")
    alarm_channels.remove(access.service, access.site_id, channel)


@router.post("/alarm-channels/{channel}/test")
def send_alarm_test(access: Operator, channel: Channel) -> Delivery:
    """Send a test message on a channel now. Needs a global admin."""
    require_global_admin(access.key, "url")
    arrived, answer = alarm_channels.send_test(access.service, access.site_id, channel)
    return Delivery(arrived=arrived, answer=answer)


@router.get("/webhook")
def get_webhook(access: Viewer) -> WebhookAnswer:
    """Get the alarm webhook's host, last delivery and last error."""
    if (row := alarm_channels.of_site(access.service, access.site_id).get("webhook")) is None:
        return WebhookAnswer()
    shown = _channel(row)
    return WebhookAnswer(host=shown.to, last_sent=shown.last_sent, last_error=shown.last_error)


@router.put("/webhook")
def put_webhook(access: Operator, body: NewWebhook) -> WebhookAnswer:
    """Set the webhook that alarms are posted to. Needs a global admin, since it names a URL."""
    _put(access, "webhook", body.url, body.format)
    return get_webhook(access)


@router.delete("/webhook", status_code=204, response_class=Response)
def remove_webhook(access: Operator) -> None:
    """Remove the alarm webhook. Needs a global admin."""
    remove_alarm_channel(access, "webhook")


@router.post("/webhook/test", status_code=204, response_class=Response)
def send_webhook_test(access: Operator) -> None:
    """Send a test message to the webhook now. A 409 says why it did not arrive."""
    if not (delivery := send_alarm_test(access, "webhook")).arrived:
        raise ConflictError("url", delivery.answer)
