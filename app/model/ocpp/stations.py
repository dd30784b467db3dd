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
    """The form of a station's charging profiles. Null uses its model's preset, or detects it."""

    unit: Literal["A", "W"] | None = None
    kind: Literal["Absolute", "Relative"] | None = None
    purpose: Literal["TxProfile", "TxDefaultProfile"] | None = None
    """The purpose of the profile that carries a car's setpoint."""
    stack_level: Annotated[int, Field(ge=0, le=1000), NUMBER] | None = None
    single_period: bool | None = None
    """Whether the station accepts only one period in a profile. Its fallback is then zero."""
    skip_setup: bool | None = None
    """Do not read or change the station's configuration."""
    dc: bool | None = None
    """Whether it is a DC charger, whose limits are in watts with no number of phases."""
    start_on_plug_in: bool | None = None
    """Start a transaction for every car that is plugged in, without an RFID card."""


class Station(Quirks):
    protocol: Protocol | None = None
    """The OCPP version. Null uses the oldest that the station offers."""
    needs_password: bool = True
    """If false, anyone who connects with the station's identity is admitted."""
    phases: Literal[1, 2, 3] = 3
    """With `voltage_v` and `max_current_a`: the rating of connectors not in the site's wiring."""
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
    """The billing back end's address for this station, including its identity."""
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
    """Facts about a station, such as its vendor. They replace earlier ones of the same name."""

    values: dict[str, str | float | None]


class Status(Struct, frozen=True):
    connector: int
    at_s: float
    status: str | None = None
    """None if the report only says that the connector exists."""
    error: str | None = None
    vendor_error: str | None = None
    is_after_boot: bool = False


class Shown(Struct, frozen=True):
    """An RFID card was presented, and needs authorisation."""

    tag: str


class Transaction(Struct, frozen=True, kw_only=True):
    """A transaction has started, or was mentioned. Each field may be new or a repeat."""

    at_s: float
    connector: int | None
    ocpp_id: str | None = None
    fingerprint: str | None = None
    """Identifies a repeated start that has no id yet."""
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
    """The export power as read. Once the sample is passed on, `power_kw` is net of it."""


class Stopped(Struct, frozen=True):
    ocpp_id: str | None
    """None if the station never received the transaction's id."""
    at_s: float
    register_kwh: float | None
    tag: str | None = None
    signed: tuple[str, ...] = ()
    soc_percent: float | None = None
    export_kwh: float | None = None


class Forgotten(Struct, frozen=True):
    """The station reports that a transaction is over, with no more messages to send for it."""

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
    """With `to_highest_kwh`: the energy from its present charge to each end of its V2X range."""
    to_highest_kwh: float | None


class Needs(Struct, frozen=True):
    """The charging needs that an ISO 15118 car reports."""

    connector: int
    departure_s: float | None
    more_kwh: float | None
    limits: CarLimits | None = None


class CannotLend(Struct, frozen=True):
    """A connector does not accept a discharge setpoint for its present car."""

    connector: int


class Refused(Struct, frozen=True):
    """A connector has not accepted its limit, so the others must be cut immediately."""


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
