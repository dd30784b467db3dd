"""Every error is an RFC 9457 problem."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import iter_route_contexts
from pydantic import BaseModel, Field, ValidationError
from starlette.exceptions import HTTPException

from app.api.fields import MAX_FIELD_CHARACTERS
from app.files.tables.unclear import UnclearError
from app.model.errors import InputError, in_plain_words
from app.service import errors
from app.service.logs import log
from app.store.postgres.database import UNAVAILABLE

MEDIA_TYPE = "application/problem+json"
MAX_FAULTS = 20
SHAPES = ONE, BATCH = "(one)", "(batch)"
"""Tags for a body's two shapes, which are no part of a field's name."""

_STATUS: dict[type, int] = {
    errors.UnknownKeyError: 401,
    errors.ForbiddenError: 403,
    errors.NotFoundError: 404,
    errors.ConflictError: 409,
    errors.ChangedError: 412,
    errors.UnavailableError: 503,
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "5"}}


class Fault(BaseModel):
    field: str
    message: str
    choices: list[str] = Field([], description="Values of this query parameter that would do")


class Problem(BaseModel):
    type: str
    title: str
    status: int
    detail: str
    errors: list[Fault]


def problem(
    status: int,
    faults: Sequence[tuple[str, str]] = (),
    detail: str = "",
    headers: Mapping[str, str] | None = None,
    choices: Sequence[str] = (),
) -> Response:
    offer = {"choices": choices} if choices else {}
    body = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": detail or "; ".join(f"{field}: {message}" for field, message in faults),
        "errors": [{"field": field, "message": message} | offer for field, message in faults],
    }
    return Response(json.dumps(body), status, headers or _HEADERS.get(status), MEDIA_TYPE)


def _fault(error: Mapping[str, Any]) -> tuple[str, str]:
    """Return the field and the message of a validation error."""
    place, *path = error["loc"]
    field = ".".join(str(part) for part in path if part not in SHAPES)
    message = in_plain_words(error)
    if error["type"] == "value_error":
        # A check across fields names the one at fault in its message.
        inner, colon, rest = message.partition(": ")
        if colon and " " not in inner:
            field, message = f"{field}.{inner}".lstrip("."), rest
    return field[:MAX_FIELD_CHARACTERS] or place, message


@contextmanager
def in_body() -> Iterator[None]:
    """Report a route's own validation errors as errors in the request's body."""
    try:
        yield
    except ValidationError as error:
        faults = [{**fault, "loc": ("body", *fault["loc"])} for fault in error.errors()]
        raise RequestValidationError(faults) from None


def _allowed(app: FastAPI, path: str) -> str:
    """Return a path's `Allow` header. Starlette would list only its first route's methods."""
    routes = [r for r in iter_route_contexts(app.routes) if r.methods and r.path_regex.match(path)]
    methods = {method for route in routes for method in route.methods or ()}
    return ", ".join(sorted(methods | {"HEAD"} if "GET" in methods else methods))


def install(app: FastAPI) -> None:
    @app.exception_handler(InputError)
    async def refused(_request: Request, error: InputError) -> Response:
        choices = error.choices if isinstance(error, UnclearError) else ()
        return problem(_STATUS.get(type(error), 422), [(error.where, error.cause)], choices=choices)

    @app.exception_handler(errors.TooManyError)
    async def throttled(_request: Request, error: errors.TooManyError) -> Response:
        return problem(429, detail=str(error), headers={"Retry-After": str(error.wait_s)})

    @app.exception_handler(RequestValidationError)
    async def malformed(_request: Request, error: RequestValidationError) -> Response:
        return problem(422, [_fault(each) for each in error.errors()[:MAX_FAULTS]])

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> Response:
        is_wrong_method = error.status_code == HTTPStatus.METHOD_NOT_ALLOWED
        headers = (
            {"Allow": _allowed(app, request.scope["path"])} if is_wrong_method else error.headers
        )
        return problem(error.status_code, detail=error.detail, headers=headers)

    @app.exception_handler(Exception)
    async def crashed(_request: Request, _error: Exception) -> Response:
        return problem(500, detail="Something failed on our side; the service's log has the cause.")

    async def unavailable(_request: Request, error: Exception) -> Response:
        log.warning("Postgres is out of reach", error=str(error).partition("\n")[0])
        return problem(503, detail="The database is out of reach. Send the request again.")

    for kind in UNAVAILABLE:
        app.add_exception_handler(kind, unavailable)


def document(schema: dict[str, Any]) -> None:
    """Put problems in the OpenAPI document in place of FastAPI's own error shape."""
    schemas = schema.setdefault("components", {}).setdefault("schemas", {})
    for unused in ("HTTPValidationError", "ValidationError"):
        schemas.pop(unused, None)
    own = Problem.model_json_schema(ref_template="#/components/schemas/{model}")
    schemas.update(own.pop("$defs"), Problem=own)
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    for path in schema["paths"].values():
        for operation in path.values():
            responses = operation["responses"]
            responses.pop("422", None)
            responses["4XX"] = {"description": "Refused; nothing changed", "content": content}
            responses["503"] = {"description": "Retry after `Retry-After`", "content": content}
