"""Types and conversions that requests and answers share."""

import re
from datetime import datetime
from typing import Annotated, Any

from fastapi import Query
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from app.model.errors import InputError
from app.model.slots import to_datetime
from app.model.values import NUMBER, Time, if_mismatched

# In a query string, an unescaped + arrives as a space.
_LOST_PLUS = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$")


def _restore_plus(value: Any) -> Any:
    return _LOST_PLUS.sub(r"\1+\2", value) if isinstance(value, str) else value


QueryTime = Annotated[Time, BeforeValidator(_restore_plus)]
Signed = Annotated[float, Field(ge=-1e7, le=1e7), NUMBER]

FROM_NEXT = if_mismatched("must be the last page's `next`, as it was given")
Start = Annotated[QueryTime | None, Query(description="From this time")]
End = Annotated[QueryTime | None, Query(description="Up to this time")]
Limit = Annotated[int, Query(ge=1, le=10_000, description="The most rows in a page")]
PAGE = 1000
MAX_FIELD_CHARACTERS = 200
"""An error repeats at most this much of a field name that a client sent."""


class Body(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )


class Answer(BaseModel):
    model_config = ConfigDict(from_attributes=True, use_attribute_docstrings=True)


def example(**values: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [values]})


def seconds(time: datetime | None) -> float | None:
    return None if time is None else time.timestamp()


def moment(time_s: float | None) -> datetime | None:
    return None if time_s is None else to_datetime(time_s)


def period(start: datetime | None, end: datetime | None) -> tuple[float | None, float | None]:
    if start and end and end < start:
        raise InputError("end", "is before start")
    return seconds(start), seconds(end)


def checked_patch(patch: dict[str, Any], whole: type[Body], secret: type[Body]) -> dict[str, Any]:
    """Refuse fields that `whole` lacks, and validate the patch's `secret` fields."""
    for name in patch.keys() - whole.model_fields.keys():
        raise InputError(name[:MAX_FIELD_CHARACTERS], "is not a known field")
    given = {name: patch[name] for name in secret.model_fields if name in patch}
    return patch | secret.model_validate(given).model_dump(exclude_unset=True)
