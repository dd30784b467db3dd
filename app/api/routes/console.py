"""The console's files, and the routes that only it uses. None of them is public."""

import gzip
import hashlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import msgspec
from fastapi import APIRouter, Depends, HTTPException, Request, Response

from app.api.access import Access, Viewer, anywhere, bearer_of
from app.api.fields import Answer
from app.model.keys import VIEWERS
from app.model.slots import SLOT_S
from app.service.actions import sign_ins
from app.service.reports.timeline import timeline

router = APIRouter(include_in_schema=False)
Anyone = Annotated[Access, Depends(anywhere(*VIEWERS))]

_FOLDER = Path(__file__).parents[2] / "console"
_PLOTLY = "plotly.min.js"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_GUARDS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_SERIES = "cars_kw", "building_kw", "greedy_kw", "limit_kw", "price_per_mwh", "expected_per_mwh"


class Who(Answer):
    role: str


class SignedIn(Who):
    token: str


@router.post("/console/sign-in")
def sign_in(request: Request, response: Response, access: Anyone) -> SignedIn:
    bearer_of(request)  # Only a key will do: a cookie that could renew itself would never expire.
    name = request.state.cookie_name
    if earlier := request.cookies.get(name):
        sign_ins.end(access.service, earlier)
    cookie, token = sign_ins.begin(access.service, access.key)
    response.set_cookie(
        name, cookie, sign_ins.LIFETIME_S, secure=_is_tls(request), httponly=True, samesite="strict"
    )
    response.headers["Cache-Control"] = "no-store"
    return SignedIn(role=access.key.role, token=token)


@router.get("/console/sign-in")
def get_sign_in(access: Anyone) -> Who:
    return Who.model_validate(access.key)


@router.delete("/console/sign-in", status_code=204)
def sign_out(request: Request, response: Response, access: Anyone) -> None:
    name = request.state.cookie_name
    sign_ins.end(access.service, request.cookies.get(name, ""))
    response.delete_cookie(name, secure=_is_tls(request), httponly=True, samesite="strict")


def _is_tls(request: Request) -> bool:
    """The service sits behind whatever ends TLS. A forged claim only restricts its own cookie."""
    claims = request.headers.get("origin", ""), request.headers.get("x-forwarded-proto", "")
    return any(claim.startswith("https") for claim in (request.scope["scheme"], *claims))


@router.get("/console/timeline")
def get_timeline(access: Viewer) -> Response:
    found = timeline(access.service, access.site_id)
    body = {
        "timezone": found.site.timezone,
        "start_s": found.first_slot * SLOT_S,
        "step_s": SLOT_S,
        "present": found.slot - found.first_slot,
        **{name: getattr(found, name).round(2).tolist() for name in _SERIES},
    }
    # msgspec writes NaN as null.
    return Response(msgspec.json.encode(body), media_type="application/json")


@router.api_route("/", methods=["GET", "HEAD"])
def get_page(request: Request) -> Response:
    return get_file(request, "index.html")


@router.get("/console/{name}")
def get_file(request: Request, name: str) -> Response:
    if name not in _paths():
        raise HTTPException(404)
    packed, tag = _packed(name)
    keep = "max-age=86400" if name == _PLOTLY else "no-cache"
    headers = _GUARDS | {"ETag": f'W/"{tag}"', "Cache-Control": keep, "Vary": "Accept-Encoding"}
    if tag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    kind = _TYPES[Path(name).suffix]
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Response(packed, media_type=kind, headers=headers | {"Content-Encoding": "gzip"})
    return Response(gzip.decompress(packed), media_type=kind, headers=headers)


@cache
def _paths() -> dict[str, Path]:
    plotly = find_spec("plotly")
    assert plotly and plotly.origin
    own = {path.name: path for path in _FOLDER.iterdir() if path.suffix in _TYPES}
    return own | {_PLOTLY: Path(plotly.origin).parent / "package_data" / _PLOTLY}


@cache
def _packed(name: str) -> tuple[bytes, str]:
    content = _paths()[name].read_bytes()
    return gzip.compress(content, 6), hashlib.blake2b(content, digest_size=12).hexdigest()
