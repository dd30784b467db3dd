"""The events and other inputs that a decision takes."""

from typing import Self

from msgspec import Struct, field

from app.model.arrays import Floats
from app.model.charging.car_states import LendingStop
from app.model.pricing.prices import PriceOutlook

MAX_STAY_S = 14 * 86_400
MIN_CURRENT_A = 6
OFFLINE = "Offline"
MAY_BE_UNSTATED = ("departure", "energy_kwh", "max_power_kw")


class Estimate(Struct, frozen=True):
    """What past visits suggest of one car, as quantiles; see `forecast/visits.py`."""

    stay_h: tuple[float, ...] | None = None
    energy_kwh: tuple[float, ...] | None = None


class Target(Struct, frozen=True):
    """A request in percent. It becomes an energy target once a state of charge is reported."""

    soc_percent: float
    battery_kwh: float

    @classmethod
    def of(cls, soc_percent: float | None, battery_kwh: float | None) -> Self | None:
        """Return None unless both are known."""
        return cls(soc_percent, battery_kwh) if soc_percent is not None and battery_kwh else None


class LendingRange(Struct, frozen=True):
    """The car's own bounds on discharging. Energies are relative to its charge on arrival."""

    min_kw: float = 0
    lowest_kwh: float | None = None
    highest_kwh: float | None = None


class Arrival(Struct, frozen=True, tag=True):
    """A car is plugged in now. It ends any session open on its charger."""

    session_id: str
    charger_id: str
    departure_s: float | None
    energy_kwh: float | None
    max_power_kw: float
    min_power_kw: float = 0
    never_pause: bool = False
    charge_now: bool = False
    first_kwh: float = 0
    priority: int = 0
    unstated: tuple[str, ...] = ()
    """The fields in `MAY_BE_UNSTATED` that the driver left out. A default may have been used."""
    estimate: Estimate = Estimate()
    since_s: float | None = None
    """When it really arrived, if its charger was offline then."""
    earlier_kwh: float = 0
    """The energy of the driver's previous session, if the car was only plugged in again."""
    resumed_kwh: float = 0
    """The energy delivered so far, if a session that was closed by mistake is reopened."""
    resumed_lent_kwh: float = 0
    resumed_refill_kwh: float = 0
    is_booked: bool = False
    """Whether it took over a booking. It then gets its promise before others' are raised."""
    target: Target | None = None
    max_discharge_kw: float = 0
    """The most that the car and its charger can discharge."""
    lend_kwh: float = 0
    """How far the driver lets the car be taken below its charge on arrival."""
    solar_only: bool = False
    lending_range: LendingRange = LendingRange()
    lending_stop: LendingStop = LendingStop.NONE


class Departure(Struct, frozen=True, tag=True):
    session_id: str


class Edit(Struct, frozen=True, tag=True):
    """A change to a session. None keeps a value. A new request or priority gets a new promise."""

    session_id: str
    departure_s: float | None = None
    energy_kwh: float | None = None
    max_power_kw: float | None = None
    never_pause: bool | None = None
    charge_now: bool | None = None
    first_kwh: float | None = None
    priority: int | None = None
    estimate: Estimate | None = None
    target: Target | None = None
    max_discharge_kw: float | None = None
    lend_kwh: float | None = None
    solar_only: bool | None = None
    min_power_kw: float | None = None
    lending_range: LendingRange | None = None


class CarReading(Struct, frozen=True, tag=True):
    """A charger's reading. `energy_kwh` counts from the session's start or the last reset."""

    session_id: str
    at_s: float
    energy_kwh: float | None = None
    power_kw: float | None = None
    current_a: tuple[float, ...] | None = None
    """The current on each of the charger's phases, in the order in which they are declared."""
    soc_percent: float | None = None
    status: str | None = None
    """The connector's status, as OCPP names it."""
    error: str | None = None
    lent_kwh: float | None = None
    """The export counter, counted like `energy_kwh`. While it runs, `power_kw` is negative."""


