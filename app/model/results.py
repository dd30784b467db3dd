"""The outputs of a decision: setpoints, sessions, energy and loads."""

from collections.abc import Sequence
from enum import IntEnum

from msgspec import Struct

from app.model.arrays import Floats
from app.model.charging.car_states import CarState, Evidence, LendingStop
from app.model.events import LendingRange, Target
from app.model.grid.grid_limits import Scope

SHORT_KWH = 0.01
"""A car that lacks more than this is short."""
OVERLOAD_TOLERANCE = 0.01
"""A load is over its limit if it exceeds it by more than this many kW or amps."""


class Reason(IntEnum):
    """Why a car is or is not charging.

    Checkpoints hold the numbers, so never renumber. `control/safety/tiers.py` says how to add one.
    """

    CHARGED = 0
    CHEAP = 1
    WAITING_FOR_PRICE = 2
    WAITING_FOR_ROOM = 3
    DEADLINE = 4
    CHARGE_NOW = 5
    OVERDUE = 6
    NOT_PAUSING = 7
    RESTING = 8
    CAR_FULL = 9
    CAR_TAPERING = 10
    CHARGER_SILENT = 11
    HANDOVER = 12
    AT_ONCE = 13
    LEFT_SHORT = 14
    CHARGER_DISOBEYS = 15
    FIRST_KWH = 16
    NOT_KNOWN = 17
    WARMING = 18
    LEFT = 19
    CHARGER_FAULTED = 20
    CAR_PAUSED = 21
    STOPPED_SHORT = 22
    TRIAL = 23
    LENDING = 24
    SOLAR = 25
    WAITING_FOR_SUN = 26


REASON_TEXT = {
    Reason.CHARGED: "Has all the energy it asked for.",
    Reason.CHEAP: "Charging: now is among the cheapest times before it leaves.",
    Reason.WAITING_FOR_PRICE: "Waiting for cheaper power; there is time to finish.",
    Reason.WAITING_FOR_ROOM: "Waiting for capacity under a limit; more urgent cars go first.",
    Reason.DEADLINE: "Charging now to be ready by its departure.",
    Reason.CHARGE_NOW: "Charging now, as the driver asked.",
    Reason.OVERDUE: "Still charging, because the car was not ready by its departure time.",
    Reason.NOT_PAUSING: "Charging slowly, so that the car does not have to stop and restart.",
    Reason.RESTING: "Paused until the minimum off time has passed.",
    Reason.CAR_FULL: "The car seems full. Charging resumes if it needs more.",
    Reason.CAR_TAPERING: "The car draws less than it may. Other cars get the unused power.",
    Reason.CHARGER_SILENT: "The charger is offline. It may be charging at its fallback limit.",
    Reason.HANDOVER: "Waiting a moment, until another charger has lowered its power.",
    Reason.AT_ONCE: "Charging now: there is no cheaper time to wait for.",
    Reason.LEFT_SHORT: "The session ended before the car had all that it asked for.",
    Reason.CHARGER_DISOBEYS: "The charger exceeds its limit, so other cars get less power.",
    Reason.FIRST_KWH: "Charging now, to have some range first.",
    Reason.NOT_KNOWN: "Charging now. Tell us when you leave, and it may cost less.",
    Reason.WARMING: "The car was full and is drawing again, probably for heating or cooling.",
    Reason.LEFT: "The car left before it was full. No energy target had been given.",
    Reason.CHARGER_FAULTED: "This charger has a fault; use another.",
    Reason.CAR_PAUSED: "Power is available, but the car draws none. Its own timer may be on.",
    Reason.STOPPED_SHORT: "The car draws no power and could not be woken. Plug it in again.",
    Reason.TRIAL: "Charging for a moment, to measure how fast this car can charge.",
    Reason.LENDING: "Lending energy to the site. The car is recharged before its departure.",
    Reason.SOLAR: "Charging on surplus solar power.",
    Reason.WAITING_FOR_SUN: "Waiting for surplus solar power. It will be topped up in time.",
}
METER_FAULT_TEXT = {
    "frozen": "The reading is stuck at one value. Cars are limited until it changes.",
    "reversed": "The reading falls as cars draw more, so a CT may be reversed. Cars are limited.",
    "not_following": "The meter misses the cars' load. Check its position. Cars are limited.",
    "wrong_phases": "Cars draw on other phases than declared, so each now counts on all phases.",
    "no_phases": "It gives no values by phase, so one phase can overload the fuse unseen.",
}
PROMISE_TEXT = {
    "stay": "The stay is too short to deliver all the requested energy at this power.",
    "limit": "The site has too little capacity to promise it all. The rest may still come.",
    "charger": "Nothing is promised while the charger is faulted or offline.",
}


class Setpoint(Struct, frozen=True):
    charger_id: str
    session_id: str
    power_kw: float
    """Negative for a car that lends."""
    current_a: float | None
    """None where the charger's wiring is not declared."""
    fallback_kw: float
    valid_until_s: float
    reason: Reason


