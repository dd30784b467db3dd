"""An arrival as it was reported, before defaults and estimates are applied."""

from msgspec import Struct, field


class ArrivalRequest(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A field is None if not stated. It is stored, to tell a retry from a clash of ids."""

    session_id: str | None = None
    charger_id: str
    driver_id: str | None = None
    departure_s: float | None = field(name="departure", default=None)
    energy_kwh: float | None = None
    battery_kwh: float | None = None
    soc_percent: float | None = None
    target_soc_percent: float | None = None
    max_power_kw: float | None = None
    min_power_kw: float = 0
    never_pause: bool = False
    may_pause: bool = False
    """Whether `never_pause` was explicitly false, which overrides the driver's setting."""
    charge_now: bool = False
    first_kwh: float | None = None
    priority: int | None = None
    max_discharge_kw: float = 0
    lend_kwh: float | None = None
    solar_only: bool | None = None
