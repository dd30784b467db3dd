"""Germany's section 14a input: the contact or the value in watts by which the grid dims loads."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.model.energy.meters import MISSED_READS, Endpoint, Register, Topic
from app.model.errors import InputError
from app.model.grid.grid_limits import DIMMING, GridLimit
from app.model.values import NUMBER, Amount, Name, Positive, Settings, WebAddress

FLOOR_KW = 4.2
_SIMULTANEITY = {2: 0.8, 3: 0.75, 4: 0.7, 5: 0.65, 6: 0.6, 7: 0.55, 8: 0.5}
_SIMULTANEITY_OF_MORE = 0.45
_CONTACT_WORDS = {"true": 1, "on": 1, "closed": 1, "false": 0, "off": 0, "open": 0}
_NEEDS = {
    "modbus": ("host", "modbus"),
    "http": ("url", "path"),
    "mqtt": ("topic", "path"),
    "pushed": (),
}
MAX_W = 1e10
SIGNAL, SILENT = "signal", "silent"
"""The ids of two limits: the one that the input requests, and the safe one while it is silent."""


def floor_kw(devices: int) -> float:
    """Return the minimum power that the grid operator must leave this many devices together."""
    return round(
        FLOOR_KW * (1 + max(devices - 1, 0) * _SIMULTANEITY.get(devices, _SIMULTANEITY_OF_MORE)), 2
    )


class Place(Settings):
    """Where a Modbus device has the value. Addresses count from 0."""

    address: Register
    table: Literal["coil", "discrete", "input", "holding"] = "discrete"
    number: Literal["uint16", "int16", "uint32", "int32", "float32"] = "uint16"
    """The number format of an input or holding register."""
    low_word_first: bool = False


class Dimming(Endpoint):
    kind: Literal["modbus", "http", "mqtt", "pushed"]
    """How the input is read. With `pushed`, its value is posted to the API."""
    signal: Literal["contact", "watts"] = "contact"
    modbus: Place | None = None
    url: WebAddress | None = Field(None, repr=False)
    topic: Topic | None = None
    """A topic on the site's MQTT broker."""
    path: Name | None = None
    """The path into the JSON reply, with dots between the keys. `.` reads a bare value."""
    invert: bool = False
    """Whether the open contact means dimming, and not the closed one."""
    watts_per_unit: Positive = 1
    no_limit_value: Annotated[float, NUMBER] | None = None
    """The value that means no limit, such as 0 or -1."""
    limit_kw: Amount | None = None
    """The limit while a contact is dimming. If left out, the legal minimum for the devices."""
    safe_kw: Amount | None = None
    """The limit while the input is silent. If left out, `limit_kw`."""
    timeout_s: Annotated[float, Field(ge=3, le=86_400), NUMBER] = 120
    """The input counts as silent after this long without a valid value."""
    every_s: Annotated[float, Field(ge=1, le=60), NUMBER] = 3

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        self.check_parts(self.kind, _NEEDS[self.kind], ("host", "modbus", "url", "topic", "path"))
        if self.signal == "watts" and self.modbus and self.modbus.table in ("coil", "discrete"):
            raise ValueError("modbus.table: watts need an input or a holding register")
        if self.signal == "watts" and self.invert:
            raise ValueError("invert: is only for a contact")
        if self.kind in ("modbus", "http") and self.timeout_s < MISSED_READS * self.every_s:
            raise ValueError(f"timeout_s: must be at least {MISSED_READS} times every_s")
        return self

    def with_figures(self, proposed_kw: float) -> Self:
        """Return a copy with both limits filled in, so that they do not change with the devices."""
        limit_kw = proposed_kw if self.limit_kw is None else self.limit_kw
        safe_kw = limit_kw if self.safe_kw is None else self.safe_kw
        return self.model_copy(update={"limit_kw": limit_kw, "safe_kw": safe_kw})

    @property
    def safe_limit(self) -> GridLimit:
        return _limit(SILENT, self.safe_kw, "The safe limit, while the input gives no value")

    def limits_for(self, value: object) -> list[GridLimit]:
        """Return the limit that this value requests, if any. An unclear value is an error."""
        if self.signal == "contact":
            number = _CONTACT_WORDS.get(str(value).strip().lower(), _number(value))
            if number not in (0, 1):
                raise InputError("value", f"{_shown(value)} is no state of a contact, like 0 or 1")
            return [_limit(SIGNAL, self.limit_kw)] if bool(number) != self.invert else []
        if (number := _number(value)) == self.no_limit_value:
            return []
        if not 0 <= (watts := number * self.watts_per_unit) <= MAX_W:
            raise InputError("value", f"{_shown(value)} is no limit in watts")
        return [_limit(SIGNAL, round(watts) / 1000)]


def _limit(name: str, limit_kw: float | None, note: str = "") -> GridLimit:
    return GridLimit(source=DIMMING, id=name, scope="controllable", limit_kw=limit_kw, note=note)


def _number(value: object) -> float:
    try:
        return float(value) if type(value) in (int, float, str) else math.nan  # type: ignore[arg-type]
    except (ValueError, OverflowError):
        return math.nan


def _shown(value: object) -> str:
    return "nothing" if value is None else ascii(value)[:40]
