"""Battery sizing: backtests the site without a new battery, and with each of a few sizes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from msgspec import Struct, structs

from app.backtest.figures import demand_costs, load_kw, measure, paid_per_mwh
from app.backtest.simulate import Simulation, simulate
from app.control import billing
from app.files.tables.names import quoted
from app.forecast.calendar import local_slots
from app.model.arrays import Floats
from app.model.errors import InputError
from app.model.site.battery import Battery
from app.model.site.settings import Site
from app.model.slots import DAY_SLOTS, SLOT_H, SLOT_S
from app.simulation.by_slot.battery import Battery as SimulatedBattery
from app.simulation.case import Case

MAX_SIZES, MAX_KWH = 6, 100_000
DAY_SHARES = (0.1, 0.25, 0.5)
"""The proposed sizes, as shares of the energy that the site uses in a day."""
ROUND_KWH = np.outer([1, 10, 100, 1000], [5, 7.5, 10, 15, 20, 30, 40]).ravel()
DEFAULT_DURATION_H = 2
"""The time to fill or empty a battery whose power is not given."""
LIFE_YEARS, SHORT_RUN_DAYS = 10, 28
ROUND_TRIP: float = Battery.model_fields["round_trip_efficiency"].default
WEAR_PER_MWH: float = Battery.model_fields["wear_per_mwh"].default


class Size(Struct, frozen=True):
    capacity_kwh: float
    power_kw: float

    def __str__(self) -> str:
        return f"{self.capacity_kwh:,g} kWh, {self.power_kw:,g} kW"


class Terms(Struct, frozen=True):
    """The price, efficiency and wear that are assumed for every size."""

    price_per_kwh: float | None = None
    round_trip_efficiency: float = ROUND_TRIP
    wear_per_mwh: float = WEAR_PER_MWH


def read_sizes(text: str, where: str) -> list[Size]:
    """Read sizes such as `50 100/25`, in kWh or kWh/kW. `auto` gives none."""
    words = [] if text.strip() == "auto" else text.replace(",", " ").split()
    sizes = list(dict.fromkeys(_read_size(word, where) for word in words))
    if len(sizes) > MAX_SIZES:
        raise InputError(where, f"takes at most {MAX_SIZES} sizes")
    return sizes


def _read_size(word: str, where: str) -> Size:
    capacity, has_power, power = word.partition("/")
    try:
        size = Size(
            float(capacity), float(power) if has_power else float(capacity) / DEFAULT_DURATION_H
        )
    except ValueError:
        cause = f"{quoted(word)} is not a size; give kWh or kWh/kW, such as 100 or 100/50"
        raise InputError(where, cause) from None
    if not (1 <= size.capacity_kwh <= MAX_KWH and 0 < size.power_kw <= MAX_KWH):
        cause = f"{quoted(word)} must be from 1 to {MAX_KWH:,} kWh, with a power above 0"
        raise InputError(where, cause)
    return size


def proposed_sizes(case: Case) -> list[Size]:
    """Return a few round sizes that suit the site's daily energy use."""
    building_kwh = 0 if case.building_kw is None else case.building_kw.sum() * SLOT_H
    day_kwh = max(sum(stay.energy_kwh for stay in case.stays) + building_kwh, 1) / _days(case)
    nearest = {
        ROUND_KWH[np.abs(np.log(ROUND_KWH / (share * day_kwh))).argmin()].item()
        for share in DAY_SHARES
    }
    return [Size(kwh, kwh / DEFAULT_DURATION_H) for kwh in sorted(nearest)]


class Outcome(Struct, frozen=True):
    """What one size takes off the bill. Amounts are for a year, and wear is not subtracted."""

    capacity_kwh: float
    power_kw: float
    saving: float
    self_consumption_saving: float
    """The saving with the same battery under its inverter's own self-consumption control."""
    plan_saving: float
    """The part of `saving` that planning adds to self-consumption."""
    demand_saving: float
    """The part of `saving` that is demand charges."""
    cycles: float
    peak_kw: float
    cars_short: int
    break_even_per_kwh: float
    """The purchase price that the battery earns back in `LIFE_YEARS`."""
    payback_years: float | None
    """Null without a price, or without a saving."""

    @property
    def size(self) -> Size:
        return Size(self.capacity_kwh, self.power_kw)


