"""An arrival as it is reported."""

from msgspec import Struct, field


class ArrivalRequest(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """None for what nobody said. It is stored, to tell a retry from a clash of ids."""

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
    """`never_pause` was given as false, which outranks the driver's."""
    charge_now: bool = False
    first_kwh: float | None = None
    priority: int | None = None
    max_discharge_kw: float = 0
    lend_kwh: float | None = None
    solar_only: bool | None = None
