"""The validated value types that settings are made of."""

import re
from datetime import date, datetime, time
from typing import Annotated, Any
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
)

from app.model.public_holidays import public_holidays


def if_mismatched(cause: str) -> WrapValidator:
    """Return a validator that words a pattern mismatch as `cause`. Put it after the pattern."""

    def check(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError as error:
            if error.errors()[0]["type"] == "string_pattern_mismatch":
                raise ValueError(cause) from None
            raise

    return WrapValidator(check)


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError, TypeError):
        raise ValueError("not an IANA time zone, such as Europe/Oslo") from None
    return name


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _written_time(value: Any) -> Any:
    """Refuse a number, which pydantic would read as a Unix time."""
    if isinstance(value, datetime) or (isinstance(value, str) and re.match(r"\d{4}-", value)):
        return value
    raise ValueError("must be a time with an offset, such as 2026-05-04T08:00:00+02:00")


def _in_range(value: datetime) -> datetime:
    if not 1970 < value.year < 2200:
        raise ValueError("must be in the years 1971 to 2199")
    return value


def _currency_code(code: str) -> str:
    if not re.fullmatch("[A-Za-z]{3}", code):
        raise ValueError("must be a code of three letters, such as EUR")
    return code.upper()


def _no_number(value: Any) -> Any:
    """Refuse a number: pydantic would read 7 as seven seconds past midnight."""
    if not isinstance(value, str | time):
        raise ValueError("must be a time of day, such as 07:00")
    return value


def _without_offset(value: time) -> time:
    if value.tzinfo is not None:
        raise ValueError("hours are in the site's zone and take no offset")
    return value


def _web_address(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("must be an address that starts with http:// or https://")
    return text


def _written_date(value: Any) -> Any:
    """Refuse a number, which pydantic would read as a Unix time."""
    if isinstance(value, date) or (isinstance(value, str) and re.match(r"\d{4}-", value)):
        return value
    raise ValueError("must be a date, such as 2026-12-25")


def _country_with_holidays(code: str) -> str:
    try:
        public_holidays(code, 2026)
    except NotImplementedError:
        raise ValueError(
            "is no country or region with known holidays, such as NO or DE-BY"
        ) from None
    return code


NUMBER = BeforeValidator(_not_boolean)
"""Refuses booleans. Put it after a type's bounds, so that they stay in its schema."""

Time = Annotated[AwareDatetime, BeforeValidator(_written_time), AfterValidator(_in_range)]
# JSON Schema's own format `time` requires an offset.
LocalTime = Annotated[
    time,
    BeforeValidator(_no_number),
    AfterValidator(_without_offset),
    WithJsonSchema({"type": "string", "pattern": r"^\d\d:\d\d(:\d\d(\.\d+)?)?$"}),
]
NO_SPACES = if_mismatched("may hold only ASCII letters, digits and signs, with no spaces")
Name = Annotated[str, Field(min_length=1, max_length=128, pattern=r"^[^\x00-\x1f\x7f]+$")]
Zone = Annotated[str, Field(max_length=64), AfterValidator(_known_zone)]
Amount = Annotated[float, Field(ge=0, le=1e7), NUMBER]
Positive = Annotated[float, Field(ge=1e-6, le=1e7), NUMBER]
PricePerMwh = Annotated[float, Field(ge=-1e7, le=1e7), NUMBER]
Priority = Annotated[int, Field(ge=-1_000_000, le=1_000_000), NUMBER]
Currency = Annotated[str, Field(max_length=16), AfterValidator(_currency_code)]
WebAddress = Annotated[
    str, Field(max_length=2000, pattern=r"^[!-~]+$"), NO_SPACES, AfterValidator(_web_address)
]


def _mail_address(value: str) -> str:
    if not re.fullmatch(r"[\w.+'=-]{1,64}@[A-Za-z0-9.-]{1,190}", value, re.ASCII):
        raise ValueError("must be an e-mail address such as name@example.com")
    return value


MailAddress = Annotated[str, AfterValidator(_mail_address)]
Token = Annotated[str, Field(max_length=2000, pattern=r"^[!-~]+$"), NO_SPACES]
Day = Annotated[date, BeforeValidator(_written_date)]
Country = Annotated[
    str,
    Field(pattern=r"^[A-Z]{2}(-[A-Z0-9]{1,3})?$"),
    if_mismatched("must be a country's code, such as NO, or a region's, such as DE-BY"),
    AfterValidator(_country_with_holidays),
]
Voltage = Annotated[float, Field(ge=50, le=1500), NUMBER]


class Settings(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )
