"""Alarms, and the webhook that hears of them. Its address may hold a secret, so it stays in."""

from datetime import datetime
from urllib.parse import urlsplit

from fastapi import APIRouter, Response

from app.api.access import Operator, Viewer
from app.api.bodies import BoundedRoute
from app.api.fields import Answer, Body, example, moment
from app.model.values import WebAddress
from app.service import alarms
from app.service.actions import webhooks
from app.service.actions.keys import require_admin_of_every_site

router = APIRouter(tags=["Alarms"], route_class=BoundedRoute)


class AlarmAnswer(Answer):
    kind: alarms.Kind
    subject: str | None
    """The station, charger or limit; null for the whole site."""
    text: str


class AlarmList(Answer):
    alarms: list[AlarmAnswer]


class NewWebhook(Body):
    model_config = example(url="https://chat.example/hooks/abc")

    url: WebAddress


class WebhookAnswer(Answer):
    host: str | None = None
    """Null if the site has no webhook."""
    last_sent: datetime | None = None
    last_error: str | None = None


@router.get("/alarms")
def list_alarms(access: Viewer) -> AlarmList:
    """Those that stand now."""
    found = alarms.of_site(access.service, access.site_id)
    return AlarmList(alarms=[AlarmAnswer.model_validate(alarm) for alarm in found])


@router.get("/webhook")
def get_webhook(access: Viewer) -> WebhookAnswer:
    if (hook := webhooks.get(access.service, access.site_id)) is None:
        return WebhookAnswer()
    host = urlsplit(hook.url).hostname
    return WebhookAnswer(host=host, last_sent=moment(hook.sent_s), last_error=hook.error)


@router.put("/webhook")
def put_webhook(access: Operator, body: NewWebhook) -> WebhookAnswer:
    """Needs an admin of every site, since it names an address."""
    require_admin_of_every_site(access.key, "url")
    webhooks.put(access.service, access.site_id, body.url)
    return get_webhook(access)


@router.delete("/webhook", status_code=204, response_class=Response)
def remove_webhook(access: Operator) -> None:
    require_admin_of_every_site(access.key, "url")
    webhooks.remove(access.service, access.site_id)


@router.post("/webhook/test", status_code=204, response_class=Response)
def send_webhook_test(access: Operator) -> None:
    """Sends a message now. A 409 says why it did not arrive."""
    require_admin_of_every_site(access.key, "url")
    webhooks.send_test(access.service, access.site_id)
