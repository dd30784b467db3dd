"""What the two versions each provide, and what they share."""

import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

from app.model.stations import MAX_CONNECTORS, Report
from app.ocpp.wire.frames import Payload, number
from app.ocpp.wire.profiles import Profile
from app.ocpp.wire.samples import MEASURANDS
from app.ocpp.wire.stamps import StationClock

HEARTBEAT_S, SAMPLE_S, PING_S = 60, 60, 30
START_TAG = "DRIFTCHARGE"
"""The card of a transaction that we start. It is no driver."""

Request = tuple[str, Payload]
"""An action and its payload."""


class Listener(Protocol):
    """What reading a message needs to know of its station."""

    clock: StationClock
    connectors: list[int]
    plug_in_use: dict[int, float | None]

    def connector_of(self, ocpp_id: str | None) -> int | None:
        """None unless that transaction has a session now."""


class Verdict(NamedTuple):
    now: str
    may_charge: bool = True
    ocpp_id: str | None = None

    def to_heartbeat(self) -> Payload:
        return {"currentTime": self.now}

    def to_boot(self) -> Payload:
        return {"status": "Accepted", "currentTime": self.now, "interval": HEARTBEAT_S}


class Configuration(NamedTuple):
    connectors: int = 0
    unit: Literal["A", "W"] | None = None
    measurands: tuple[str, ...] = ()


class Dialect(NamedTuple):
    malformed: str
    """The error code for a frame that cannot be read."""
    reports: Callable[[str, Payload, Listener], list[Report]]
    answer: Callable[[str, Payload, Verdict], Payload | None]
    """None for an action that is not known."""
    set_profile: Callable[[Profile], Request]
    clear_profiles: Callable[[str], Request]
    ask_configuration: Request
    configuration: Callable[[Payload], Configuration]
    setup: Callable[[Configuration], list[Request]]
    trigger_status: Callable[[int | None], Request]
    remote_start: Callable[[int], Request]


def connector(value: Any) -> int | None:
    found = number(value)
    return int(found) if found is not None and 0 <= found <= MAX_CONNECTORS else None


def metered_connector(value: Any, station: Listener) -> int | None:
    """Zero is the whole station, which is a connector only if there is just one."""
    found = connector(value)
    return found or (1 if not found and station.connectors == [1] else None)


def listed(value: Any) -> tuple[str, ...]:
    return tuple(re.findall(r"[A-Za-z.]+", value)) if isinstance(value, str) else ()


def unit_of(value: Any) -> Literal["A", "W"] | None:
    names = {name.lower() for name in listed(value)}
    return "A" if names & {"a", "current"} else "W" if names & {"w", "power"} else None


def with_our_measurands(theirs: tuple[str, ...]) -> str | None:
    """None if it samples them already."""
    return None if set(MEASURANDS) <= set(theirs) else ",".join(dict.fromkeys(MEASURANDS + theirs))