class BuildingReading(Struct, frozen=True, tag=True):
    """The building's load and solar output on a circuit, or on the site if `circuit` is None."""

    at_s: float
    circuit: str | None = None
    load_kw: float | None = None
    solar_kw: float | None = None
    load_a: tuple[float, float, float] | None = None
    """The current on L1, L2 and L3. Without it, `load_kw` is spread evenly over the phases."""
    includes_chargers: bool = False
    timeout_s: float | None = None
    """How long the reading stays fresh. None for the site's `meter_timeout_s`."""
    highest: tuple[float, ...] | None = None
    """For a mean of several readings: the highest of them, in kW and then in amps."""
    is_from_grid_meter: bool = False
    """Whether it came from a grid meter, with the cars' load already subtracted."""
    solar_id: str | None = None
    """The solar meter that it came from. Such a reading has only `solar_kw`."""

    @property
    def has_load(self) -> bool:
        return self.load_kw is not None or self.load_a is not None


class BatteryReading(Struct, frozen=True, tag=True):
    battery_id: str
    at_s: float
    stored_kwh: float
    power_kw: float | None = None
    """Negative while it discharges."""
    timeout_s: float | None = None
    """How long the reading stays fresh. None for the site's `meter_timeout_s`."""
    is_start: bool = False
    """Whether it only initialises a shadow run's simulated battery."""


class BuildingForecast(Struct, frozen=True, tag=True):
    """A forecast of the building's load and solar output by slot; NaN where it has no value."""

    circuit: str | None
    first_slot: int
    load_kw: Floats
    solar_kw: Floats
    withdraws_solar: bool = False
    """Whether to discard the solar forecast so far, and what was learned of its errors."""


class MeterAdded(Struct, frozen=True, tag=True):
    """A meter was added. Cars are limited until its first reading."""

    circuit: str | None


class MeterRemoved(Struct, frozen=True, tag=True):
    circuit: str | None
    forgets_load: bool
    """If false, headroom stays reserved for the load that the meter has shown."""


class Observed(Struct, frozen=True, tag=True):
    """What a real car's meter showed of its limits, for its simulated copy in a shadow run."""

    session_id: str
    full_at_kwh: float | None
    max_power_kw: float | None


class PastArrivals(Struct, frozen=True, tag=True):
    """From a site's charging history: each car's arrival, stay in hours, energy and power."""

    cars: tuple[tuple[float, float, float, float], ...]


Event = (
    Arrival
    | Departure
    | Edit
    | CarReading
    | BuildingReading
    | BatteryReading
    | BuildingForecast
    | MeterAdded
    | MeterRemoved
    | Observed
    | PastArrivals
)


class Booking(Struct, frozen=True):
    """An expected car. One that names a charger or a driver reserves capacity until it arrives."""

    arrival_s: float
    departure_s: float
    energy_kwh: float
    max_power_kw: float
    charger_id: str | None = None
    holds: bool = False


class Poll(Struct, frozen=True):
    """The setpoint that a charger last fetched under its own id; zeros if it had no car."""

    power_kw: float
    fallback_kw: float
    valid_until_s: float
    power_until_s: float = 0
    """If later than `valid_until_s`: the end of a renewal that was sent and may have arrived."""


class ConnectorRating(Struct, frozen=True):
    """An OCPP connector's rating, used if the site's wiring does not declare the connector.

    Such a connector keeps a fallback limit even while it is empty, for the next car.
    """

    kw_per_a: float
    phases: int
    max_current_a: float
    can_discharge: bool = False

    @property
    def min_kw(self) -> float:
        return MIN_CURRENT_A * self.kw_per_a

    @property
    def max_kw(self) -> float:
        return self.max_current_a * self.kw_per_a


class ConnectorStatus(Struct, frozen=True):
    """A connector's last reported status, as OCPP names it, or `OFFLINE`."""

    status: str
    error: str | None = None


class Inputs(Struct, frozen=True):
    """Everything that one decision may know beyond the settings and its own checkpoint."""

    now_s: float
    prices: PriceOutlook
    events: tuple[Event, ...] = ()
    bookings: tuple[Booking, ...] = ()
    polls: dict[str, Poll] = {}
    """By charger id."""
    grace_s: float = 0
    """How late the next decision may reach a charger. Zero on a simulated clock."""
    connectors: dict[str, ConnectorRating] = field(name="bays", default_factory=dict)
    """The connectors' ratings by charger id. Each has an entry in `polls`."""
    statuses: dict[str, ConnectorStatus] = {}
    """The connectors' statuses by charger id."""
