"""Who is asking, and whether they may."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated

from fastapi import Depends, HTTPException, Query, Request
from fastapi.security import HTTPBearer
from redis import RedisError

from app.api.failures import MAX_FAILURES, Failures
from app.model.site import Name
from app.service import keys, sign_ins
from app.service.context import Service
from app.service.errors import ForbiddenError, UnknownKeyError
from app.service.sites import DEFAULT
from app.store.keys import Key, Role
from app.store.live import Found

ADMINS: tuple[Role, ...] = ("admin",)
OPERATORS: tuple[Role, ...] = (*ADMINS, "operator")
VIEWERS: tuple[Role, ...] = (*OPERATORS, "viewer")

_BEARER = HTTPBearer(scheme_name="key", auto_error=False)


@dataclass(frozen=True)
class Access:
    """A caller whose key has been accepted for this route and site."""

    service: Service
    key: Key
    site_id: str


def digest_in(request: Request) -> str:
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        raise UnknownKeyError("Authorization", "send the header Authorization: Bearer KEY")
    return keys.digest_of(secret.strip())


async def _digest_of_caller(request: Request) -> str:
    """By its key, or else by the console's cookie. Polls take only `digest_in`."""
    headers = request.headers
    cookie = None if "authorization" in headers else request.cookies.get(request.state.cookie_name)
    if not cookie:
        return digest_in(request)
    # SameSite lets through a page on another port, or on a sibling host.
    if headers.get("sec-fetch-site") in ("same-site", "cross-site"):
        raise ForbiddenError("Cookie", "counts only on requests from the console itself")
    is_read = request.method in ("GET", "HEAD")
    token = headers.get(sign_ins.TOKEN_HEADER, None if is_read else "")
    failures: Failures = request.state.failures
    try:
        find = partial(sign_ins.key_digest, request.state.service, cookie, token)
        return await failures.look_up(request, find)
    except UnknownKeyError:
        # Never a 429: the 401 is what makes the console ask for a key.
        await failures.count(request)
        raise


async def look_up(request: Request, site_id: str = "", field: str = "") -> tuple[Key, Found]:
    """The caller's key and one field of a site's live state, in one trip to Redis."""
    digest, state = await _digest_of_caller(request), request.scope["state"]
    try:
        found: Found = await state["service"].live.read(state["redis"], digest, site_id, field)
    except RedisError:
        found = Found()
    return await accepted(request, digest, found), found


async def accepted(request: Request, digest: str, found: Found) -> Key:
    state = request.scope["state"]
    failures: Failures = state["failures"]
    key = found.key or await failures.look_up(request, partial(keys.find, state["service"], digest))
    if key and key.revoked_s is None:
        return key
    if wait_s := await failures.count(request):
        cause = f"This address has had over {MAX_FAILURES} failed sign-ins in a minute."
        raise HTTPException(
            429, f"This key is unknown or revoked. {cause}", {"Retry-After": str(wait_s)}
        )
    raise UnknownKeyError("Authorization", "this key is unknown or revoked")


async def caller(request: Request) -> Key:
    """Looked up once for a request."""
    if "key" not in request.scope:
        request.scope["key"], _ = await look_up(request)
    key: Key = request.scope["key"]
    return key


def check(key: Key, roles: tuple[Role, ...], site_id: str | None = None) -> None:
    if key.role not in roles:
        raise ForbiddenError("Authorization", f"needs the role {' or '.join(roles)}")
    if site_id is not None and key.sites is not None and site_id not in key.sites:
        raise ForbiddenError("site", f"this key is for {', '.join(key.sites)}; pass ?site=")


def check_charger(key: Key, charger_id: str) -> None:
    if key.charger_id not in (None, charger_id):
        raise ForbiddenError("charger_id", f"this key is for the charger {key.charger_id!r}")


def check_every_site(key: Key) -> None:
    if key.sites is not None:
        raise ForbiddenError("Authorization", "needs a key that is not limited to some sites")


def at_site(*roles: Role) -> Callable[..., Awaitable[Access]]:
    async def admit(
        request: Request,
        _documented: Annotated[object, Depends(_BEARER)],
        site: Annotated[Name, Query(description="The site's id")] = DEFAULT,
    ) -> Access:
        key = await caller(request)
        check(key, roles, site)
        return Access(request.state.service, key, site)

    return admit


def anywhere(*roles: Role) -> Callable[..., Awaitable[Access]]:
    """For routes that are not about one site; they apply the key's scope themselves."""

    async def admit(request: Request, _documented: Annotated[object, Depends(_BEARER)]) -> Access:
        key = await caller(request)
        check(key, roles)
        return Access(request.state.service, key, "")

    return admit


Viewer = Annotated[Access, Depends(at_site(*VIEWERS))]
Operator = Annotated[Access, Depends(at_site(*OPERATORS))]
Reporter = Annotated[Access, Depends(at_site(*OPERATORS, "charger"))]
Admin = Annotated[Access, Depends(anywhere(*ADMINS))]
