"""The files of the console, the driver's page and `/docs`. None comes from another host."""

import gzip
import hashlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse

router = APIRouter(include_in_schema=False)

_FOLDER = Path(__file__).parents[2] / "console"
_FROM_PACKAGES = {
    "plotly.min.js": ("plotly", "package_data"),
    "swagger-ui-bundle.js": ("fastapi_offline", "static"),
    "swagger-ui.css": ("fastapi_offline", "static"),
}
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".json": "application/json",
    ".svg": "image/svg+xml",
}
_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self' data:; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


@router.get("/")
def get_page(request: Request) -> Response:
    return get_file(request, "index.html")


@router.get("/docs")
def get_docs(request: Request) -> Response:
    return get_file(request, "docs.html")


@router.get("/drive")
def get_drive(request: Request) -> Response:
    return get_file(request, "drive.html")


@router.get("/console/{name:path}")
def get_file(request: Request, name: str) -> Response:
    if name not in _paths():
        raise HTTPException(404)
    gzipped, tag = _gzipped(name)
    caching = "max-age=86400" if name in _FROM_PACKAGES else "no-cache"
    headers = _SECURITY_HEADERS | {
        "ETag": f'W/"{tag}"',
        "Cache-Control": caching,
        "Vary": "Accept-Encoding",
    }
    if tag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    kind = _TYPES[Path(name).suffix]
    if "gzip" in request.headers.get("accept-encoding", ""):
        return Response(gzipped, media_type=kind, headers=headers | {"Content-Encoding": "gzip"})
    return Response(gzip.decompress(gzipped), media_type=kind, headers=headers)


def printable(page: str) -> Response:
    """Answer with a generated page, which must not be cached."""
    return HTMLResponse(page, headers=_SECURITY_HEADERS | {"Cache-Control": "no-store"})


@cache
def _paths() -> dict[str, Path]:
    own = (path for path in _FOLDER.rglob("*") if path.suffix in _TYPES)
    paths = {path.relative_to(_FOLDER).as_posix(): path for path in own}
    for name, (package, folder) in _FROM_PACKAGES.items():
        found = find_spec(package)
        assert found and found.origin
        paths[name] = Path(found.origin).parent / folder / name
    return paths


@cache
def _gzipped(name: str) -> tuple[bytes, str]:
    """Return a file's compressed content and its ETag."""
    content = _paths()[name].read_bytes()
    return gzip.compress(content, 6), hashlib.blake2b(content, digest_size=12).hexdigest()
