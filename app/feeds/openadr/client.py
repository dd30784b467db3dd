"""Requests to a VTN: its token, its listings page by page, and reports."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import Any
from urllib.parse import quote_plus

import httpx
from msgspec import Struct

from app.feeds.openadr.models import Identified, Program, parse
from app.feeds.web import FetchError, Reply, Web, number_at, value_at
from app.files.json_text import parse_json
from app.model.errors import InputError
from app.model.grid.openadr import Vtn

MAX_NAMED = 20
PAGE_SIZE, MAX_PAGES = 50, 100
MAX_BYTES, MAX_S = 8_000_000, 45
TOKEN_S, TOKEN_MARGIN_S = 3600, 90
"""How long a token lasts if its server does not say, and how early it is renewed."""
_ERROR_FIELDS = ("title", "detail", "error", "error_description")


class Token(Struct, frozen=True):
    value: str
    until_s: float


class Client:
    """The requests of one fetch from the VTN. Keep `token` for the next fetch."""

    def __init__(self, vtn: Vtn, secret: str | None, token: Token | None, now_s: float) -> None:
        self._vtn, self._secret, self._now_s = vtn, secret or "", now_s
        self.token = token if token and now_s < token.until_s else None
        self._may_renew = bool(vtn.client_id)
        self._web = self._connect()

    def program(self) -> Program:
        """Find the site's programme by its name or id, or else take the only one."""
        wanted = self._vtn.program
        # 3.1 shows an object with targets only to a client that names one of them.
        queries = [{}, self._targets()] if self._vtn.targets else [{}]
        names = []
        for query in queries:
            found = [parse(Program, each, "program") for each in self._list("programs", query)]
            matches = [each for each in found if wanted in (None, each.id, each.program_name)]
            if len(matches) == 1:
                return matches[0]
            names += [each.program_name[:60] for each in found]
        offered = ", ".join(list(dict.fromkeys(names))[:MAX_NAMED]) or "none"
        cause = f"there is no programme {wanted!r}" if wanted else "name the site's programme"
        raise FetchError(f"{cause}; the server has: {offered}")

    def events(self, program_id: str) -> Iterator[dict[str, Any]]:
        """Yield each event as it was sent. The list is complete only if no error is raised."""
        active = {"active": "true"} if self._vtn.version == "3.1" else {}
        return self._list("events", {"programID": program_id} | active | self._targets())

    def report(self, body: dict[str, Any]) -> None:
        reply = self._request("reports", body=body)
        if reply.status != httpx.codes.CONFLICT:  # the server has it already
            self._check(reply, "a report")

    def _targets(self) -> dict[str, Any]:
        vtn = self._vtn
        if vtn.target_type:
            return {"targetType": vtn.target_type, "targetValues": vtn.targets}
        return {"targets": vtn.targets} if vtn.targets else {}

    def _list(self, path: str, query: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Yield every object of a listing, page by page.

        Pages overlap by one, since a deletion between two of them would hide an object. A short
        page is not taken for the last: a server may have a lower limit of its own.
        """
        ids: list[str] = []
        for number in count():
            if number == MAX_PAGES:
                raise FetchError(f"/{path} has more than {MAX_PAGES} pages")
            overlap = ids[-1:]
            page = self._page(path, query | {"skip": len(ids) - len(overlap), "limit": PAGE_SIZE})
            own = [parse(Identified, each, f"/{path}").id for each in page]
            if own == overlap or (own == ids and len(own) != PAGE_SIZE):  # or it ignores `skip`
                return
            if own[: len(overlap)] != overlap:
                raise FetchError(f"/{path} changed between two pages")
            ids += own[len(overlap) :]
            yield from page[len(overlap) :]

    def _page(self, path: str, query: dict[str, Any]) -> list[Any]:
        page = self._check(self._request(path, query), f"/{path}").json()
        if not isinstance(page, list):
            raise FetchError(f"the reply to /{path} is not a list")
        return page

    def _request(self, path: str, query: dict[str, Any] | None = None, body: Any = None) -> Reply:
        if self._may_renew and self.token is None:
            self._renew()
        reply = self._web.request(path, query, body)
        # 3.0 has no 401, and answers an old token with 403.
        if self._may_renew and reply.status in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN):
            self._renew()
            return self._web.request(path, query, body)
        return reply

    def _connect(self) -> Web:
        bearer = self.token.value if self.token else None
        return Web(self._vtn.url.rstrip("/") + "/", MAX_BYTES, MAX_S, bearer=bearer)

    def _renew(self) -> None:
        vtn, self.token, self._may_renew = self._vtn, None, False
        self._web = self._connect()
        form = {"grant_type": "client_credentials", "client_id": vtn.client_id}
        form |= {"client_secret": self._secret}
        form |= {"scope": vtn.oauth_scope} if vtn.oauth_scope else {}
        web = Web(vtn.token_url, MAX_BYTES, MAX_S) if vtn.token_url else self._web
        reply = web.request(vtn.token_url or self._token_url(), body=httpx.QueryParams(form))
        granted = self._check(reply, "the request for a token").json()
        value, lasts_s = value_at(granted, "access_token"), number_at(granted, "expires_in")
        if not (isinstance(value, str) and value and value.isascii() and value.isprintable()):
            raise FetchError("the reply to the request for a token has no access_token")
        lasts_s = lasts_s if math.isfinite(lasts_s) else TOKEN_S
        self.token = Token(value, self._now_s + lasts_s - TOKEN_MARGIN_S)
        self._web = self._connect()

    def _token_url(self) -> str:
        """Find the token URL. Only an admin's setting may send the secret to another host."""
        if self._vtn.version == "3.0":
            return "auth/token"
        url = value_at(
            self._check(self._web.request("auth/server"), "/auth/server").json(), "tokenURL"
        )
        if not isinstance(url, str):
            raise FetchError("the reply to /auth/server has no tokenURL")
        if not self._web.is_same_server(url):
            cause = f"the server's tokens come from {url[:200]}"
            raise FetchError(f"{cause}; if you trust that, give it as the token address")
        return url

    def _check(self, reply: Reply, what: str) -> Reply:
        """Return a successful reply, or raise the server's error text without any secret in it."""
        if reply.is_success:
            return reply
        text = reply.data.decode(errors="replace")
        with suppress(InputError):
            problem = parse_json(reply.data, "the reply")
            parts = [value_at(problem, name) for name in _ERROR_FIELDS]
            text = ": ".join(each for each in parts if isinstance(each, str)) or text
        for secret in filter(None, (self._secret, self.token.value if self.token else "")):
            for spelling in (secret, quote_plus(secret), json.dumps(secret)[1:-1]):
                text = text.replace(spelling, "***")
        summary = reply._replace(data=text.encode(errors="replace")).summary
        raise FetchError(f"the server answered {what} with {summary}", reply.retry_after)
