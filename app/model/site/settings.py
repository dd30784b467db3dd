"""A site's settings: what `PATCH /site` accepts."""

import math
from functools import lru_cache
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, PrivateAttr, field_validator, model_validator

from app.model.drivers.drivers import DriverPrice, WeeklyPlan
from app.model.grid.grid_limits import Grid, GridLimit
from app.model.pricing.tariffs import DemandCharge, Tariff
from app.model.site.battery import Battery
from app.model.site.curtailment import Curtailment
from app.model.site.wiring import PHASES, Charger, Circuit, Phase
from app.model.slots import SLOT_S
from app.model.values import (
    NUMBER,
    Amount,
    Currency,
    LocalTime,
    Name,
    Positive,
    Priority,
    Settings,
    Zone,
)

LivePolicy = Literal["lyapunov", "lyapunov-paper", "greedy", "mpc", "mpc-paper"]
MAX_CIRCUIT_DEPTH = 10
MAX_CURTAILMENTS = 500


@lru_cache(maxsize=256)
def _at_any_hour(price_per_kw: float) -> DemandCharge:
    return DemandCharge(price_per_kw=price_per_kw)


class Site(Settings):
    timezone: Zone = "UTC"
    currency: Currency | None = None
    """The currency of the prices, such as EUR."""
    policy: LivePolicy = "lyapunov"
    shadows: tuple[LivePolicy, ...] = Field(("greedy", "mpc"), max_length=5)
    """Policies that run beside the live one on simulated cars, for comparison."""

    limit_kw: Amount | None = None
    """The most that the site may draw; null for no limit."""
    circuits: tuple[Circuit, ...] = Field((), max_length=200, fail_fast=True)
    chargers: tuple[Charger, ...] = Field((), max_length=20_000, fail_fast=True)
    curtailments: tuple[Curtailment, ...] = Field((), max_length=MAX_CURTAILMENTS, fail_fast=True)
    meter_timeout_s: Annotated[float, Field(ge=1, le=86_400), NUMBER] = 360
    """A building meter's reading is stale after this long."""
    stale_share: Annotated[float, Field(ge=0, le=1), NUMBER] = 0.5
    """While a meter is stale, cars get this share of the limit less the highest recent load."""

    batteries: tuple[Battery, ...] = Field((), max_length=10, fail_fast=True)
    discharge_to_grid: bool = True
    """If false, batteries and cars that lend discharge only to cover the site's own load."""
    export_limit_kw: Amount | None = None
    """The most that the site may export. Batteries store any solar surplus above it."""
    lending_wear_per_mwh: Amount = 0
    """What a driver is credited for each MWh that their car lends."""
    solar_only: bool = False
    """Whether a car with a departure charges only from surplus solar until it must top up."""

    tariff: Tariff = Tariff()
    demand_charge_per_kw: Amount = 0
    """The price of each kW of the billing period's peak, at any hour."""
    demand_charges: tuple[DemandCharge, ...] = Field((), max_length=10, fail_fast=True)
    """Further charges, each on the peak within its own hours."""
    demand_window_minutes: Literal[5, 10, 15, 20, 30, 60] = 15
    """The peak is the highest mean power over a window of this length."""
    billing_day: Annotated[int, Field(ge=1, le=31), NUMBER] | None = 1
    """The day of the month on which the peak resets; null for never."""

    caution: Annotated[float, Field(ge=0, le=100), NUMBER] = 1
    """How much saving to give up for cars that may leave before they are full. Any value but 1
    overrides `let_down_share`.
    """
    let_down_share: Annotated[float, Field(gt=0, le=1), NUMBER] | None = 0.005
    """Of drivers who state nothing, the share that may leave with much less energy than plain load
    balancing would give. The site adjusts its caution to meet it. Null uses `caution` as is.
    """
    first_kwh: Amount = 0
    """The energy that each car gets immediately, whatever the price."""
    priority: Priority = 0
    """The priority of a car for which neither its arrival nor its driver gives one."""
    ready_by: WeeklyPlan = ()
    """The weekly plan for a car whose driver and charger have none. Overrides `default_departure`.
    """
    driver_prices: tuple[DriverPrice, ...] = Field((), max_length=200, fail_fast=True)
    default_departure: LocalTime | None = None
    """A car that states no departure is assumed to leave at the next such time of day."""
    default_energy_kwh: Amount | None = None
    """The energy promised to a car that states none. It may take more."""
    default_max_power_kw: Positive = 22
    """The maximum power of a car that states none, on a charger that is not declared."""
    drivers_may_charge_now: bool = True
    """Whether the driver's page offers "charge now"."""
    only_listed_drivers: bool = False
    """Whether stations accept only the RFID cards of drivers added with `PUT /drivers/{id}`."""
    stop_overloading_chargers: bool = False
    """As a last resort, stop the transaction of a station that overloads a limit for 30 s."""
    min_on_minutes: Annotated[float, Field(ge=0, le=240), NUMBER] = 0
    min_off_minutes: Annotated[float, Field(ge=0, le=240), NUMBER] = 0
    max_pauses: Annotated[int, Field(ge=0, le=1000), NUMBER] | None = None
    """A car that has been paused this often is throttled, not paused again."""
    overstay_hours: Annotated[float, Field(ge=0, le=168), NUMBER] = 12
    """A car that still needs energy this long after its departure is assumed to have left."""
    efficiency: Annotated[float, Field(ge=0.1, le=1), NUMBER] = 0.95
    """The charging efficiency η, which converts a request in percent to energy at the meter."""

    window_slots: Annotated[int, Field(ge=1, le=72), NUMBER] | None = None
    """The length w of a plan and of the buffer, in slots. Null for each policy's own default."""
    group_minutes: Annotated[int, Field(ge=5, le=1440, multiple_of=5), NUMBER] | None = None
    """The width of a group of cars, in minutes. Null for each policy's own default."""
    penalty_v: Positive = 10
    """The weight V of cost for `lyapunov-paper`, with power in kW and prices per MWh."""
    group_penalty_v: dict[Name, Positive] = Field({}, max_length=1000)
    """V_g by group name, in place of `penalty_v`."""
    alpha: Positive = 100
    """α: how fast the delay queue grows."""
    group_alpha: dict[Name, Positive] = Field({}, max_length=1000)
    """α_g by group name, in place of `alpha`."""
    solve_time_limit_s: Annotated[float, Field(ge=0, le=120), NUMBER] = 10

    retention_days: Annotated[int, Field(ge=35, le=36_500), NUMBER] | None = 400
    """Older setpoints, sessions and prices are deleted; daily totals stay. Null keeps all."""

    _grid: Grid = PrivateAttr(Grid())

    @property
    def grid(self) -> Grid:
        """The grid operator's limits. They are carried with the site, but are not settings."""
        return self._grid

    def under(self, grid: Grid) -> Self:
        """Return the same settings with these grid limits."""
        site = self.model_copy()
        site._grid = grid
        return site

    @property
    def grid_limits(self) -> tuple[GridLimit, ...]:
        """The grid limits from every source, including the curtailments."""
        return (*(cut.as_limit for cut in self.curtailments), *self._grid.limits)

    @field_validator("shadows")
    @classmethod
    def _each_once(cls, names: tuple[LivePolicy, ...]) -> tuple[LivePolicy, ...]:
        return tuple(dict.fromkeys(names))

    @field_validator("driver_prices")
    @classmethod
    def _one_price_a_day(cls, prices: tuple[DriverPrice, ...]) -> tuple[DriverPrice, ...]:
        if len({(price.id, price.start) for price in prices}) < len(prices):
            raise ValueError("a group has two prices with the same start")
        return prices

    @model_validator(mode="after")
    def _wiring_is_a_tree(self) -> Self:
        for field in ("circuits", "chargers", "batteries"):
            parts = getattr(self, field)
            if len({part.id for part in parts}) < len(parts):
                raise ValueError(f"{field}: an id appears twice")
        circuits = {circuit.id: circuit for circuit in self.circuits}
        references = [
            *((f"circuits.{i}.parent", c.parent) for i, c in enumerate(self.circuits)),
            *((f"chargers.{i}.circuit", c.circuit) for i, c in enumerate(self.chargers)),
            *((f"batteries.{i}.circuit", b.circuit) for i, b in enumerate(self.batteries)),
            *((f"curtailments.{i}.circuit", c.circuit) for i, c in enumerate(self.curtailments)),
        ]
        for field, name in references:
            if name is not None and name not in circuits:
                raise ValueError(f"{field}: there is no circuit {name!r}")
        for index, circuit in enumerate(self.circuits):
            depth = len(self.feeders(circuit.id))
            if depth > len(circuits):
                raise ValueError(f"circuits.{index}.parent: the circuits feed each other in a loop")
            if depth > MAX_CIRCUIT_DEPTH:
                cause = f"circuits nest at most {MAX_CIRCUIT_DEPTH} deep"
                raise ValueError(f"circuits.{index}.parent: {cause}")
        for index, cut in enumerate(self.curtailments):
            in_amps = cut.circuit is not None and circuits[cut.circuit].limit_a is not None
            if cut.limit_a is not None and not in_amps:
                raise ValueError(f"curtailments.{index}.limit_a: needs a circuit with a limit_a")
        return self

    @model_validator(mode="after")
    def _phases_are_there(self) -> Self:
        circuits = {circuit.id: circuit for circuit in self.circuits}
        for index, circuit in enumerate(self.circuits):
            parent = circuits.get(circuit.parent or "")
            if circuit.transformer and not (parent and parent.voltage_v):
                raise ValueError(f"circuits.{index}.transformer: needs a parent with a voltage_v")
            if not self.phases_of(circuit.id):
                raise ValueError(
                    f"circuits.{index}.phases: the circuits above it have none of these"
                )
            if circuit.transformer == "delta-wye" and self.phases_of(circuit.parent) != PHASES:
                raise ValueError(f"circuits.{index}.transformer: needs three phases above it")
        phases = {name: self.phases_of(name) for name in circuits}
        for index, charger in enumerate(self.chargers):
            if lacks := set(charger.phases).difference(phases.get(charger.circuit or "", PHASES)):
                cause = f"the circuit {charger.circuit!r} has no {min(lacks)}"
                raise ValueError(f"chargers.{index}.phases: {cause}")
        for index, battery in enumerate(self.batteries):
            if not set(battery.phases).intersection(self.phases_of(battery.circuit)):
                raise ValueError(f"batteries.{index}.phases: its circuit has none of these")
        return self

    def phases_of(self, circuit_id: str | None) -> tuple[Phase, ...]:
        """Return the phases that the circuit and all circuits above it have."""
        chain = self.feeders(circuit_id)
        above = [circuit.phases for circuit in self.circuits if circuit.id in chain]
        return tuple(phase for phase in PHASES if all(phase in phases for phases in above))

    def on_every_phase(self, charger_id: str, **currents_a: float) -> Charger | None:
        """Return a charger on all phases of the main circuit; None if none has a voltage."""
        main = next((c for c in self.circuits if c.parent is None and c.voltage_v), None)
        if main is None:
            return None
        supply = main.model_dump(include={"phases", "voltage_v", "neutral"})
        return Charger(id=charger_id, circuit=main.id, **supply, **currents_a)

    @property
    def mains(self) -> list[Circuit]:
        """The top-level circuits that carry the load on the site's own meter."""
        return [c for c in self.circuits if c.parent is None and not c.chargers_only]

    @property
    def main_in_amps(self) -> str | None:
        """The id of the first main circuit that has a limit in amps."""
        return next((main.id for main in self.mains if main.counts_amps), None)

    def takes_amps(self, circuit_id: str | None) -> bool:
        """Return whether a meter on this circuit (None: the site) counts on any limit in amps."""
        chain = self.feeders(circuit_id or self.main_in_amps)
        return any(circuit.counts_amps for circuit in self.circuits if circuit.id in chain)

    def circuit(self, circuit_id: str | None) -> Circuit | None:
        return next((circuit for circuit in self.circuits if circuit.id == circuit_id), None)

    def battery(self, battery_id: str) -> Battery | None:
        return next((battery for battery in self.batteries if battery.id == battery_id), None)

    @property
    def storage_export_kw(self) -> float:
        """The export beyond which nothing may be discharged."""
        limits_kw = self.export_limit_kw, self.limit_kw, None if self.discharge_to_grid else 0
        return min((kw for kw in limits_kw if kw is not None), default=math.inf)

    @property
    def refill_per_kwh_lent(self) -> float:
        return 1 / self.efficiency**2

    @property
    def peak_charges(self) -> tuple[DemandCharge, ...]:
        """`demand_charge_per_kw` and `demand_charges`, without those that cost nothing."""
        priced = tuple(c for c in self.demand_charges if c.price_per_kw or c.steps)
        if not self.demand_charge_per_kw:
            return priced
        return (_at_any_hour(self.demand_charge_per_kw), *priced)

    @property
    def sets_own_caution(self) -> bool:
        return self.let_down_share is not None and self.caution == 1

    @property
    def window_width_slots(self) -> int:
        """The length of the demand window, in slots."""
        return self.demand_window_minutes * 60 // SLOT_S

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    def feeders(self, circuit_id: str | None) -> list[str]:
        """Return the circuit and those above it, nearest first."""
        parents = {circuit.id: circuit.parent for circuit in self.circuits}
        chain: list[str] = []
        while circuit_id is not None and len(chain) <= len(parents):
            chain.append(circuit_id)
            circuit_id = parents[circuit_id]
        return chain