class SizingResult(Struct, frozen=True):
    headline: str
    sizes: list[Outcome]
    peak_kw: float
    """The peak without a new battery. `cars_short` is without one too."""
    cars_short: int
    assumptions: list[str]

    def table(self) -> tuple[list[str], list[list[str]]]:
        cells = [
            {
                "Battery": str(own.size),
                "Yearly saving": f"{own.saving:z,.0f}",
                "By self-consumption": f"{own.self_consumption_saving:z,.0f}",
                "Plan adds": f"{own.plan_saving:z,.0f}",
                "On peaks": f"{own.demand_saving:z,.0f}",
                "Peak kW": f"{own.peak_kw:,.1f}",
                "Cars short": f"{own.cars_short:,}",
                "Yearly cycles": f"{own.cycles:,.0f}",
                "Break-even per kWh": f"{own.break_even_per_kwh:,.0f}",
                "Payback years": "-" if own.payback_years is None else f"{own.payback_years:,.1f}",
            }
            for own in self.sizes
        ]
        return list(cells[0]), [list(row.values()) for row in cells]


class _Year(Struct, frozen=True):
    """A run's bill, scaled to a year."""

    energy_cost: float
    demand_cost: float
    discharged_kwh: float
    peak_kw: float
    cars_short: int

    @property
    def cost(self) -> float:
        return self.energy_cost + self.demand_cost


