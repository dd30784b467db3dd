"""A study's results as CSV tables and one page of figures."""

import math
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from statistics import fmean

from msgspec import structs

from app.backtest.charts import Page
from app.backtest.paper.guarantees import Guarantee
from app.backtest.paper.study.experiments import A1, A2, GREEDY, MPC, P1, P2, Results, Row
from app.backtest.paper.study.scenario import ASSUMPTIONS, Scenario
from app.backtest.paper.study.totals import Total, grouped, relative_cost, summaries, total
from app.files.export import csv_lines

Table = tuple[list[str], list[list[object]]]

PAGE = "study.html"

_CHARTED = (GREEDY, MPC, A2, A1, P1)
_PAPER_COSTS = {GREEDY: "182%", MPC: "182%", A2: "146%", A1: "101%", P2: "100%"}
_SHORT = "A run that leaves cars short looks cheaper than it is: read cost beside cars short."
_algorithm, _day, _window = map(attrgetter, ("algorithm", "day", "window_slots"))


def tables(results: Results) -> dict[str, str]:
    """Return the text of each CSV file, by file name."""
    texts = {
        name: _csv(Row.__struct_fields__, map(structs.astuple, rows))
        for name, rows in results.tables.items()
    }
    texts["summary"] = _csv(
        (
            "algorithm",
            *Total.__struct_fields__,
            "relative_cost",
            "median_relative_cost",
            "saving_captured",
        ),
        (
            (s.algorithm, *structs.astuple(s.total), *structs.astuple(s)[2:])
            for s in summaries(results.tables["comparison"])
        ),
    )
    texts["guarantees"] = _csv(
        ("day", "algorithm", "window_slots", *Guarantee.__struct_fields__),
        ((r.day, r.algorithm, r.window_slots, *structs.astuple(g)) for r, g in results.guarantees),
    )
    if results.seconds:
        texts["seconds"] = _csv(("day", "cars", "seconds"), results.seconds)
    return {f"{name}.csv": text for name, text in texts.items()}


def _csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    rounded = ([round(c, 6) if isinstance(c, float) else c for c in row] for row in rows)
    return "".join(csv_lines(header, rounded))


def _shown(value: float | None, form: str) -> str:
    return "–" if value is None else format(value, form)


def _cells(own: Total) -> list[object]:
    delays = (_shown(hours, ".2f") for hours in (own.mean_delay_h, own.max_delay_h))
    return [_shown(own.cost_per_mwh, "z.2f"), *delays, _shown(own.cars_short, "d")]


_COLUMNS = ["Cost per MWh", "Mean delay (h)", "Max delay (h)", "Cars short"]


def summary(results: Results) -> Table:
    """Return the paper's table of five algorithms, with P2, an untuned V and `lyapunov` added."""
    columns = ["Algorithm", "Paper", "Cost over P1", "Median day", "Saving captured", *_COLUMNS]
    return columns, [
        [
            s.algorithm,
            _PAPER_COSTS.get(s.algorithm, "–"),
            _shown(s.relative_cost, ".0%"),
            _shown(s.median_relative_cost, ".0%"),
            _shown(s.saving_captured, "z.2f"),
            *_cells(s.total),
        ]
        for s in summaries(results.tables["comparison"])
    ]


def html(scenario: Scenario, results: Results) -> str:
    page = Page("The paper's experiments, rerun")
    page.paragraph(
        "From “Forecast-Enhanced Lyapunov Optimization for Real-Time EV Charging Scheduling” by "
        f"Huang, Chen, Chen and Wierman. {ASSUMPTIONS} Seed {scenario.seed}; times in "
        f"{scenario.timezone}. Delay runs from arrival until a car is charged, or leaves short."
    )
    _comparison(page, results)
    if "window" in results.tables:
        _windows(page, results)
        _sweep(page, results.tables["penalty_v"], "V", attrgetter("penalty_v"), "α = 100")
        _sweep(page, results.tables["alpha"], "α", attrgetter("alpha"), "V = 10")
        _best_v(page, results.tables["best_v"])
        _fleets(page, results)
    _noise(page, results)
    _guarantees(page, results)
    return page.html()


def _days(rows: Sequence[Row]) -> str:
    days = list(grouped(rows, _day))
    return f"on {days[0]}" if len(days) == 1 else f"over {len(days)} days"


