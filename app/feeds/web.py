"""HTTP requests to outside servers: limited in size and time, and kept on one host."""

import asyncio
import json
import logging
import math
import os
import re
import ssl
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any, NamedTuple

import httpx

from app.files.json_text import parse_json

MAX_REDIRECTS = 5
MAX_SCANNED_BYTES, MAX_SUMMARY_CHARS = 20_000, 400
"""How much of a reply is read for its summary, and how much of that is shown."""
MIN_KEY_CHARS = 16
"""A part of a URL this long may be a key, even if it has no digit."""
_KEY_NAME = re.compile("key|token|secret|pass|auth|sig", re.IGNORECASE)

# They log each address, and some addresses hold a token.
for _name in ("httpx", "httpcore"):
    logging.getLogger(_name).setLevel(logging.WARNING)


class FetchError(Exception):
    """A server or device could not be read or commanded. Its text is shown to users."""

    def __init__(self, cause: str, retry_after: str = "") -> None:
        super().__init__(cause)
        self._retry_after = retry_after.strip()

    def wait_s(self, now_s: float) -> float:
        """Return how long the server's Retry-After asks us to wait, or 0."""
        with suppress(ValueError, OverflowError):
            if self._retry_after.isdecimal():
                return float(self._retry_after)
            return parsedate_to_datetime(self._retry_after).timestamp() - now_s
        return 0


class Reply(NamedTuple):
    status: int
    data: bytes
    retry_after: str
    secrets: tuple[str, ...] = ()
    """The request's secrets, which the body may echo."""

    @property
    def is_success(self) -> bool:
        return httpx.codes.is_success(self.status)

    @property
    def summary(self) -> str:
        """The status and the start of the body, on one line."""
        text = self.data[:MAX_SCANNED_BYTES].decode(errors="replace")
        for secret in self.secrets:
            text = text.replace(secret, "…")
        if re.match(r"(?i)\s*<(!doctype|html|\?xml)", text):  # keep the text, not the markup
            text = re.sub(r"(?s)<(style|script)\b.*?(</\1>|$)|<[^<>]*>", " ", text)
        body = "".join(filter(str.isprintable, " ".join(text.split())))[:MAX_SUMMARY_CHARS]
        status = f"{self.status} {httpx.codes.get_reason_phrase(self.status)}".strip()
        return f"{status}: {body}" if body else status

    def content(self) -> bytes:
        if not self.is_success:
            raise FetchError(f"the server answered {self.summary}", self.retry_after)
        return self.data

    def json(self) -> Any:
        return parse_json(self.content(), "the reply")


def cause_of(error: BaseException) -> str:
    """Return why a connection failed, in the system's words, which hold no address."""
    inner: BaseException | None = error
    while inner:
        if isinstance(inner, ssl.SSLError):
            return str(getattr(inner, "verify_message", None) or inner.reason)
        if isinstance(inner, OSError) and inner.errno:
            return os.strerror(inner.errno) if inner.errno > 0 else str(inner.strerror)
        is_group = isinstance(inner, BaseExceptionGroup)
        inner = inner.args[1][0] if is_group else inner.__cause__ or inner.__context__
    return type(error).__name__


@cache
def _certificates() -> ssl.SSLContext:
    """Return a TLS context. It is cached, since loading one costs more than reading a meter."""
    return httpx.create_ssl_context(trust_env=False)


def value_at(value: Any, path: str) -> Any:
    """Return what JSON holds at a path such as `meters.0.power`, or None. `.` is all of it."""
    try:
        for step in path.split(".") if path != "." else ():
            value = value[int(step) if isinstance(value, list) else step]
    except (LookupError, TypeError, ValueError):
        return None
    return value


