"""Past charging sessions, to be replayed in a backtest or learned from."""

from typing import NamedTuple

from msgspec import Struct

MAX_IMPORTED = 40_000
"""The most sessions in one import."""


class Stay(Struct, frozen=True):
    """One session of a backtest's input."""

    session_id: str
    charger_id: str
    arrival_s: float
    departure_s: float
    energy_kwh: float
    """The energy that the car takes, at the meter."""
    max_power_kw: float
    stated_departure_s: float | None = None
    """The departure that the driver stated, if it differs from the real one."""
    stated_energy_kwh: float | None = None
    driver_id: str | None = None
    max_discharge_kw: float = 0
    lend_kwh: float = 0


class Visit(NamedTuple):
    """A past session, as used to estimate the next one."""

    charger_id: str
    driver_id: str | None
    arrival_s: float
    stay_h: float
    energy_kwh: float
    was_full: bool
    """Whether the car was full. If not, it would have taken more."""
    stated_stay_h: float | None
    stated_energy_kwh: float | None
