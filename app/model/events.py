"""What the world tells the controller."""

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
    """A request in percent. It becomes an energy once the charger reports a state of charge."""

    soc_percent: float
    battery_kwh: float

    @classmethod
    def of(cls, soc_percent: float | None, battery_kwh: float | None) -> Self | None:
        """Return None unless both are known."""
        return cls(soc_percent, battery_kwh) if soc_percent is not None and battery_kwh else None


class LendingRange(Struct, frozen=True):
    """The car's own bounds on a discharge. The levels count from that on arrival."""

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
    """Those of `MAY_BE_UNSTATED` that the driver did not state. A default may stand in."""
    estimate: Estimate = Estimate()
    since_s: float | None = None
    """When it came, if its charger was out of touch then."""
    earlier_kwh: float = 0
    """What the same driver had just before, if the plug was only pushed in again."""
    resumed_kwh: float = 0
    """What it has had, if the session was closed by mistake and goes on."""
    resumed_lent_kwh: float = 0
    resumed_refill_kwh: float = 0
    is_booked: bool = False
    """It has taken over a booking, so it is promised before others are raised."""
    target: Target | None = None
    max_discharge_kw: float = 0
    """What the car and its charger can give back."""
    lend_kwh: float = 0
    """How far the driver lets it be taken below its level on arrival."""
    solar_only: bool = False
    lending_range: LendingRange = LendingRange()
    lending_stop: LendingStop = LendingStop.NONE


class Departure(Struct, frozen=True, tag=True):
    session_id: str


class Edit(Struct, frozen=True, tag=True):
    """None leaves a value as it is. A new request or priority earns a new promise."""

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
    """`energy_kwh` counts from the start of the session, or from the meter's last reset."""

    session_id: str
    at_s: float
    energy_kwh: float | None = None
    power_kw: float | None = None
    current_a: tuple[float, ...] | None = None
    """On each of the charger's phases, in the order in which they are declared."""
    soc_percent: float | None = None
    status: str | None = None
    """As OCPP names it."""
    error: str | None = None
    lent_kwh: float | None = None
    """The export counter, which counts as `energy_kwh` does. While it runs, power is negative."""


class BuildingReading(Struct, frozen=True, tag=True):
    """Other load and solar output on a circuit, or on the whole site if `circuit` is None."""

    at_s: float
    circuit: str | None = None
    load_kw: float | None = None
    solar_kw: float | None = None
    load_a: tuple[float, float, float] | None = None
    """On L1, L2 and L3. Without it, `load_kw` is taken to be spread evenly."""
    includes_chargers: bool = False
    timeout_s: float | None = None
    """How long it stays fresh, if not for the site's `meter_timeout_s`."""
    highest: tuple[float, ...] | None = None
    """Where it is the mean of several readings: the highest of them, in kW and then in amps."""
    is_from_grid_meter: bool = False
    """The cars have been taken out of it already."""
    solar_id: str | None = None
    """It is of this solar meter, and has nothing but `solar_kw`."""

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
    """How long it stays fresh, if not for the site's `meter_timeout_s`."""
    is_start: bool = False
    """It only starts a shadow's simulated battery, which then follows its own setpoints."""


class BuildingForecast(Struct, frozen=True, tag=True):
    """What the same readings are expected to be, by slot; NaN where it does not say."""

    circuit: str | None
    first_slot: int
    load_kw: Floats
    solar_kw: Floats
    withdraws_solar: bool = False
    """The solar forecast so far is void, and so is what was learnt of its errors."""


class MeterAdded(Struct, frozen=True, tag=True):
    """There is other load here, so the cars may not have it all while no reading has come."""

    circuit: str | None


class MeterRemoved(Struct, frozen=True, tag=True):
    circuit: str | None
    forgets_load: bool
    """If not, room is still kept for the load that it has shown."""


class Observed(Struct, frozen=True, tag=True):
    """What a live car's meter showed of the car itself, for its twin in a shadow run."""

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
    """An expected car. One that names its charger or its driver holds capacity until it comes."""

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
    """If later: a renewal was sent that may have arrived, so the power may hold this long."""


class ConnectorRating(Struct, frozen=True):
    """A charger that keeps a fallback of its own while it is empty, for the next car.

    The figures are what counts if the site's wiring does not declare it.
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
    """What a station last said of a connector, as OCPP names it; or `OFFLINE`."""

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
    """By charger id. Each has an entry in `polls`."""
    statuses: dict[str, ConnectorStatus] = {}
    """Of the stations' connectors, by charger id."""
