"""The console's backtest: what the site's policy would have saved on some past sessions."""

from collections.abc import Callable

from msgspec import structs

from app.backtest import shortfalls
from app.backtest.compare import for_same_energy, run_policy, saving_against
from app.backtest.coverage import price_dates
from app.model.pricing.saving import Saving
from app.model.site.settings import Site
from app.simulation.case import Case

OWN_SHARE = 0.7
"""The site's own policy takes this share of the progress bar, and greedy the remainder."""


class Summary(Saving, frozen=True):
    """The result of `POST /backtests`. In its field names, `at_once` is uncontrolled charging."""

    policy: str
    sessions: int
    energy_kwh: float
    delivered_share: float
    cars_short: int
    cost: float
    peak_kw: float
    cost_at_once: float
    """The cost of the same energy with uncontrolled charging."""
    peak_at_once_kw: float
    demand_cost: float
    building_cost: float
    short_cars: list[shortfalls.ShortCar]
    remarks: list[str]


def summarise(case: Case, site: Site, on_slot: Callable[[float], None]) -> Summary:
    """Run the site's own policy, and compare it with uncontrolled charging of the same energy."""
    slots = case.end_slot - case.first_slot

    def on_second_run(slot: int) -> None:
        on_slot(OWN_SHARE * slots + (1 - OWN_SHARE) * slot)

    own = run_policy(case, site, site.policy, on_slot=lambda slot: on_slot(OWN_SHARE * slot))
    same = for_same_energy(case, site, own)
    uncontrolled = run_policy(same, site, "greedy", on_slot=on_second_run).figures
    figures = structs.asdict(own.figures)
    saving = saving_against(own.figures, uncontrolled)
    short = shortfalls.short_cars(case, site, own.simulation)
    return Summary(
        **structs.asdict(saving),
        short_cars=short,
        remarks=[price_dates(case, site), *shortfalls.in_words(short)],
        policy=site.policy,
        sessions=own.figures.cars,
        cost_at_once=own.figures.cost + (saving.saving or 0),
        peak_at_once_kw=uncontrolled.peak_kw,
        **{name: figures[name] for name in Summary.__struct_fields__ if name in figures},
    )
