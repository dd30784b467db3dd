"""The flags that make a backtest's hardware real."""

from typing import Annotated, Any

import typer
from msgspec import structs

from app.model.errors import InputError
from app.model.site.settings import Site
from app.simulation.by_slot.realism import office_load_kw, with_chargers
from app.simulation.case import Case, Faults


def _option(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Real hardware")


VoltageOption = Annotated[float | None, _option("V", "Of undeclared chargers, on one phase.")]
MinCurrentOption = Annotated[float, _option("A", "Their minimum current; needs --voltage-v.")]
StepOption = Annotated[float, _option("A", "Their current steps; needs --voltage-v.")]
TaperOption = Annotated[bool, _option(None, "Cars slow down over their last fifth.", "--taper")]
BuildingOption = Annotated[float, _option("KW", "A generated office load with this peak.")]
LostPollsOption = Annotated[float, _option("SHARE", "How much of the time a link is down.")]
OddCarsOption = Annotated[
    float, _option("SHARE", "Cars with fewer phases, an offset, a lag, taper or a timer.")
]
StuckOption = Annotated[float, _option("SHARE", "How much of the time a charger ignores us.")]
BadReadingsOption = Annotated[float, _option("SHARE", "Readings that are late, false or reset.")]


def chargers(site: Site, case: Case, voltage_v: float | None, min_a: float, step_a: float) -> Site:
    _within("--min-current-a", min_a, 0, 1000)
    _within("--step-a", step_a, 0, 1000)
    if voltage_v is None:
        if min_a or step_a:
            raise InputError("--voltage-v", "is needed to turn amps into power, such as 230")
        return site
    _within("--voltage-v", voltage_v, 50, 1500)
    return with_chargers(site, case, voltage_v, min_a, step_a)


def world(site: Site, case: Case, building_kw: float, lost_polls: float, *, taper: bool) -> Case:
    _within("--building-kw", building_kw, 0, 1e7)
    _within("--lost-polls", lost_polls, 0, 0.8)
    load_kw = office_load_kw(site, case, building_kw) if building_kw else None
    return structs.replace(case, taper=taper, lost_polls=lost_polls, building_kw=load_kw)


def with_faults(case: Case, odd_cars: float, stuck_chargers: float, bad_readings: float) -> Case:
    _within("--odd-cars", odd_cars, 0, 1)
    _within("--stuck-chargers", stuck_chargers, 0, 0.8)
    _within("--bad-readings", bad_readings, 0, 1)
    return structs.replace(case, faults=Faults(odd_cars, stuck_chargers, bad_readings))


def _within(flag: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(flag, f"must be from {low:g} to {high:g}")
