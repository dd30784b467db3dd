"""CSV exports. They have every row, read from the store a page at a time as they are sent."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Annotated, Any, Literal, TypeVar

from fastapi import Depends, Query, Request, Response
from fastapi.responses import StreamingResponse

from app.files.export import csv_lines

PAGE_ROWS = 2000
CSV_ANSWER: dict[int | str, dict[str, Any]] = {
    200: {"content": {"text/csv": {"schema": {"type": "string"}}}}
}
_ACCEPTED = re.compile(r"(text/csv|application/json)(?:[^,]*?;\s*q=([01](?:\.\d+)?))?")

Row = TypeVar("Row")
Cursor = TypeVar("Cursor")


async def _wants_csv(
    request: Request,
    response: Response,
    asked: Annotated[
        Literal["json", "csv"] | None,
        Query(alias="format", description="`csv`, like `Accept: text/csv`: every row, unpaged"),
    ] = None,
) -> bool:
    response.headers["Vary"] = "Accept"
    if asked:
        return asked == "csv"
    accepted = _ACCEPTED.findall(request.headers.get("accept", "")[:500].lower())
    weights = {kind: float(weight or 1) for kind, weight in accepted}
    return weights.get("text/csv", 0) > weights.get("application/json", 0)


WantsCsv = Annotated[bool, Depends(_wants_csv)]


def every_row(
    page: Callable[[Cursor, int], tuple[list[Row], Cursor | None]], cursor: Cursor
) -> Iterator[Row]:
    """Iterate over all pages. The first is read immediately, while an error can still be sent."""

    def rows_from(rows: list[Row], after: Cursor | None) -> Iterator[Row]:
        yield from rows
        while after is not None:
            rows, after = page(after, PAGE_ROWS)
            yield from rows

    return rows_from(*page(cursor, PAGE_ROWS))


def csv_answer(name: str, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> Response:
    lines = csv_lines(columns, ([row[column] for column in columns] for row in rows))
    # Each chunk costs a trip to a thread.
    chunks = iter(lambda: "".join(islice(lines, PAGE_ROWS)), "")
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"', "Vary": "Accept"}
    return StreamingResponse(chunks, media_type="text/csv", headers=headers)