def number_at(reply: Any, path: str) -> float:
    """Return NaN where there is no number."""
    value = value_at(reply, path)
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _encoded(body: Any) -> tuple[str, bytes]:
    if isinstance(body, httpx.QueryParams):
        return "application/x-www-form-urlencoded", str(body).encode()
    if isinstance(body, bytes):
        return "text/plain; charset=UTF-8", body
    return "application/json; charset=UTF-8", json.dumps(body).encode()


class Web:
    """A series of requests to one server. The size and time limits apply to their total."""

    def __init__(
        self,
        base: str,
        max_bytes: int,
        max_s: float,
        *,
        bearer: str | None = None,
        auth: httpx.Auth | None = None,
    ) -> None:
        self.base, self._auth = base, auth
        self._left_bytes, self._end_s = max_bytes, time.monotonic() + max_s
        # A compressed reply could expand past the size limit in one step.
        self._headers = {"Accept-Encoding": "identity", "User-Agent": "driftcharge"}
        self._headers |= {"Authorization": f"Bearer {bearer}"} if bearer else {}

    def request(self, url: str, query: dict[str, Any] | None = None, body: Any = None) -> Reply:
        """GET, or POST a `body`: bytes as text, `QueryParams` as a form, and else JSON."""
        try:
            address = httpx.URL(self.base).join(url)
            return asyncio.run(
                self._request(address.copy_merge_params(query) if query else address, body)
            )
        except TimeoutError:
            raise FetchError("the server took too long") from None
        except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
            raise FetchError(f"no answer from the server ({cause_of(error)})") from None

    async def _request(self, url: httpx.URL, body: Any) -> Reply:
        method, content, headers = "GET", None, self._headers
        if body is not None:
            method, (kind, content) = "POST", _encoded(body)
            headers = headers | {"Content-Type": kind}
        # A proxy from the environment is for the internet, not for this machine or its network.
        is_internet = url.scheme == "https"
        async with (
            asyncio.timeout(self._end_s - time.monotonic()),
            httpx.AsyncClient(
                auth=self._auth,
                timeout=None,
                trust_env=is_internet,
                verify=is_internet or _certificates(),
            ) as http,
        ):
            for _ in range(MAX_REDIRECTS + 1):
                if not self.is_same_server(url):
                    raise FetchError("the reply points to another host, which is not followed")
                async with http.stream(method, url, content=content, headers=headers) as answer:
                    if not answer.has_redirect_location:
                        wait = answer.headers.get("Retry-After", "")
                        return Reply(
                            answer.status_code, await self._read(answer), wait, self._secrets(url)
                        )
                    url = url.join(answer.headers["Location"])
        raise FetchError("the server redirects too many times")

    def _secrets(self, url: httpx.URL) -> tuple[str, ...]:
        """Return the bearer, and each part of the address that may be a key."""
        named = [value for name, value in url.params.multi_items() if _KEY_NAME.search(name)]
        parts = re.findall(r"[^/?&=]{8,}", url.raw_path.decode())
        unnamed = [part for part in parts if len(part) >= MIN_KEY_CHARS or re.search(r"\d", part)]
        bearer = self._headers.get("Authorization", "").removeprefix("Bearer ")
        return tuple(filter(None, (bearer, url.password, *named, *unnamed)))

    def is_same_server(self, address: httpx.URL | str) -> bool:
        """Return whether an address is on this server, so that it may be requested."""
        base = httpx.URL(self.base)
        try:
            url = base.join(address)
        except (httpx.InvalidURL, ValueError):
            return False
        is_same = (url.scheme, url.port) in ((base.scheme, base.port), ("https", None))
        return url.host == base.host and is_same

    async def _read(self, answer: httpx.Response) -> bytes:
        if answer.headers.get("Content-Encoding", "identity") != "identity":
            raise FetchError("the reply is compressed, although that was not asked for")
        parts = []
        async for part in answer.aiter_bytes():
            self._left_bytes -= len(part)
            if self._left_bytes < 0:
                raise FetchError("the reply is too large")
            parts.append(part)
        return b"".join(parts)
