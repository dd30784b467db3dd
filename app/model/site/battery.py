"""The settings of a stationary battery."""

import math
from typing import Annotated, Self

from pydantic import (
    Field,
    model_validator,
)

from app.model.site.wiring import PHASES, Phases
from app.model.values import (
    NUMBER,
    Amount,
    Name,
    Positive,
    Settings,
)


class Battery(Settings):
    """A battery behind the site's connection. Its power is positive while it charges."""

    id: Name
    capacity_kwh: Positive
    reserve_kwh: Amount = 0
    """It is not discharged below this."""
    max_charge_kw: Amount
    max_discharge_kw: Amount
    round_trip_efficiency: Annotated[float, Field(ge=0.1, le=1), NUMBER] = 0.85
    wear_per_mwh: Amount = 50
    """The cost of each MWh that it gives out."""
    circuit: Name | None = None
    """Null for the main circuit."""
    phases: Phases = PHASES
    controlled: bool = True
    """If not, it is only watched: its power is taken out of the meter's."""
    charges_from_grid: bool = True
    """If not, it takes only surplus solar."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.reserve_kwh > self.capacity_kwh:
            raise ValueError("reserve_kwh is above capacity_kwh")
        return self

    @property
    def one_way(self) -> float:
        """The share of the energy that is left after going in, and again after coming out."""
        return math.sqrt(self.round_trip_efficiency)
