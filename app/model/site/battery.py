"""The settings of a stationary battery."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from app.model.site.wiring import PHASES, Phases
from app.model.values import NUMBER, Amount, Name, Positive, Settings


class Battery(Settings):
    """A battery behind the site's connection. Its power is positive while it charges."""

    id: Name
    capacity_kwh: Positive
    reserve_kwh: Amount = 0
    """The battery is not discharged below this level."""
    max_charge_kw: Amount
    max_discharge_kw: Amount
    round_trip_efficiency: Annotated[float, Field(ge=0.1, le=1), NUMBER] = 0.85
    wear_per_mwh: Amount = 50
    """The cost of wear for each MWh that the battery discharges."""
    circuit: Name | None = None
    """The circuit that it is connected to. Null for the main circuit."""
    phases: Phases = PHASES
    controlled: bool = True
    """If false, the battery is only monitored, and its power is subtracted from the meter's."""
    charges_from_grid: bool = True
    """If false, the battery charges only from surplus solar power."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.reserve_kwh > self.capacity_kwh:
            raise ValueError("reserve_kwh is above capacity_kwh")
        return self

    @property
    def one_way(self) -> float:
        """The efficiency of charging, and also of discharging: the root of the round trip's."""
        return math.sqrt(self.round_trip_efficiency)