class BatterySetpoint(Struct, frozen=True):
    id: str
    power_kw: float
    """Negative discharges."""
    valid_until_s: float


class Session(Struct, frozen=True):
    """One car's stay in one run, open or closed."""

    session_id: str
    charger_id: str
    arrival_s: float
    departure_s: float
    energy_kwh: float
    max_power_kw: float
    min_power_kw: float
    never_pause: bool
    charge_now: bool
    promised_kwh: float
    promise_limited_by: str | None
    """Why the promise is below the request: `stay` (too short), `limit` or `charger`."""
    at_risk_kwh: float
    """The part of the promise for which there is no longer enough power or time."""
    delivered_kwh: float
    short_kwh: float
    """The energy still missing from the request; zero once the car itself is full."""
    power_kw: float
    reason: Reason
    planned_start_s: float | None
    """When a waiting car is expected to start."""
    pauses: int
    delay_s: float
    """How much later it last drew power than it would have at full power from arrival."""
    closed_s: float | None = None
    closed_by: str | None = None
    """`departure`, `new_arrival`, `charged` or `overstay`."""
    first_kwh: float = 0
    priority: int = 0
    estimated: tuple[str, ...] = ()
    """Which of `departure`, `energy_kwh` and `max_power_kw` are estimates."""
    planned_end_s: float | None = None
    """When the car is expected to have its energy."""
    highest_kw: float = 0
    """The highest power that it was seen to draw; zero with no meter."""
    driver_id: str | None = None
    """Stored only in the session's row, so that a driver can be erased in one place."""
    is_metered: bool = False
    measured_kw: float | None = None
    measured_s: float | None = None
    unknown: tuple[str, ...] = ()
    """The fields in `estimated` for which there is no past visit to go by."""
    state: CarState = CarState.NOT_KNOWN
    evidence: Evidence = Evidence.NO_READING
    state_since_s: float | None = None
    evidence_s: float | None = None
    soc_percent: float | None = None
    earlier_kwh: float = 0
    target: Target | None = None
    max_discharge_kw: float = 0
    lend_kwh: float = 0
    lent_kwh: float = 0
    refill_kwh: float = 0
    """The energy needed to replace `lent_kwh`. It is in addition to the request."""
    solar_only: bool = False
    lending_range: LendingRange = LendingRange()
    lending_stop: LendingStop = LendingStop.NONE


class Usage(Struct, frozen=True):
    """Energy to add to a slot's totals. A meter's correction can be negative."""

    slot: int
    cars_kwh: float
    building_kwh: float
    """The building's load less solar output."""
    battery_kwh: float = 0
    """The energy into the batteries, less what came out."""
    lent_kwh: float = 0
    """The energy discharged from cars."""
    wear_cost: float = 0
    """The cost of wear, for batteries and for cars that lend."""
    stored_kwh: float = 0
    """The rise in the batteries' level: `battery_kwh` less the losses."""
    refill_kwh: float = 0
    """The energy needed to replace `lent_kwh`."""

    @property
    def grid_kwh(self) -> float:
        return self.cars_kwh + self.building_kwh + self.battery_kwh - self.lent_kwh


class Draw(Struct, frozen=True):
    """Energy to add to what some sessions drew in a slot."""

    slot: int
    session_ids: Sequence[str]
    energy_kwh: Floats


class Queue(Struct, frozen=True):
    """One group's state in the present slot. q and z are in kW-slots, as in the paper."""

    group: str
    cars: int
    q: float
    z: float
    v: float
    threshold_per_mwh: float
    power_kw: float


class Load(Struct, frozen=True):
    """One limit in force, and the load on it."""

    circuit: str | None
    phase: str | None
    """None for a limit in kW. Otherwise the figures are amps on this phase, or `imbalance`."""
    limit: float
    cars: float
    building: float
    """The building's load, including any battery that is charging."""
    discharge: float = 0
    """The batteries' discharge, which is subtracted from the load."""
    scope: Scope = "site"
    """Under `controllable`, `building` is the batteries' charging less the solar surplus."""

    @property
    def name(self) -> str:
        if self.scope == "controllable":
            return "the controllable devices"
        return " ".join(filter(None, (self.circuit or "the site", self.phase)))

    @property
    def unit(self) -> str:
        return "A" if self.phase else "kW"

    @property
    def burden(self) -> float:
        """The total load on the limit. Solar export reduces it only for controllable devices."""
        if self.scope == "controllable":
            return max(self.cars + self.building, 0)
        return max(self.cars + max(self.building, 0) - self.discharge, 0)

    @property
    def is_over(self) -> bool:
        return self.burden > self.limit + OVERLOAD_TOLERANCE


class SetAside(Struct, frozen=True):
    """An implausible reading, which was left out of all totals, peaks and forecasts."""

    at_s: float
    charger_id: str | None
    """None for a building's meter."""
    circuit: str | None
    field: str
    value: float
