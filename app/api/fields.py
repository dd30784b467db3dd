"""The kinds of value that requests and answers are made of."""

import re
from datetime import datetime
from typing import Annotated, Any

from fastapi import Query
from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field

from app.model import site
from app.model.errors import InputError
from app.model.slots import to_datetime

# In a query string, an unescaped + arrives as a space.
_LOST_PLUS = re.compile(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$")
_DATE = re.compile(r"\d{4}-")


def _as_text(value: Any) -> str:
    if not isinstance(value, str) or not _DATE.match(value):
        raise ValueError("must be a time with an offset, such as 2026-05-04T08:00:00+02:00")
    return _LOST_PLUS.sub(r"\1+\2", value)


def _in_range(value: datetime) -> datetime:
    if not 1970 < value.year < 2200:
        raise ValueError("must be in the years 1971 to 2199")
    return value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


Time = Annotated[AwareDatetime, BeforeValidator(_as_text), AfterValidator(_in_range)]
Amount = Annotated[site.Amount, BeforeValidator(_not_boolean)]
Positive = Annotated[site.Positive, BeforeValidator(_not_boolean)]
Signed = Annotated[float, Field(ge=-1e7, le=1e7), BeforeValidator(_not_boolean)]
PricePerMwh = Annotated[site.PricePerMwh, BeforeValidator(_not_boolean)]

Start = Annotated[Time | None, Query(description="From this time")]
End = Annotated[Time | None, Query(description="Up to this time")]
Limit = Annotated[int, Query(ge=1, le=10_000, description="The most rows in a page")]
PAGE = 1000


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
