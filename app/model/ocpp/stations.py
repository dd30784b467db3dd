"""Charging stations that speak OCPP: their settings, and what they report."""

from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Struct
from pydantic import AfterValidator, Field

from app.model.values import NO_SPACES, NUMBER, Settings, Voltage

Protocol = Literal["ocpp1.6", "ocpp2.0.1", "ocpp2.1"]
CARD_LENGTHS = {"ocpp1.6": 20, "ocpp2.0.1": 36, "ocpp2.1": 255}
"""The most characters that each protocol allows in a card's id."""
MAX_CONNECTORS = 64
WITH_A_CAR = ("Charging", "SuspendedEV", "SuspendedEVSE")
"""The statuses of a connector that has a transaction."""
NO_START, NO_STOP, FELL, TOO_FAST = "no_start", "no_stop", "register_fell", "too_fast"
FLAGS = {
    NO_START: "its first register never came",
    NO_STOP: "its last register never came",
    FELL: "its last register is below an earlier one",
    TOO_FAST: "it has more energy than the charger could give in that time",
}
"""Why a person should check a transaction's energy."""


def _socket_address(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("ws", "wss") or not parts.hostname or parts.port == 0:
        raise ValueError("must be a ws:// or wss:// address")
    if parts.username is not None or parts.fragment:
        raise ValueError("takes no # and no password; give that as upstream_password")
    return url


class Quirks(Settings):
    """How a station wants its profiles. Null takes its model's preset, or else what it accepts."""

    unit: Literal["A", "W"] | None = None
    kind: Literal["Absolute", "Relative"] | None = None
    purpose: Literal["TxProfile", "TxDefaultProfile"] | None = None
    """That of the profile which carries a car's setpoint."""
    stack_level: Annotated[int, Field(ge=0, le=1000), NUMBER] | None = None
    single_period: bool | None = None
    """It takes only one period in a profile, so it has no fallback but zero."""
    skip_setup: bool | None = None
    """Neither read nor change its configuration."""
    dc: bool | None = None
    """It is a DC charger: its limits are in watts, with no number of phases."""
    start_on_plug_in: bool | None = None
    """Start a transaction for every car that is plugged in, with no card."""


class Station(Quirks):
    protocol: Protocol | None = None
    """Null takes the oldest that it offers."""
    needs_password: bool = True
    """False admits whoever connects under its identity."""
    phases: Literal[1, 2, 3] = 3
    """With the next two, this stands in for connectors that the site's wiring lacks."""
    voltage_v: Voltage = 230
    max_current_a: Annotated[float, Field(ge=6, le=2000), NUMBER] = 32
    upstream_url: (
        Annotated[
            str,
            Field(max_length=500, pattern=r"^[!-~]+$"),
            NO_SPACES,
            AfterValidator(_socket_address),
        ]
        | None
    ) = None
    """The billing back end's address for this station, its identity included."""
    when_upstream_is_down: Literal["stay", "close"] = "stay"


def charger_of(station_id: str, connector: int) -> str:
    return f"{station_id}/{connector}"


def can_discharge_fact(connector: int) -> str:
    """Return the name of the fact that lists a connector's transfer modes, if it can discharge."""
    return f"transfer_modes_{connector}"


class Connected(Struct, frozen=True):
    connection: str


class Disconnected(Struct, frozen=True):
    connection: str


class Facts(Struct, frozen=True):
    """Such as its vendor. They replace those of the same names."""

    values: dict[str, str | float | None]


class Status(Struct, frozen=True):
    connector: int
    at_s: float
    status: str | None = None
    """None only says that the connector exists."""
    error: str | None = None
    vendor_error: str | None = None
    is_after_boot: bool = False


class Shown(Struct, frozen=True):
    """A card, which asks whether it may charge."""

    tag: str


class Transaction(Struct, frozen=True, kw_only=True):
    """A transaction has started, or is heard of. Each field may be news, or a repeat."""

    at_s: float
    connector: int | None
    ocpp_id: str | None = None
    fingerprint: str | None = None
    """Tells a repeat of a start that has no id yet."""
    needs_id: bool = False
    is_start: bool = False
    has_car: bool = True
    """False while there may be only a cable or a card."""
    tag: str | None = None
    start_kwh: float | None = None
    signed: tuple[str, ...] = ()
    """Signed meter values, each as the JSON that it came in."""
    start_export_kwh: float | None = None


class Sampled(Struct, frozen=True):
    connector: int
    ocpp_id: str | None
    at_s: float
    register_kwh: float | None = None
    power_kw: float | None = None
    current_a: tuple[float, ...] | None = None
    soc_percent: float | None = None
    export_kwh: float | None = None
    export_kw: float | None = None
    """As it was read. Once it is passed on, `power_kw` is net of this."""


class Stopped(Struct, frozen=True):
    ocpp_id: str | None
    """None if the station never learnt it."""
    at_s: float
    register_kwh: float | None
    tag: str | None = None
    signed: tuple[str, ...] = ()
    soc_percent: float | None = None
    export_kwh: float | None = None


class Forgotten(Struct, frozen=True):
    """The station says that a transaction is over, and that it has nothing more to send of it."""

    ocpp_id: str


class Answered(Struct, frozen=True):
    """The station's answer to a command. A status of None means that none came in time."""

    number: int
    status: str | None
    values: dict[str, str] = {}


class CarLimits(Struct, frozen=True):
    """What an ISO 15118-20 car can take and give. A power that it did not state is zero."""

    min_charge_kw: float
    max_charge_kw: float
    min_discharge_kw: float
    max_discharge_kw: float
    to_lowest_kwh: float | None
    """From its level now to each end of the range in which it may be cycled."""
    to_highest_kwh: float | None


class Needs(Struct, frozen=True):
    """What an ISO 15118 car says of itself."""

    connector: int
    departure_s: float | None
    more_kwh: float | None
    limits: CarLimits | None = None


class CannotLend(Struct, frozen=True):
    """A connector takes no discharge for the car that it has."""

    connector: int


class Refused(Struct, frozen=True):
    """A connector does not hold its limit, so the others must be cut immediately."""


Report = (
    Connected
    | Disconnected
    | Facts
    | Status
    | Shown
    | Transaction
    | Sampled
    | Stopped
    | Forgotten
    | Answered
    | Needs
    | CannotLend
    | Refused
)
