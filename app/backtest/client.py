"""A small client for the service's own HTTP interface."""

from typing import Any

import httpx

from app.model.errors import InputError


class Client:
    def __init__(self, http: httpx.Client, key: str | None, site: str = "default") -> None:
        self._http, self._site = http, site
        self._headers = {"Authorization": f"Bearer {key}"} if key else {}

    def call(self, method: str, path: str, body: Any = None, **query: str) -> Any:
        """The answer's JSON. A refusal or a lost connection becomes an InputError."""
        params = {"site": self._site, **query}
        try:
            answer = self._http.request(
                method, path, json=body, params=params, headers=self._headers
            )
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise InputError("--url", f"no answer from {self._http.base_url}: {error}") from None
        try:
            content = answer.json()
        except ValueError:
            raise InputError("--url", f"{answer.url} is not a Driftcharge service") from None
        if answer.status_code == httpx.codes.UNAUTHORIZED:
            raise InputError("--key", "refused; give a key here or in DRIFTCHARGE_ADMIN_KEY")
        if answer.is_error:
            raise InputError(f"{method} {path}", str(content.get("detail", answer.status_code)))
        return content
