"""The HTML report of a comparison of policies, in the site's local time."""

import numpy as np

from app.backtest.charts import Page
from app.backtest.compare import Comparison
from app.backtest.coverage import period
from app.backtest.figures import demand_costs, energy_costs, load_kw, paid_per_mwh
from app.backtest.paper.guarantees import Guarantee
from app.backtest.sizing import SizingResult
from app.forecast.calendar import local_slots
from app.model.arrays import Floats
from app.model.slots import DAY_SLOTS, HOUR_SLOTS, SLOT_S, slot_start
from app.simulation.by_slot.battery import levels_kwh

MAX_POINTS = 10_000
"""Points per chart line. A month keeps every slot; a longer run is downsampled."""
BATTERY_POWER = "battery power; below zero it discharges"
MIN_SLOTS_FOR_AVERAGE_DAY = 2 * DAY_SLOTS
HOLDS = {True: "yes", False: "NO"}


def report(comparison: Comparison, batteries: SizingResult | None = None) -> str:
    case, site, results = comparison.case, comparison.site, comparison.results
    page = Page("Driftcharge backtest")
    page.paragraph(comparison.headline() or "", lead=True)
    _bills(page, comparison)
    limit = "no site limit" if site.limit_kw is None else f"a site limit of {site.limit_kw:g} kW"
    page.paragraph(
        f"Sessions: {len(case.stays):,}, "
        f"{period(site, case.first_slot * SLOT_S, case.end_slot * SLOT_S)} ({site.timezone}), "
        f"with {limit} and true prices known {case.known_slots * SLOT_S // 60} minutes ahead. "
        "Money is in the currency of the price file."
    )
    page.table(*comparison.table())
    page.paragraph(
        "greedy is uncontrolled charging. offline is the best possible with hindsight. Saving "
        "captured runs from 0% at greedy's cost per MWh to 100% at offline's. Delay is how much "
        "later a car finished than it would have at full power from arrival."
    )
    for remark in (*comparison.remarks(), *(f"Input: {note}." for note in case.notes)):
        page.paragraph(remark)
    if batteries:
        _sizes(page, batteries)

    loads = {
        name: load_kw(case, run.simulation.drawn_kw, run.simulation.batteries_kw)
        for name, run in results.items()
    }
    hidden = [name for name in results if name not in (comparison.subject, "greedy")]
    if case.end_slot - case.first_slot > MIN_SLOTS_FOR_AVERAGE_DAY:
        _average_day(page, comparison, loads, hidden)
    _over_time(page, comparison, loads, hidden)
    if "lyapunov-paper" in results:
        _guarantees(page, results["lyapunov-paper"].guarantees)
    return page.html()


def _bills(page: Page, comparison: Comparison) -> None:
    own = comparison.results[comparison.subject].figures
    saving = comparison.saving(comparison.subject)
    if saving.energy_saving is None or saving.peak_saving is None:
        return
    parts, paid = ["Energy", "Peak"], [own.energy_cost + own.building_cost, own.demand_cost]
    uncontrolled = [paid[0] + saving.energy_saving, paid[1] + saving.peak_saving]
    bills = {"greedy": uncontrolled, comparison.subject: paid}
    page.bars("The bill, for the same energy", parts, bills, y_title=comparison.site.currency or "")


def _sizes(page: Page, sizing: SizingResult) -> None:
    page.heading("Would a battery pay?")
    page.paragraph(sizing.headline, lead=True)
    savings = {
        "with Driftcharge's plan": [own.saving for own in sizing.sizes],
        "self-consumption alone": [own.self_consumption_saving for own in sizing.sizes],
    }
    page.bars("Yearly saving", [str(own.size) for own in sizing.sizes], savings, y_title="a year")
    page.table(*sizing.table())
    page.paragraph(" ".join(sizing.assumptions))


def _batteries(comparison: Comparison) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return the batteries' total power and stored energy in each slot, by policy."""
    power_kw, stored_kwh = {}, {}
    for name, result in comparison.results.items():
        own = result.simulation.batteries_kw
        if ran := [battery for battery in comparison.site.batteries if battery.id in own]:
            power_kw[name] = np.sum([own[each.id] for each in ran], axis=0)
            stored_kwh[name] = np.sum([levels_kwh(each, own[each.id]) for each in ran], axis=0)
    return power_kw, stored_kwh