class Sizing:
    """A sizing study. Run `jobs` in any process, and pass their results in order to `answer`."""

    def __init__(self, case: Case, site: Site, sizes: Sequence[Size], terms: Terms) -> None:
        self._case, self._terms = case, terms
        self._site = site.model_copy(update={"billing_day": site.billing_day or 1})
        self._is_proposed = not sizes
        self._batteries = [self._battery(size) for size in sizes or proposed_sizes(case)]
        # Raises now, and not after the runs, if the prices have a gap.
        self._mean_per_mwh = float(paid_per_mwh(case, self._with(self._batteries[0])).mean())

    def jobs(self) -> list[Callable[..., Simulation]]:
        sites = [self._site, *map(self._with, self._batteries)]
        return [partial(_simulate, self._case, site) for site in sites]

    def answer(self, runs: Sequence[Simulation]) -> SizingResult:
        without, *planned = runs
        base = self._year(self._site, without)
        outcomes = [
            self._outcome(battery, base, run, self._with_self_consumption(battery, without))
            for battery, run in zip(self._batteries, planned, strict=True)
        ]
        headline = self._headline(outcomes, base)
        return SizingResult(headline, outcomes, base.peak_kw, base.cars_short, self._assumptions())

    def _battery(self, size: Size) -> Battery:
        name, taken = "proposed", {each.id for each in self._site.batteries}
        while name in taken:
            name += "+"
        return Battery(
            id=name,
            capacity_kwh=size.capacity_kwh,
            max_charge_kw=size.power_kw,
            max_discharge_kw=size.power_kw,
            round_trip_efficiency=self._terms.round_trip_efficiency,
            wear_per_mwh=self._terms.wear_per_mwh,
        )

    def _with(self, battery: Battery) -> Site:
        return self._site.model_copy(update={"batteries": (*self._site.batteries, battery)})

    def _with_self_consumption(self, battery: Battery, without: Simulation) -> Simulation:
        """Add a battery that stores any export and covers any import. The cars are unchanged."""
        case, own = self._case, SimulatedBattery(battery)
        import_kw = (case.other_kw + load_kw(case, without.drawn_kw, without.batteries_kw)).tolist()
        if min(import_kw) >= 0:  # It never charges, so using up its first energy is no saving.
            own.stored_kwh = 0
        power_kw = np.array([own.hold(-kw, SLOT_S) for kw in import_kw])
        return structs.replace(without, batteries_kw=without.batteries_kw | {battery.id: power_kw})

    def _year(self, site: Site, run: Simulation, added: Battery | None = None) -> _Year:
        case, scale = self._case, 365 / _days(self._case)
        figures = measure(case, site, run.drawn_kw, run.batteries_kw)
        out_kwh = float(-run.batteries_kw[added.id].clip(max=0).sum() * SLOT_H) if added else 0
        wear = out_kwh * self._terms.wear_per_mwh / 1000
        # Energy that cars did not get is no saving.
        shortfall_cost = figures.shortfall_kwh * self._mean_per_mwh / 1000
        return _Year(
            energy_cost=(figures.energy_cost - wear + shortfall_cost) * scale,
            demand_cost=12
            * _monthly_demand_cost(case, site, load_kw(case, run.drawn_kw, run.batteries_kw)),
            discharged_kwh=out_kwh * scale,
            peak_kw=figures.peak_kw,
            cars_short=figures.cars_short,
        )

    def _outcome(
        self, battery: Battery, base: _Year, planned: Simulation, plain: Simulation
    ) -> Outcome:
        own, unplanned = (self._year(self._with(battery), run, battery) for run in (planned, plain))
        # Whole amounts, so that the parts add up as they are shown.
        saving, plain_saving = round(base.cost - own.cost), round(base.cost - unplanned.cost)
        kwh, price = battery.capacity_kwh, self._terms.price_per_kwh
        return Outcome(
            capacity_kwh=kwh,
            power_kw=battery.max_charge_kw,
            saving=saving,
            self_consumption_saving=plain_saving,
            plan_saving=saving - plain_saving,
            demand_saving=round(base.demand_cost - own.demand_cost),
            cycles=own.discharged_kwh / battery.one_way / kwh,
            peak_kw=own.peak_kw,
            cars_short=own.cars_short,
            break_even_per_kwh=max(saving, 0) * LIFE_YEARS / kwh,
            payback_years=price * kwh / saving if price is not None and saving > 0 else None,
        )

    def _headline(self, outcomes: list[Outcome], base: _Year) -> str:
        best = max(outcomes, key=lambda own: own.break_even_per_kwh)
        saves = f"{best.size} would save about {self._money(best.saving)} a year"
        if best.saving <= 0:
            verdict = "No. With the plan, none of these sizes would lower the bill."
        elif best.payback_years is None:
            price = self._money(best.break_even_per_kwh)
            verdict = f"{saves}. It pays back in {LIFE_YEARS} years at up to {price} per kWh."
        elif best.payback_years <= LIFE_YEARS:
            verdict = f"Yes. {saves}, and pay back in {best.payback_years:,.1f} years."
        else:
            years = f"{best.payback_years:,.1f} years"
            verdict = f"Not within {LIFE_YEARS} years. At best, {saves}, and pay back in {years}."
        if best.self_consumption_saving > max(best.saving, 0):
            plain = self._money(best.self_consumption_saving)
            verdict += f" With plain self-consumption, {best.size} would save more: {plain}."
        fewest_short = min(outcomes, key=lambda own: own.cars_short)
        if fewest_short.cars_short < base.cars_short:
            verdict += (
                f" With {fewest_short.size}, the cars left short fall"
                f" from {base.cars_short:,} to {fewest_short.cars_short:,}."
            )
        return verdict

    def _money(self, amount: float) -> str:
        return f"{amount:,.0f} {self._site.currency or ''}".strip()

    def _assumptions(self) -> list[str]:
        site, terms, days = self._site, self._terms, _days(self._case)
        lines = {
            f"Savings are against {site.policy} with no battery.": not site.batteries,
            "Each size comes on top of the site's own batteries.": bool(site.batteries),
            "Self-consumption stores surplus solar and covers the load, as an inverter does by "
            "itself. The plan also buys cheap power and shaves peaks.": True,
            "The sizes are near 10%, 25% and 50% of a day's use.": self._is_proposed,
            f"All of the capacity is usable, and {1 - terms.round_trip_efficiency:.0%} of what is "
            "stored is lost.": True,
            f"The plan discharges only for a gain above the wear, {terms.wear_per_mwh:g} per MWh. "
            "Wear is not subtracted from the saving, since the battery's price pays for it.": True,
            f"The year is taken to be like {'this day' if days == 1 else f'these {days} days'}: "
            f"energy costs are multiplied by 365/{days}. Other seasons will differ.": days < 365,
            "So short a run is only a rough guide; use a month or more.": days < SHORT_RUN_DAYS,
            "Demand charges count as 12 times the run's mean month.": bool(site.peak_charges),
            "The site has no demand charge, so a lower peak saves nothing.": not site.peak_charges,
            "There is no building file, so only the cars' load counts, and no solar.": (
                self._case.building_kw is None
            ),
            f"Break-even is the price that {LIFE_YEARS} years of saving repay. Like payback, it "
            "counts no interest, upkeep or ageing.": True,
        }
        return [line for line, applies in lines.items() if applies]


def _simulate(case: Case, site: Site, on_slot: Callable[[int], None]) -> Simulation:
    def watch(slot: int, _checkpoint: Any) -> None:
        on_slot(slot - case.first_slot)

    return simulate(case, site, site.policy, watch=watch)


def _days(case: Case) -> int:
    """Return the run's length in days, rounded up since it lacks the night before its first car."""
    return math.ceil((case.end_slot - case.first_slot) / DAY_SLOTS)


def _monthly_demand_cost(case: Case, site: Site, load: Floats) -> float:
    """Return the mean demand charge of a billing period. Each counts by its share of the run."""
    days = local_slots(site.timezone, case.first_slot, len(load)) // DAY_SLOTS
    periods = np.array([billing.period_of(site.billing_day, day) for day in days.tolist()])
    periods -= periods.min()
    costs = np.bincount(periods, demand_costs(case, site, load))
    return float(np.average(costs, weights=np.bincount(periods)))
