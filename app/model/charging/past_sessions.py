"""Past charging sessions: to be played in a backtest, or learnt from."""

from typing import NamedTuple

from msgspec import Struct

MAX_IMPORTED = 40_000
"""Sessions in one import."""


class Stay(Struct, frozen=True):
    session_id: str
    charger_id: str
    arrival_s: float
    departure_s: float
    energy_kwh: float
    """What the car takes at the meter."""
    max_power_kw: float
    stated_departure_s: float | None = None
    """What the driver said, where that differs from what happened."""
    stated_energy_kwh: float | None = None
    driver_id: str | None = None
    max_discharge_kw: float = 0
    lend_kwh: float = 0


class Visit(NamedTuple):
    """What one past session teaches about the next."""

    charger_id: str
    driver_id: str | None
    arrival_s: float
    stay_h: float
    energy_kwh: float
    was_full: bool
    """If not, it would have taken more."""
    stated_stay_h: float | None
    stated_energy_kwh: float | None
