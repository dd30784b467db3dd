"""The settings that describe a site's wiring: phases, circuits and chargers."""

import math
from typing import Annotated, Literal, Self, get_args

from pydantic import AfterValidator, Field, model_validator

from app.model.drivers.drivers import WeeklyPlan
from app.model.values import Amount, Name, Positive, Settings, Voltage

Phase = Literal["L1", "L2", "L3"]
PHASES: tuple[Phase, ...] = get_args(Phase)


def _each_once(phases: tuple[Phase, ...]) -> tuple[Phase, ...]:
    if len(set(phases)) < len(phases):
        raise ValueError("names a phase twice")
    return phases


Phases = Annotated[tuple[Phase, ...], Field(min_length=1, max_length=3), AfterValidator(_each_once)]


def watts_per_amp(voltage_v: float, phases: int, *, neutral: bool) -> float:
    """Return the watts per amp of a load that draws the same current on each of its phases."""
    if neutral:
        return voltage_v * phases
    return voltage_v * math.sqrt(3) if phases == 3 else voltage_v


class Circuit(Settings):
    """A fuse or cable that feeds several chargers."""

    id: Name
    parent: Name | None = None
    """The circuit that feeds this one; null for one fed by the site's connection."""
    limit_kw: Amount | None = None
    limit_a: Amount | None = None
    """The maximum current on each phase."""
    voltage_v: Voltage | None = None
    """The voltage from phase to neutral, or between two lines if there is no neutral. It is needed
    for a limit in amps.
    """
    phases: Phases = PHASES
    """The circuit's phases. Two phases with a neutral are a split-phase supply."""
    neutral: bool = True
    max_imbalance_a: Amount | None = None
    """The most by which one phase's current may exceed another's."""
    transformer: Literal["delta-wye", "wye-wye"] | None = None
    """The transformer between it and its parent, if any. Both circuits need `voltage_v`."""
    chargers_only: bool = False
    """Whether it feeds only chargers, so that the building's load is not counted on it."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for name in ("limit_a", "max_imbalance_a", "transformer"):
            if getattr(self, name) is not None and self.voltage_v is None:
                raise ValueError(f"{name} needs voltage_v")
        if not self.neutral and len(self.phases) < 2:
            raise ValueError("phases: with no neutral there must be two or three")
        return self

    @property
    def counts_amps(self) -> bool:
        return self.limit_a is not None or self.max_imbalance_a is not None


class Charger(Settings):
    """How one charger is wired, and the currents it can apply."""

    id: Name
    circuit: Name | None = None
    phases: Phases
    """The supply's phases that it draws from, in the order of its own terminals."""
    voltage_v: Voltage
    """The voltage from phase to neutral, or between two lines if it has no neutral."""
    neutral: bool = True
    """False for a charger between two lines, or on three with no neutral."""
    min_current_a: Amount = 6
    max_current_a: Positive
    step_a: Amount = 1
    """Setpoints are multiples of this; 0 for any current."""
    ready_by: WeeklyPlan = ()
    """The weekly plan for a car whose driver has none."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min_current_a > self.max_current_a:
            raise ValueError("min_current_a is above max_current_a")
        if not self.neutral and len(self.phases) < 2:
            raise ValueError("phases: with no neutral there must be two or three")
        return self

    @property
    def kw_per_a(self) -> float:
        return watts_per_amp(self.voltage_v, len(self.phases), neutral=self.neutral) / 1000

    @property
    def phase_count(self) -> int:
        """The number of phases that a car may use. Between two lines there is only one."""
        return 1 if not self.neutral and len(self.phases) == 2 else len(self.phases)
