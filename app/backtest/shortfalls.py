"""Which cars a backtest left short, and why."""

from typing import Literal

from msgspec import Struct

from app.backtest.figures import delivered
from app.backtest.simulate import Simulation
from app.control.limits.wiring import wiring_of
from app.files.tables.names import first_few
from app.model.charging.past_sessions import Stay
from app.model.results import SHORT_KWH
from app.model.site.settings import Site
from app.simulation.case import Case

Cause = Literal["charger", "asked_less", "limit", "left_early", "not_stated", "other"]
CAUSE_TEXT: dict[Cause, str] = {
    "charger": "the charger's currents are too low for the stay",
    "asked_less": "the driver asked for less",
    "limit": "the site's limits left too little power",
    "left_early": "the car left before the stated time",
    "not_stated": "the driver stated no time, and left sooner than expected",
    "other": "the car or its charger took less than it was offered, or no promise was kept",
}
MAX_NAMED = 5


class ShortCar(Struct, frozen=True):
    session_id: str
    charger_id: str
    short_kwh: float
    cause: Cause


def short_cars(case: Case, site: Site, run: Simulation) -> list[ShortCar]:
    """Return the cars left short, with the largest shortfall first."""
    both = zip(
        case.stays, *(kwh.tolist() for kwh in delivered(case, site, run.drawn_kw)), strict=True
    )
    found = [
        ShortCar(stay.session_id, stay.charger_id, short, _cause(case, site, run, stay, got_kwh))
        for stay, got_kwh, short in both
        if short
    ]
    return sorted(found, key=lambda car: -car.short_kwh)


def _max_kwh(site: Site, stay: Stay) -> float:
    """Return what fits the stay at the highest current that its charger can set for that car."""
    power_kw = stay.max_power_kw
    if charger := wiring_of(site).charger(stay.charger_id):
        current_a = min(power_kw / charger.kw_per_a, charger.max_current_a) + 1e-9
        current_a -= current_a % charger.step_a if charger.step_a else 0
        power_kw = current_a * charger.kw_per_a * (current_a >= charger.min_current_a)
    return power_kw * (stay.departure_s - stay.arrival_s) / 3600


def _cause(case: Case, site: Site, run: Simulation, stay: Stay, got_kwh: float) -> Cause:
    if _max_kwh(site, stay) < stay.energy_kwh - SHORT_KWH:
        return "charger"
    if not case.is_blind and got_kwh > (stay.stated_energy_kwh or stay.energy_kwh) - SHORT_KWH:
        return "asked_less"
    if not case.is_blind and (stay.stated_departure_s or 0) > stay.departure_s:
        return "left_early"
    if run.held_by_limit is None or stay.session_id in run.held_by_limit:
        return "limit"
    return "not_stated" if case.is_blind else "other"


def in_words(cars: list[ShortCar]) -> list[str]:
    """Return a sentence for each cause."""
    lines = []
    for cause, text in CAUSE_TEXT.items():
        if own := [car for car in cars if car.cause == cause]:
            names = [f"{car.session_id} ({car.short_kwh:,.2f} kWh)" for car in own]
            lines.append(f"{len(own):,} short, since {text}: {first_few(names, MAX_NAMED)}.")
    return lines
