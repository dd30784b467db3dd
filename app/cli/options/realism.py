"""The flags that add the limits and faults of real hardware to a backtest."""

from typing import Annotated, Any

import typer
from msgspec import structs

from app.model.errors import InputError
from app.model.site.settings import Site
from app.simulation.by_slot.realism import office_load_kw, with_chargers
from app.simulation.case import Case, Faults

MAX_CURRENT_A = 1000
MAX_FAULT_SHARE = 0.8


def _option(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Real hardware")


VoltageOption = Annotated[
    float | None, _option("V", "Treat undeclared chargers as single-phase, at this voltage.")
]
MinCurrentOption = Annotated[float, _option("A", "Chargers' minimum current; needs --voltage-v.")]
StepOption = Annotated[float, _option("A", "Chargers' current step; needs --voltage-v.")]
TaperOption = Annotated[
    bool, _option(None, "Cars slow down over the last 20% of their energy.", "--taper")
]
BuildingOption = Annotated[float, _option("KW", "Add a generated office load with this peak.")]
LostPollsOption = Annotated[
    float, _option("SHARE", "The share of the time that a charger is offline.")
]
OddCarsOption = Annotated[
    float,
    _option("SHARE", "The share of cars with fewer phases, an offset, a lag, taper or a timer."),
]
StuckOption = Annotated[
    float, _option("SHARE", "The share of the time that a charger ignores its setpoint.")
]
BadReadingsOption = Annotated[
    float, _option("SHARE", "The share of readings that are late, wrong or reset.")
]


def chargers(site: Site, case: Case, voltage_v: float | None, min_a: float, step_a: float) -> Site:
    _within("--min-current-a", min_a, 0, MAX_CURRENT_A)
    _within("--step-a", step_a, 0, MAX_CURRENT_A)
    if voltage_v is None:
        if min_a or step_a:
            raise InputError("--voltage-v", "is needed to turn amps into power, such as 230")
        return site
    _within("--voltage-v", voltage_v, 50, 1500)
    return with_chargers(site, case, voltage_v, min_a, step_a)


def with_conditions(
    site: Site, case: Case, building_kw: float, lost_polls: float, *, taper: bool
) -> Case:
    _within("--building-kw", building_kw, 0, 1e7)
    _within("--lost-polls", lost_polls, 0, MAX_FAULT_SHARE)
    load_kw = office_load_kw(site, case, building_kw) if building_kw else None
    return structs.replace(case, taper=taper, lost_polls=lost_polls, building_kw=load_kw)


def with_faults(case: Case, odd_cars: float, stuck_chargers: float, bad_readings: float) -> Case:
    _within("--odd-cars", odd_cars, 0, 1)
    _within("--stuck-chargers", stuck_chargers, 0, MAX_FAULT_SHARE)
    _within("--bad-readings", bad_readings, 0, 1)
    return structs.replace(case, faults=Faults(odd_cars, stuck_chargers, bad_readings))


def _within(flag: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(flag, f"must be from {low:g} to {high:g}")
