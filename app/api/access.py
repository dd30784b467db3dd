"""Authentication and roles: who is calling, and what their key allows."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Query, Request
from fastapi.requests import HTTPConnection
from fastapi.security import HTTPBearer

from app.model.keys import ADMINS, OPERATORS, REPORTERS, VIEWERS, Key, Role
from app.model.values import Name
from app.service.actions import keys, sign_ins
from app.service.actions.site.sites import DEFAULT
from app.service.connections.key_check import Caller, KeyCheck
from app.service.context import Service
from app.service.errors import ForbiddenError, UnknownKeyError

_BEARER = HTTPBearer(scheme_name="key", auto_error=False)


@dataclass(frozen=True)
class Access:
    """A caller whose key has been accepted for this route and site."""

    service: Service
    key: Key
    site_id: str


def bearer_of(request: Request) -> Caller:
    """Return the caller named by the `Authorization` header. Raise if there is none."""
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        raise UnknownKeyError("Authorization", "send the header Authorization: Bearer KEY")
    return Caller(keys.digest_of(secret.strip()), address_of(request))


def address_of(request: HTTPConnection) -> str:
    """Return the client's IP address: the connection's, or one that a trusted proxy forwarded."""
    client = request.scope.get("client")
    return str(client[0]) if client else ""


async def _bearer_or_cookie(request: Request, key_check: KeyCheck) -> Caller:
    headers = request.headers
    cookie = None if "authorization" in headers else request.cookies.get(request.state.cookie_name)
    if not cookie:
        return bearer_of(request)
    # SameSite lets through a page on another port, or on a sibling host.
    if headers.get("sec-fetch-site") in ("same-site", "cross-site"):
        raise ForbiddenError("Cookie", "counts only on requests from the console itself")
    is_read = request.method in ("GET", "HEAD")
    token = headers.get(sign_ins.TOKEN_HEADER, None if is_read else "")
    return await key_check.signed_in(cookie, token, address_of(request))


async def key_of(request: Request) -> Key:
    """Return the request's API key. It is looked up once for each request."""
    if "key" not in request.scope:
        key_check: KeyCheck = request.state.key_check
        request.scope["key"] = await key_check.key_of(await _bearer_or_cookie(request, key_check))
    key: Key = request.scope["key"]
    return key


def public_url(request: Request) -> str:
    """Return the URL at which drivers and chargers reach the service, with no trailing slash."""
    return str(request.state.public_url or request.base_url).rstrip("/")


def at_site(*roles: Role) -> Callable[..., Awaitable[Access]]:
    """Return a dependency that requires one of these roles at the site in the query."""

    async def admit(
        request: Request,
        _documented: Annotated[object, Depends(_BEARER)],
        site: Annotated[Name, Query(description="The site's id")] = DEFAULT,
    ) -> Access:
        key = await key_of(request)
        keys.require(key, roles, site)
        return Access(request.state.service, key, site)

    return admit


def anywhere(*roles: Role) -> Callable[..., Awaitable[Access]]:
    """Return a dependency that requires a role at any site. The route applies the key's scope."""

    async def admit(request: Request, _documented: Annotated[object, Depends(_BEARER)]) -> Access:
        key = await key_of(request)
        keys.require(key, roles)
        return Access(request.state.service, key, "")

    return admit


Viewer = Annotated[Access, Depends(at_site(*VIEWERS))]
Operator = Annotated[Access, Depends(at_site(*OPERATORS))]
Reporter = Annotated[Access, Depends(at_site(*REPORTERS))]
Admin = Annotated[Access, Depends(anywhere(*ADMINS))]
