"""The interface that each OCPP version implements, and the code that the versions share."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from app.model.ocpp.commands import Command
from app.model.ocpp.stations import MAX_CONNECTORS, Facts, Report, Shown
from app.ocpp.wire.frames import Payload, Reply, number, part, parts, text
from app.ocpp.wire.profiles import Profile, Unit
from app.ocpp.wire.samples import samples
from app.ocpp.wire.stamps import StationClock

HEARTBEAT_S = 60
SCHEDULE_QUERY_S = 60
"""The duration of the composite schedule that we ask for. Only its first limit is read."""
MAX_STATUS_CHARACTERS = 50
START_TAG = "DRIFTCHARGE"
"""The card id of a transaction that we start. It belongs to no driver."""

Request = tuple[str, Payload]
"""An action and its payload."""
Cards = Sequence[tuple[str, bool]]
"""Each card, and whether it may charge."""
_FACTS = "vendor", "model", "serial", "firmware"
_CONFIRMED = {
    *("StatusNotification", "MeterValues", "FirmwareStatusNotification", "LogStatusNotification"),
    "SecurityEventNotification",
}
_STATUSES = {"DataTransfer": "UnknownVendorId", "SignCertificate": "Rejected"}


class Listener(Protocol):
    """The state of a station that is needed to read its messages."""

    clock: StationClock
    connectors: list[int]
    plug_in_use: dict[int, float | None]
    """By EVSE: which of its plugs was last occupied."""

    def connector_of(self, ocpp_id: str | None) -> int | None:
        """Return a transaction's connector, or None unless it has a session now."""

    def main_meter_counts_as_car(self, register_kwh: float | None) -> bool:
        """Return whether a reading of connector 0 may be used as the car's own."""

    def saw_own_meter(self) -> None: ...

    def saw_sequence(self, ocpp_id: str, sequence: int) -> None: ...


class Verdict(NamedTuple):
    """What the service has decided about a call, for any version to put in its answer."""

    now: str
    may_charge: bool = True
    ocpp_id: str | None = None
    transfer_modes: tuple[str, ...] = ()
    """Empty unless the car may lend."""

    @property
    def card_status(self) -> Payload:
        return {"status": "Accepted" if self.may_charge else "Invalid"}


class Keys(NamedTuple):
    """The names of the configuration that we use. In 2.0.1 each is `Component.Variable`."""

    connectors: str | None
    units: str
    measurands: str
    sample_interval: str
    ping_interval: str
    card_list_enabled: str
    cards_when_offline: str
    unknown_cards_when_offline: str


class Dialect(NamedTuple):
    """One OCPP version: how to read its messages and build its requests."""

    malformed: str
    """The error code for a frame that cannot be read."""
    keys: Keys
    card_length: int
    reports: Callable[[str, Payload, Listener], list[Report]]
    answer: Callable[[str, Payload, Verdict], Payload | None]
    """Builds the answer to a call, or None for an unknown action."""
    set_profile: Callable[[Profile], Request]
    clear_profiles: Callable[[str], Request]
    get_schedule: Callable[[int, Unit], Request]
    get_values: Callable[[Sequence[str]], Request]
    values: Callable[[Payload], dict[str, str]]
    set_value: Callable[[str, str], Request]
    trigger_status: Callable[[int | None], Request]
    send_cards: Callable[[Cards, int, str], Request]
    """Takes the cards, the list's version, and `Full` or `Differential`."""
    command: Callable[[Command, int, str], Request]
    """Takes the command, a number for the request, and the present time."""
    has_transaction_status: bool = False
    has_discharge: bool = False


def connector(value: Any) -> int | None:
    """Read a connector's number. Return None if it is not valid."""
    found = number(value)
    return int(found) if found is not None and 0 <= found <= MAX_CONNECTORS else None


def car_connector(value: Any, station: Listener) -> int | None:
    """Return the connector of a car. Zero is the whole station, and counts if it has just one."""
    found = connector(value)
    return found or (1 if not found and station.connectors == [1] else None)


def meter_values(
    connector_id: Any, ocpp_id: str | None, values: Any, station: Listener
) -> list[Report]:
    """Read a MeterValues. The main meter may see a house too, so it is the last resort."""
    if (at := car_connector(connector_id, station)) is None:
        return []
    if connector(connector_id):
        station.saw_own_meter()
    if connector(connector_id) or ocpp_id:
        return [*samples(at, ocpp_id, values, station.clock)]
    found = samples(at, None, values, station.clock, only_outlet=True)
    return [sample for sample in found if station.main_meter_counts_as_car(sample.register_kwh)]


def card(value: Any) -> str | None:
    """Read a card's id. Return None for our own `START_TAG`."""
    tag = text(value)
    return None if tag and tag.upper() == START_TAG else tag


def shown(tag: str | None) -> list[Report]:
    return [Shown(tag)] if tag else []


def booted(payload: Payload, keys: tuple[str, str, str, str]) -> list[Report]:
    """Read a boot. `keys` name the vendor, the model, the serial number and the firmware."""
    return [Facts({name: text(payload.get(key)) for name, key in zip(_FACTS, keys, strict=True)})]


def progress(action: str, payload: Payload) -> list[Report]:
    """Read how far a firmware update or an upload of diagnostics has got."""
    if action in ("FirmwareStatusNotification", "SignedFirmwareStatusNotification"):
        return [Facts({"firmware_status": text(payload.get("status"))})]
    if action in ("DiagnosticsStatusNotification", "LogStatusNotification"):
        return [Facts({"diagnostics_status": text(payload.get("status"))})]
    return []


def common_answer(action: str, verdict: Verdict) -> Payload | None:
    """Answer a call that all versions have alike."""
    if action == "Heartbeat":
        return {"currentTime": verdict.now}
    if action == "BootNotification":
        return {"status": "Accepted", "currentTime": verdict.now, "interval": HEARTBEAT_S}
    if action in _STATUSES:
        return {"status": _STATUSES[action]}
    return {} if action in _CONFIRMED else None


def status_of(reply: Reply | None) -> str | None:
    """Return a reply's status or error code: `Accepted` if it is empty, None for no reply."""
    if reply is None:
        return None
    first = next(iter(parts(reply.payload.get("setVariableResult"))), {})
    status = reply.error or text(reply.payload.get("status") or first.get("attributeStatus"))
    return status[:MAX_STATUS_CHARACTERS] if status else "Accepted"


def is_accepted(reply: Reply | None) -> bool:
    return (status_of(reply) or "").lower() in ("accepted", "rebootrequired")


def limit_in_force(reply: Payload, unit: Unit) -> float | None:
    """Read a composite schedule's first limit: zero for a discharge, None if it has none."""
    schedule = part(reply.get("chargingSchedule") or reply.get("schedule"))
    periods = parts(schedule.get("chargingSchedulePeriod"))
    if not periods or schedule.get("chargingRateUnit") != unit:
        return None
    first = min(periods, key=lambda period: number(period.get("startPeriod")) or 0)
    bounds = number(first.get("limit")), number(first.get("setpoint"))
    return min((max(bound, 0) for bound in bounds if bound is not None), default=None)


def listed(value: str | None) -> tuple[str, ...]:
    """Split a configuration value into its names, whatever separates them."""
    return tuple(re.findall(r"[A-Za-z][\w.-]*", value or ""))


def units_of(value: str | None) -> tuple[Unit, ...]:
    names = {name.lower() for name in listed(value)}
    spellings: dict[Unit, set[str]] = {"A": {"a", "current"}, "W": {"w", "power"}}
    return tuple(unit for unit, own in spellings.items() if names & own)
