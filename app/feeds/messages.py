"""Sends a message about alarms: to a webhook, in that chat service's format, or as e-mail."""

import html
import re
import smtplib
import ssl
from collections.abc import Sequence
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from msgspec import to_builtins

from app.feeds.web import FetchError, Web
from app.model.alarms import Alarm, Format
from app.model.slots import iso

MAX_REPLY_BYTES, MAX_S = 100_000, 10
MAX_LINES = 20
MAX_SUBJECT_CHARS, MAX_ERROR_CHARS = 200, 500
DISCORD_CHARACTERS, NTFY_BYTES = 2000, 4096
_CARD_SCHEMA = "http://adaptivecards.io/schemas/adaptive-card.json"
_CARD_TYPE = "application/vnd.microsoft.card.adaptive"
_HOSTS: dict[Format, tuple[str, ...]] = {
    "discord": ("discord.com", "discordapp.com"),
    "google-chat": ("chat.googleapis.com",),
    "slack": ("hooks.slack.com",),
    "teams": ("logic.azure.com", "powerplatform.com", "webhook.office.com"),
    "ntfy": ("ntfy.sh",),
}


class Message(NamedTuple):
    """The alarms that were raised and cleared. With neither, it is a test message."""

    site_id: str
    at_s: float
    raised: Sequence[Alarm] = ()
    cleared: Sequence[Alarm] = ()

    @property
    def lines(self) -> list[str]:
        lines = [a.text for a in self.raised] + [f"Cleared: {a.text}" for a in self.cleared]
        if len(lines) > MAX_LINES:
            lines[MAX_LINES:] = [f"And {len(lines) - MAX_LINES} more."]
        return [f"Driftcharge, site {self.site_id}:", *(lines or ["This is a test."])]


class MailServer(NamedTuple):
    url: str
    sender: str


def format_for(url: str) -> Format:
    host = f".{urlsplit(url).hostname}"
    known = (name for name, hosts in _HOSTS.items() for own in hosts if host.endswith(f".{own}"))
    return next(known, "driftcharge")


def body_of(message: Message, body_format: Format) -> dict[str, Any] | bytes:
    """Return the webhook's body. Markup for links and mentions is escaped, as names may hold it."""
    text = "\n".join(message.lines)
    match body_format:
        case "discord":
            plain = re.sub(r"[\\*_~`|<\[]", r"\\\g<0>", text)
            short = plain.encode("utf-16-le")[: 2 * DISCORD_CHARACTERS].decode(
                "utf-16-le", "ignore"
            )
            return {"content": short, "allowed_mentions": {"parse": []}}
        case "google-chat":  # it refuses any field that it does not know, and has no escapes
            return {"text": text.replace("<", "\N{FULLWIDTH LESS-THAN SIGN}")}
        case "slack":
            return {"text": html.escape(text, quote=False), "mrkdwn": False}
        case "teams":
            return _adaptive_card(message.lines)
        case "ntfy":  # a longer message would become an attachment
            return text.encode()[: NTFY_BYTES - 1].decode(errors="ignore").encode()
    return {
        "site": message.site_id,
        "time": iso(message.at_s),
        "text": html.escape(text, quote=False),
        "raised": to_builtins(message.raised),
        "cleared": to_builtins(message.cleared),
    }


def _adaptive_card(lines: list[str]) -> dict[str, Any]:
    """Return a Teams card. It uses text runs, which unlike text blocks are not read as Markdown."""
    blocks = [{"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": t}]} for t in lines]
    card = {"$schema": _CARD_SCHEMA, "type": "AdaptiveCard", "version": "1.2", "body": blocks}
    attachment = {"contentType": _CARD_TYPE, "contentUrl": None, "content": card}
    return {"type": "message", "attachments": [attachment]}


def post(url: str, message: Message, body_format: Format) -> str:
    """Send to a webhook. Unless it is asked to wait, Discord reports no failure to save."""
    query = {"wait": "true"} if body_format == "discord" else None
    return call(url, body_of(message, body_format), query)


def call(
    url: str, body: dict[str, Any] | bytes | None = None, query: dict[str, str] | None = None
) -> str:
    """POST the body, or GET with none. Return the answer, or raise `FetchError` with it."""
    reply = Web(url, MAX_REPLY_BYTES, MAX_S).request(url, query, body)
    if not reply.is_success:
        raise FetchError(f"the server answered {reply.summary}")
    return reply.summary


def mail(server: MailServer, recipients: Sequence[str], message: Message) -> str:
    return send_mail(server, recipients, " ".join(message.lines[:2]), "\n".join(message.lines))


def send_mail(server: MailServer, recipients: Sequence[str], subject: str, text: str) -> str:
    """Return the mail server's answer, or raise `FetchError` with it."""
    email = EmailMessage()
    email["Subject"] = " ".join(subject.split())[:MAX_SUBJECT_CHARS]
    email["From"], email["To"] = server.sender, ", ".join(recipients)
    email["Date"] = formatdate()
    email["Message-ID"] = make_msgid(domain=server.sender.rpartition("@")[2])
    email.set_content(text)
    try:
        with _connected(server.url) as smtp:
            refused = smtp.send_message(email)
    except smtplib.SMTPRecipientsRefused as error:
        raise FetchError(_refusals(error.recipients)) from None
    except smtplib.SMTPResponseException as error:
        raise FetchError(_refusals({"the message": (error.smtp_code, error.smtp_error)})) from None
    except OSError as error:
        raise FetchError(f"no mail could be sent: {error}") from None
    return _refusals(refused) if refused else "The mail server took the message."


def _connected(url: str) -> smtplib.SMTP:
    """Connect to the mail server, and sign in if the URL has a user. That always uses TLS."""
    parts, context = urlsplit(url), ssl.create_default_context()
    host, smtp = parts.hostname or "", smtplib.SMTP()
    if parts.scheme == "smtps":
        smtp = smtplib.SMTP_SSL(host, parts.port or 465, timeout=MAX_S, context=context)
    else:
        smtp = smtplib.SMTP(host, parts.port or 587, timeout=MAX_S)
    try:
        if parts.username and parts.scheme == "smtp":
            smtp.starttls(context=context)
        if parts.username:
            smtp.login(unquote(parts.username), unquote(parts.password or ""))
    except OSError:
        smtp.close()
        raise
    return smtp


def _refusals(answers: dict[str, Any]) -> str:
    refusals = (
        f"{name}: {code} {text.decode(errors='replace') if isinstance(text, bytes) else text}"
        for name, (code, text) in answers.items()
    )
    return f"the mail server refused {'; '.join(refusals)}"[:MAX_ERROR_CHARS]