def _comparison(page: Page, results: Results) -> None:
    rows = results.tables["comparison"]
    runs = grouped(rows, _algorithm)
    without = sum(relative_cost([row], [row]) is None for row in runs[P1])
    page.heading(f"Cost and delay {_days(rows)}")
    page.table(*summary(results))
    page.paragraph(
        "A2 has one V and A1 one per group, both tuned with hindsight on each day, at w = 12. The "
        "paper's offline cost is P2. Saving captured is 0 for greedy and 1 for P1. A ratio means "
        "little where P1 costs under a quarter of the median absolute price, so the median "
        f"leaves out {without} of {len(runs[P1])} days. {_SHORT}"
    )
    page.bars(
        "Cost by day",
        [str(row.day) for row in runs[P1]],
        {name: [total([row]).cost_per_mwh for row in runs[name]] for name in _CHARTED},
        y_title="Cost per MWh",
    )
    totals = {name: total(own) for name, own in runs.items() if name != P2}
    delays = {
        "Mean": [own.mean_delay_h for own in totals.values()],
        "Max": [own.max_delay_h for own in totals.values()],
    }
    page.bars("Delay", list(totals), delays, y_title="Hours")


def _windows(page: Page, results: Results) -> None:
    rows = results.tables["window"]
    page.heading(f"Delay against w, at V = 10, {_days(rows)}")
    table = []
    for window, own in grouped(rows, _window).items():
        bounds = [g.bound for row, g in results.guarantees if row in own and g.name == "Delay"]
        table.append([window, *_cells(total(own)), _shown(min(bounds, default=None), ",.0f")])
    page.table(["w", *_COLUMNS, "Lowest delay bound (h)"], table)


def _sweep(page: Page, rows: list[Row], name: str, key: Callable[[Row], float], fixed: str) -> None:
    page.heading(f"Against {name} and w, at {fixed}, {_days(rows)}")
    page.paragraph(_SHORT)
    totals = {
        f"w = {window}": [total(part) for part in grouped(own, key).values()]
        for window, own in grouped(rows, _window).items()
    }
    figures = ("cost_per_mwh", "mean_delay_h", "max_delay_h", "cars_short")
    for title, figure in zip(_COLUMNS, figures, strict=True):
        series = {label: [getattr(t, figure) for t in own] for label, own in totals.items()}
        page.lines(title, list(grouped(rows, key)), series, x_title=name, log_x=True)


def _best_v(page: Page, rows: list[Row]) -> None:
    page.heading("Best V against w")
    page.paragraph("The cheapest V found that leaves no car short.")
    windows = grouped(rows, _window)
    series = {
        str(day): [math.log10(row.penalty_v or math.nan) for row in own]
        for day, own in grouped(rows, _day).items()
    }
    page.lines("Best V", list(windows), series, x_title="w", y_title="log₁₀ V")
    page.table(["w", *_COLUMNS], [[w, *_cells(total(own))] for w, own in windows.items()])


def _fleets(page: Page, results: Results) -> None:
    page.heading("More cars, at V = 10 and w = 12")
    table = []
    for cars, own in grouped(results.tables["cars"], attrgetter("cars")).items():
        seconds = fmean(spent for _, count, spent in results.seconds if count == cars)
        table.append([cars, *_cells(total(own)), f"{seconds:.2f}"])
    page.table(["Cars", *_COLUMNS, "Processor seconds a day"], table)


def _noise(page: Page, results: Results) -> None:
    exact = {(row.day, row.algorithm): row for row in results.tables["comparison"]}
    page.heading("With 5% price noise")
    page.paragraph(
        "The controller sees noisy prices and pays true ones, with V and V_g as tuned on true "
        "prices. The runs are spread evenly over the days."
    )
    table = []
    for name, noisy in grouped(results.tables["noise"], _algorithm).items():
        same_days = [exact[row.day, name] for row in noisy]
        for label, own in (("true prices", total(same_days)), ("with noise", total(noisy))):
            table.append([f"{name}, {label}", *_cells(own), f"{own.runs_short} of {own.runs}"])
    page.table(["Algorithm", *_COLUMNS, "Runs with a car short"], table)


def _guarantees(page: Page, results: Results) -> None:
    page.heading("The guarantees")
    page.paragraph("Checked on the runs of A1, A2 and the table of delay against w.")
    checks: dict[str, list[Guarantee]] = {}
    for _, guarantee in results.guarantees:
        checks.setdefault(guarantee.name, []).append(guarantee)
    table = []
    for name, own in checks.items():
        share = max((g.measured / g.bound for g in own if g.bound > 0), default=None)
        table.append([name, f"{sum(g.holds for g in own)} of {len(own)}", _shown(share, ".2g")])
    page.table(["Guarantee", "Holds", "Highest measured ÷ bound"], table)
