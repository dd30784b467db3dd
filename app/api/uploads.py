"""File uploads. A file's format is detected from its content, whatever the headers say."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, HTTPException, Query, Request
from python_multipart.multipart import Field, File, FormParser

from app.api import bodies
from app.api.access import Access, Operator
from app.files.limits import MAX_FILE_BYTES
from app.files.prices.read import PriceFile, read_prices
from app.files.tables.options import DateOrder, DecimalMark, column_map
from app.files.tables.unclear import UnclearError, as_query
from app.model.errors import InputError
from app.model.values import Name
from app.service.actions.site import sites

_FORM_WRAPPING_BYTES = 10_000
_FORM = re.compile(rb"--([^\r\n]{1,200})\r\ncontent-", re.IGNORECASE)
_OWN_JSON = re.compile(rb'\s*+\{(\s*+\}?\s*+$|.*?"intervals"\s*:)', re.DOTALL)
_BINARY = {"type": "string", "format": "binary"}


def file_bodies(*optional: str) -> dict[str, object]:
    """Return the OpenAPI content of a body that `files_in` reads."""
    fields = dict.fromkeys(("file", *optional), _BINARY)
    form = {"type": "object", "properties": fields, "required": ["file"]}
    return {
        "application/octet-stream": {"schema": _BINARY},
        "multipart/form-data": {"schema": form},
    }


FILE_BODIES = file_bodies()


@dataclass(frozen=True)
class TableQuery:
    name: Annotated[Name | None, Query(description="The file's name, for messages")] = None
    timezone: Annotated[
        Name | None,
        Query(description="IANA zone of times for which the file gives none; else the site's"),
    ] = None
    date_order: Annotated[
        DateOrder | None, Query(description="Day or month first, where the dates do not tell")
    ] = None
    decimal: Annotated[
        DecimalMark | None, Query(description="The decimal mark, where the numbers do not tell")
    ] = None


@dataclass(frozen=True)
class FileQuery(TableQuery):
    column: Annotated[
        str | None,
        Query(max_length=1000, description="The price column, area or node, among several"),
    ] = None
    unit: Annotated[
        Name | None, Query(description="Such as EUR/MWh or ct/kWh, where the file does not say")
    ] = None
    map: Annotated[
        list[Name] | None, Query(max_length=6, description="FIELD=COLUMN, such as end=Time")
    ] = None
    preview: Annotated[bool, Query(description="Answer with what was read; store nothing")] = False


@dataclass(frozen=True)
class Upload:
    """An uploaded price file. Its methods parse it, so call them in a thread."""

    access: Access
    query: FileQuery
    data: bytes

    def is_own_json(self) -> bool:
        """Return whether the body is the API's own JSON of intervals, not a publisher's file."""
        return bool(_OWN_JSON.match(self.data))

    def prices(self) -> PriceFile:
        query, access = self.query, self.access
        name, data = unwrapped(self.data)
        timezone = query.timezone or sites.settings(access.service, access.site_id).timezone
        with in_query_words():
            return read_prices(
                data,
                query.name or name,
                timezone=timezone,
                column=query.column,
                unit=query.unit,
                date_order=query.date_order,
                decimal=query.decimal,
                mapping=column_map(query.map),
            )


@contextmanager
def in_query_words() -> Iterator[None]:
    """Reword a file reader's errors, so that they name query parameters and not CLI flags."""
    try:
        yield
    except MemoryError:
        raise HTTPException(413, "The service lacks the memory for this file.") from None
    except UnclearError as error:
        where = "" if error.where.startswith("--") else f"{error.where}: "
        cause = where + as_query(error.cause)
        raise UnclearError(error.option, cause, error.option, error.choices) from None
    except InputError as error:
        raise InputError(error.where, as_query(error.cause)) from None


async def receive(
    request: Request, access: Operator, query: Annotated[FileQuery, Depends()]
) -> Upload:
    """Read an upload. It runs after the key is accepted, so no unauthenticated body is read."""
    return Upload(access, query, await file_body(request))


async def receive_list(request: Request, _access: Operator) -> tuple[str, bytes]:
    """Return the name and content of a file that takes no options."""
    return unwrapped(await file_body(request))


async def file_body(request: Request) -> bytes:
    refusal = f"A file is at most {MAX_FILE_BYTES:,} bytes."
    return await bodies.read(request, MAX_FILE_BYTES + _FORM_WRAPPING_BYTES, refusal)


def unwrapped(data: bytes) -> tuple[str, bytes]:
    """Return the file's name and content, from a multipart form if the body is one."""
    return files_in(data)["file"]


def files_in(data: bytes, *optional: str) -> dict[str, tuple[str, bytes]]:
    """Return the name and content of `file`, and of the `optional` fields that a form has."""
    if not (form := _FORM.match(data)):
        return {"file": ("file", data)}
    parts: dict[str, Field | File] = {}
    ended: list[bool] = []
    fields = ("file", *optional)

    def keep(part: Field | File) -> None:
        field = (part.field_name or b"").decode(errors="replace")
        if field in parts or field not in fields:
            named = " and ".join(f"`{each}`" for each in fields)
            raise InputError("body", f"a form holds only {named}, once; options go in the query")
        parts[field] = part

    config = {"MAX_MEMORY_FILE_SIZE": len(data)}
    try:
        FormParser(
            "multipart/form-data", keep, keep, lambda: ended.append(True), form[1], config=config
        ).write(data)
    except InputError:
        raise
    except ValueError:
        ended.clear()
    if not (parts and ended):
        raise InputError("body", "is a multipart form that is damaged or cut short")
    if "file" not in parts:
        raise InputError("body", "the form lacks `file`")
    return {field: _content(field, part) for field, part in parts.items()}


def _content(field: str, part: Field | File) -> tuple[str, bytes]:
    if isinstance(part, Field):
        return field, part.value or b""
    name = (part.file_name or b"").decode(errors="replace")[:128]
    part.file_object.seek(0)
    return name if name and name.isprintable() else field, part.file_object.read()
