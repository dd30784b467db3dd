"""A building's meter that is read over the network, and where its values are."""

import re
from collections.abc import Collection
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.model.values import NUMBER, Amount, Name, Positive, Settings, WebAddress, if_mismatched

Register = Annotated[int, Field(ge=0, le=65_534), NUMBER]
Host = Annotated[
    str,
    Field(pattern=r"^[A-Za-z0-9.:_-]{1,253}$"),
    if_mismatched("must be a name or an IP address alone, such as 192.168.1.20, with no http://"),
]
Topic = Annotated[
    str,
    Field(max_length=256, pattern=r"^[^+#\x00-\x1f\x7f-\x9f]+$"),
    if_mismatched("must be one topic, with no + or #"),
]
MeterKind = Literal[
    "sdm630", "em24", "sunspec", "modbus", "shelly-pro-3em", "homewizard-p1", "http", "mqtt"
]
"""The presets, and the generic modbus, http and mqtt. `feeds/meters.py` says how to add one."""
PARTS = ("host", "registers", "url", "topic", "paths")
"""The fields that only some kinds of meter take."""
NEEDS = {"http": ("url", "paths"), "modbus": ("host", "registers"), "mqtt": ("topic", "paths")}
"""The fields that each kind of device needs. Any other kind needs only its host."""
MISSED_READS, MIN_TIMEOUT_S = 3, 10


def timeout_s(every_s: float) -> float:
    """Return how long the reading of a meter that is read this often stays fresh."""
    return max(MISSED_READS * every_s + 1, MIN_TIMEOUT_S)


class Scales(Settings):
    watts_per_unit: Positive = 1
    amps_per_unit: Positive = 1
    margin_a: Amount = 0
    """Amps added to each phase, for a meter that rounds its currents."""


class Registers(Scales):
    """Where a Modbus meter has its values. Addresses count from 0."""

    power: Register
    """The register of the total active power."""
    phase_amps: tuple[Register, Register, Register] | None = None
    phase_power: tuple[Register, Register, Register] | None = None
    """The registers of each phase's power, which gives the currents their signs."""
    table: Literal["input", "holding"] = "input"
    number: Literal["float32", "int32", "int16"] = "float32"
    low_word_first: bool = False


class Paths(Scales):
    """Paths into a JSON reply, with dots between the keys, as in `meters.0.power`.

    The path `.` reads a bare number.
    """

    power: Name
    phase_amps: tuple[Name, Name, Name] | None = None
    phase_power: tuple[Name, Name, Name] | None = None


class Endpoint(Settings):
    """Where a device is on the network."""

    host: Host | None = None
    port: Annotated[int, Field(ge=1, le=65_535), NUMBER] | None = None
    """502 for Modbus and 80 for HTTP, if left out."""
    device_id: Annotated[int, Field(ge=0, le=255), NUMBER] = 1
    rtu: bool = False
    """Whether the gateway passes Modbus RTU frames over TCP."""

    def check_parts(self, kind: str, needs: Collection[str], parts: Collection[str]) -> None:
        """Raise `ValueError` unless, of the fields in `parts`, exactly those in `needs` are set."""
        for name in parts:
            if (name in needs) != (getattr(self, name) is not None):
                cause = "is needed for" if name in needs else "does not go with"
                raise ValueError(f"{name}: {cause} the kind {kind}")
        if re.fullmatch("[^:]*:[^:]*", self.host or ""):
            raise ValueError("host: takes no port; give that as port")


class Meter(Endpoint):
    kind: MeterKind
    registers: Registers | None = None
    url: WebAddress | None = Field(None, repr=False)
    topic: Topic | None = None
    """A topic on the site's MQTT broker."""
    paths: Paths | None = None
    invert: bool = False
    """Whether the meter counts export as positive."""
    circuit: Name | None = None
    includes_chargers: bool = True
    solar: bool = False
    """Whether it measures solar output, as a positive value, and not the building's load."""
    every_s: Annotated[float, Field(ge=1, le=60), NUMBER] = 3

    @property
    def address(self) -> str:
        """Everything that says where the meter is read, to detect one that is added twice."""
        where = {"kind", "host", "port", "device_id", "url", "registers", "paths"}
        return self.model_dump_json(include=where) + (self.topic or "")

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        self.check_parts(self.kind, NEEDS.get(self.kind, ("host",)), PARTS)
        if self.solar and self.circuit is not None:
            raise ValueError("circuit: a solar meter counts for the whole site, and takes none")
        return self
