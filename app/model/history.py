"""A past charging session, as a backtest or a replay plays it."""

from msgspec import Struct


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
