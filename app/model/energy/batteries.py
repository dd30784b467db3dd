"""How the service reaches a battery over the network, and where its values are."""

import json
from typing import Annotated, Literal, Self

from msgspec import Struct
from pydantic import AfterValidator, Field, model_validator

from app.model.energy.meters import NEEDS, PARTS, Endpoint, Register, Topic
from app.model.values import NUMBER, Name, Positive, Settings, WebAddress, if_mismatched

DriverKind = Literal["sunspec-124", "sunspec-704", "victron", "modbus", "http", "mqtt"]
Verdict = Literal["running", "correct", "wrong", "unclear"]


class NumberRegister(Settings):
    address: Register
    """The register's address, counted from 0."""
    number: Literal["int16", "uint16", "int32", "uint32", "float32"] = "int16"
    low_word_first: bool = False


class ReadRegister(NumberRegister):
    table: Literal["holding", "input"] = "holding"
    scale: Positive = 1
    """The watts or percent in one unit."""


class WrittenRegister(NumberRegister):
    stored: bool = False
    """Whether the device stores it in flash. It is then written only when it changes."""
    write_only: bool = False
    """Whether the register cannot be read back."""

    @model_validator(mode="after")
    def _can_be_compared(self) -> Self:
        if self.stored and self.write_only:
            raise ValueError("stored: does not go with write_only, since no change could be seen")
        return self


class SetpointRegister(WrittenRegister):
    scale: Positive = 1
    """The watts in one unit."""


class FixedRegister(WrittenRegister):
    value: Annotated[float, Field(ge=-(2**31), lt=2**32), NUMBER]


class BatteryRegisters(Settings):
    soc: ReadRegister
    power: ReadRegister
    fault: ReadRegister | None = None
    """A register in which any value but 0 is the device's fault code."""
    setpoint: SetpointRegister | None = None
    enable: Annotated[tuple[FixedRegister, ...], Field(max_length=8)] = ()
    """Values written before each setpoint, such as a mode or a timeout."""
    release: Annotated[tuple[FixedRegister, ...], Field(max_length=8)] = ()
    """Values that return the battery to its own control."""
    has_timeout: bool = False
    """Whether the device drops a setpoint that is not refreshed."""

    @model_validator(mode="after")
    def _can_be_released(self) -> Self:
        if self.setpoint and not (self.release or self.has_timeout):
            raise ValueError("release: is needed with a setpoint, unless has_timeout is true")
        return self


class BatteryPaths(Settings):
    """Paths into a JSON reply, with dots between the keys."""

    soc: Name
    """The path of the state of charge, in percent."""
    power: Name
    setpoint: Name | None = None
    """The path at which the setpoint is read back."""
    fault: Name | None = None
    watts_per_unit: Positive = 1


def filled(template: str, power: float, seconds: float) -> str:
    """Return a request's path or body with its placeholders replaced."""
    return template.replace("{power}", f"{power:.10g}").replace("{seconds}", f"{seconds:.0f}")


def _json_template(text: str) -> str:
    try:
        json.dumps(json.loads(filled(text, 1, 1)), allow_nan=False)
    except (ValueError, RecursionError):
        raise ValueError('must be JSON, such as {"watts": {power}}') from None
    return text


class Request(Settings):
    """An HTTP request. `{power}` is replaced by the setpoint, and `{seconds}` by its duration."""

    path: Annotated[
        str,
        Field(max_length=500, pattern=r"^/([!-.0-~][!-~]*)?$"),
        if_mismatched("must be a path on the same server, such as /api/setpoint"),
    ]
    body: Annotated[str, Field(max_length=1000), AfterValidator(_json_template)] | None = None
    """A JSON body to POST. Without one, the request is a GET."""

    def uses(self, placeholder: str) -> bool:
        return placeholder in self.path + (self.body or "")


class BatteryDriver(Endpoint):
    kind: DriverKind
    registers: BatteryRegisters | None = None
    url: WebAddress | None = Field(None, repr=False)
    topic: Topic | None = None
    """A topic on the site's MQTT broker."""
    soc_topic: Topic | None = None
    """The topic of the state of charge, if it is not that of the power."""
    paths: BatteryPaths | None = None
    command: Request | None = Field(None, repr=False)
    release: Request | None = Field(None, repr=False)
    auth: Literal["bearer", "digest"] = "bearer"
    """How the secret is sent over HTTP."""
    ess_mode: Literal[1, 2] = 1
    """The ESS mode that a Victron system returns to: 1 with phase compensation, 2 without."""
    invert_power: bool = False
    """Whether the power reading has the opposite sign to what this kind expects."""
    invert_setpoint: bool = False
    every_s: Annotated[float, Field(ge=1, le=15), NUMBER] = 3

    @property
    def address(self) -> object:
        """Everything that says where the battery is read, to detect one that is added twice."""
        power = self.registers.power.address if self.registers else self.paths and self.paths.power
        return self.host, self.port or 502, self.device_id, self.url, self.topic, power

    @property
    def can_control(self) -> bool:
        if self.paths:
            return self.command is not None
        return self.registers is None or self.registers.setpoint is not None

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        self.check_parts(self.kind, NEEDS.get(self.kind, ("host",)), PARTS)
        if self.kind != "mqtt":
            self.check_parts(self.kind, (), ("soc_topic",))
        if self.kind != "http":
            self.check_parts(self.kind, (), ("command", "release"))
        if self.command and not self.command.uses("{power}"):
            raise ValueError("command: needs {power} in its path or its body")
        if self.command and not self.release:
            raise ValueError("release: is needed with a command")
        return self


class SignCheck(Struct, frozen=True):
    """The result of checking a battery's signs by a test step, as seen on the grid meter."""

    at_s: float
    verdict: Verdict = "running"
    text: str = "The check is running. It takes about half a minute."
    invert_power: bool | None = None
    invert_setpoint: bool | None = None
    """The settings that a check found to be right. They are kept until a check passes."""

    @property
    def bars_use(self) -> bool:
        return self.verdict != "running" and self.invert_power is not None

    def followed_by(self, later: "SignCheck") -> "SignCheck":
        """Return the later check. An inconclusive one does not clear a wrong sign."""
        if later.verdict in ("correct", "wrong"):
            return later
        return SignCheck(
            later.at_s, later.verdict, later.text, self.invert_power, self.invert_setpoint
        )
