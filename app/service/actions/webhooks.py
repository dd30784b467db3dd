"""A site's webhook: setting it, and sending to it."""

import html
from collections.abc import Sequence

from msgspec import to_builtins

from app.feeds.web import FetchError, Web
from app.model.slots import iso
from app.service.actions.sites import check_exists
from app.service.alarms import Alarm
from app.service.context import Service
from app.service.errors import ConflictError
from app.service.write_path import lock_site
from app.store.postgres.queries import webhooks

MAX_REPLY_BYTES, MAX_S = 100_000, 10
MOST_LINES = 20


def put(service: Service, site_id: str, url: str) -> None:
    with lock_site(service, site_id) as locked:
        webhooks.put(locked.conn, site_id, url)


def get(service: Service, site_id: str) -> webhooks.Webhook | None:
    with service.db.begin() as conn:
        check_exists(conn, site_id)
        return webhooks.read(conn, site_id)


def remove(service: Service, site_id: str) -> None:
    with lock_site(service, site_id) as locked:
        webhooks.remove(locked.conn, site_id)


def send_test(service: Service, site_id: str) -> None:
    if (hook := get(service, site_id)) is None:
        raise ConflictError("url", "the site has no webhook")
    try:
        send(hook, service.now_s(), [], [])
    except FetchError as error:
        raise ConflictError("url", str(error)) from None


def send(
    hook: webhooks.Webhook, now_s: float, raised: Sequence[Alarm], cleared: Sequence[Alarm]
) -> None:
    """With no alarms, it is a test."""
    lines = [alarm.text for alarm in raised] + [f"Cleared: {alarm.text}" for alarm in cleared]
    if len(lines) > MOST_LINES:
        lines[MOST_LINES:] = [f"And {len(lines) - MOST_LINES} more."]
    text = "\n".join([f"Driftcharge, site {hook.site_id}:", *(lines or ["This is a test."])])
    body = {
        "site": hook.site_id,
        "time": iso(now_s),
        # Chat services take <...> for a link or a mention, and a name may hold anything.
        "text": html.escape(text, quote=False),
        "raised": to_builtins(raised),
        "cleared": to_builtins(cleared),
    }
    Web(hook.url, MAX_REPLY_BYTES, MAX_S).ask(hook.url, body=body).content()
