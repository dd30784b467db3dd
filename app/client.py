"""A small client for the service's own HTTP interface."""

import time
from collections.abc import Sequence
from typing import Any

import httpx

from app.model.errors import InputError

_TRANSIENT_ERRORS = (httpx.NetworkError, httpx.TimeoutException, httpx.RemoteProtocolError)
# A proxy answers 502 or 504 while the service restarts.
_RETRY_STATUSES = (502, 503, 504)


class OutOfReachError(InputError):
    """The service is unreachable or busy, so the call is worth retrying."""


class Client:
    def __init__(self, http: httpx.Client, key: str | None, site: str = "default") -> None:
        self._http, self._site = http, site
        self._headers = {"Authorization": f"Bearer {key}"} if key else {}
        self.etag: str | None = None
        """The ETag of the last answer."""

    def call(
        self, method: str, path: str, body: Any = None, *, if_match: str | None = None, **query: str
    ) -> Any:
        """Make a request, and return its JSON. A refusal or a lost connection raises InputError."""
        headers = self._headers | ({"If-Match": if_match} if if_match else {})
        params = {"site": self._site, **query}
        try:
            answer = self._http.request(method, path, json=body, params=params, headers=headers)
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            kind = OutOfReachError if isinstance(error, _TRANSIENT_ERRORS) else InputError
            raise kind("--url", f"no answer from {self._http.base_url}: {error}") from None
        try:
            content = {} if answer.status_code == httpx.codes.NO_CONTENT else answer.json()
        except ValueError:
            content = None
        if answer.status_code in _RETRY_STATUSES:
            detail = content.get("detail") if isinstance(content, dict) else None
            cause = detail or f"{answer.status_code} {answer.reason_phrase}"
            raise OutOfReachError(f"{method} {path}", str(cause))
        if not isinstance(content, dict) or answer.is_redirect:
            cause = f"{answer.url} is not a Driftcharge service (status {answer.status_code})"
            raise InputError("--url", cause)
        if answer.status_code == httpx.codes.UNAUTHORIZED:
            missing = "refused; give a key here or in DRIFTCHARGE_KEY or DRIFTCHARGE_ADMIN_KEY"
            wrong = "refused; the service does not know this key, or it was revoked"
            raise InputError("--key", wrong if self._headers else missing)
        if answer.is_error:
            raise InputError(f"{method} {path}", str(content.get("detail", answer.status_code)))
        self.etag = answer.headers.get("etag")
        return content

    def retrying(self, pauses_s: Sequence[float], method: str, path: str, body: Any = None) -> Any:
        """Make a request that is safe to repeat, and retry it after each of `pauses_s`."""
        for pause_s in pauses_s:
            try:
                return self.call(method, path, body)
            except OutOfReachError:
                time.sleep(pause_s)
        return self.call(method, path, body)