def _average_day(
    page: Page, comparison: Comparison, loads: dict[str, Floats], hidden: list[str]
) -> None:
    case, site = comparison.case, comparison.site
    prices = paid_per_mwh(case, site)
    hour = local_slots(site.timezone, case.first_slot, len(prices)) % DAY_SLOTS // HOUR_SLOTS

    def by_hour(values: Floats) -> list[float | None]:
        known = [values[(hour == each) & ~np.isnan(values)] for each in range(24)]
        return [float(some.mean()) if len(some) else None for some in known]

    hours = range(24)
    means = {name: by_hour(load) for name, load in loads.items()}
    page.heading("The average day")
    axis = f"hour, {site.timezone}"
    page.lines("Mean price", hours, {"price": by_hour(prices)}, x_title=axis, y_title="per MWh")
    page.lines("Mean load", hours, means, x_title=axis, y_title="kW", hidden=hidden)
    if means := {name: by_hour(kw) for name, kw in _batteries(comparison)[0].items()}:
        page.lines(f"Mean {BATTERY_POWER}", hours, means, x_title=axis, y_title="kW", hidden=hidden)


def _over_time(
    page: Page, comparison: Comparison, loads: dict[str, Floats], hidden: list[str]
) -> None:
    case, site = comparison.case, comparison.site
    count = case.end_slot - case.first_slot
    width = -(-count // MAX_POINTS)
    starts = np.arange(0, count, width)
    times = [slot_start(case.first_slot + n).astimezone(site.zone) for n in starts.tolist()]

    def highest(values: Floats) -> Floats:
        return np.fmax.reduceat(values, starts).round(2)

    page.heading("The whole run")
    page.paragraph(
        "Drag across a chart to zoom them all, and double-click to go back. Click a name in a "
        "legend to show or hide it."
        + (f" Each point is the highest value in {width * SLOT_S // 60} minutes." * (width > 1))
    )
    prices = {"price": highest(paid_per_mwh(case, site))}
    page.lines("Price paid", times, prices, y_title="per MWh", steps=True)
    page.lines(
        "Load",
        times,
        {name: highest(load) for name, load in loads.items()},
        y_title="kW",
        steps=True,
        hidden=hidden,
        level=None if site.limit_kw is None else ("site limit", site.limit_kw),
    )
    power_kw, stored_kwh = _batteries(comparison)
    if power_kw:
        means = {name: np.add.reduceat(kw, starts) / width for name, kw in power_kw.items()}
        title = BATTERY_POWER.capitalize()
        page.lines(title, times, means, y_title="kW", steps=True, hidden=hidden)
        levels = {name: highest(kwh) for name, kwh in stored_kwh.items()}
        page.lines("Battery level", times, levels, y_title="kWh", hidden=hidden)
    costs = {}
    for name, load in loads.items():
        run = comparison.results[name].simulation
        by_slot = energy_costs(case, site, run.drawn_kw, run.batteries_kw)
        costs[name] = highest(np.cumsum(by_slot + demand_costs(case, site, load)))
    page.lines("Cumulative cost", times, costs, y_title="cost")
    for name, result in comparison.results.items():
        if result.queues.any():
            queues = {"demand q": highest(result.queues[0]), "delay z": highest(result.queues[1])}
            page.lines(f"Queues of {name}, over all groups", times, queues, y_title="kW-slots")


def _guarantees(page: Page, guarantees: list[Guarantee]) -> None:
    page.heading("The paper's guarantees")
    page.paragraph(
        "Each bound for lyapunov-paper, beside what this run measured. They are from "
        "“Forecast-Enhanced Lyapunov Optimization for Real-Time EV Charging Scheduling” by Shihan "
        "Huang, Yue Chen, Richard Chen and Adam Wierman. A real site need not meet the assumptions "
        "under which they are proved."
    )
    page.paragraph(f"{sum(g.holds for g in guarantees)} of {len(guarantees)} held.")
    rows = [
        (g.name, g.group or "all", f"{g.bound:,.1f}", f"{g.measured:z,.1f}", g.unit, HOLDS[g.holds])
        for g in sorted(guarantees, key=lambda g: (g.holds, bool(g.group)))
    ]
    page.table(("Guarantee", "Group", "Bound", "Measured", "Unit", "Holds"), rows)
