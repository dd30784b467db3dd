"""Alarms, and the channels by which they are sent."""

from typing import Literal

from msgspec import Struct

Kind = Literal[
    "overload",
    "car_at_risk",
    "car_stopped_short",
    "booking_missed",
    "charger_faulted",
    "charger_offline",
    "charger_refuses_limits",
    "charger_ignores_limits",
    "charger_meter_doubted",
    "transaction_flagged",
    "meter_silent",
    "meter_fault",
    "battery_silent",
    "battery_not_following",
    "battery_faulted",
    "battery_driver_failing",
    "dimming_silent",
    "prices_running_out",
    "feed_failing",
    "tick_failing",
    "disk_nearly_full",
    "connections_off",
]
Channel = Literal["webhook", "email", "heartbeat"]
Format = Literal["driftcharge", "discord", "google-chat", "slack", "teams", "ntfy"]


class Alarm(Struct, frozen=True):
    kind: Kind
    subject: str | None
    """The station, charger, limit, meter, battery or feed; None for the whole site."""
    text: str

    @property
    def key(self) -> tuple[str, str | None]:
        return self.kind, self.subject
