"""`driftcharge simulate`."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from msgspec import structs, to_builtins
from rich.console import Console
from rich.table import Column, Table

from app.backtest import sizing
from app.backtest.compare import (
    ALL_POLICIES,
    BASELINES,
    PAPER_POLICIES,
    Comparison,
)
from app.backtest.matching import with_file_chargers
from app.backtest.parallel import run_jobs, run_policies
from app.backtest.report import report as report_page
from app.cli.options import cases, realism, site_settings
from app.cli.options import reading as flags
from app.files.tables.names import quoted
from app.model.errors import InputError
from app.model.site.settings import Site
from app.simulation.case import DAY_AHEAD_SLOTS, KNOWN_SLOTS, Case

PolicyOption = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help=f"Repeatable; by default all: {', '.join(ALL_POLICIES)}."),
]
ReportOption = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write an HTML report with charts.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")]
PlansOption = Annotated[
    bool,
    typer.Option("--weekly-plans", help="With --blind: drivers confirm a plan after two weeks."),
]
DayAheadOption = Annotated[
    bool, typer.Option("--day-ahead", help="--prices are day-ahead prices, known 11 hours ahead.")
]
NoSafetyOption = Annotated[
    bool,
    typer.Option(
        "--no-safety",
        help="Run the two paper policies without promises, so cars may be left short.",
    ),
]
BatteriesOption = Annotated[
    str | None,
    typer.Option(
        metavar="SIZES",
        help="Estimate whether a battery would pay: auto, or sizes in kWh or kWh/kW, as 50,100/25.",
    ),
]
BatteryPriceOption = Annotated[
    float | None,
    typer.Option(metavar="PER_KWH", help="The battery's installed price, for its payback."),
]
BatteryEfficiencyOption = Annotated[
    float, typer.Option(metavar="SHARE", help="The battery's round-trip efficiency.")
]
BatteryWearOption = Annotated[
    float, typer.Option(metavar="PER_MWH", help="The battery's wear cost per MWh discharged.")
]


def simulate(
    sessions: cases.SessionsOption,
    prices: cases.PricesOption = None,
    forecast: cases.ForecastOption = None,
    building: cases.BuildingFileOption = None,
    known_slots: cases.KnownSlotsOption = KNOWN_SLOTS,
    day_ahead: DayAheadOption = False,
    days: cases.DaysOption = None,
    align: cases.AlignOption = False,
    blind: cases.BlindOption = False,
    weekly_plans: PlansOption = False,
    policy: PolicyOption = None,
    no_safety: NoSafetyOption = False,
    as_json: JsonOption = False,
    report: ReportOption = None,
    schedule: cases.ScheduleOption = None,
    site: site_settings.FileOption = None,
    limit_kw: site_settings.LimitOption = None,
    demand_charge: site_settings.DemandChargeOption = None,
    demand_window_minutes: site_settings.DemandWindowOption = None,
    billing_day: site_settings.BillingDayOption = None,
    try_batteries: BatteriesOption = None,
    battery_price: BatteryPriceOption = None,
    battery_efficiency: BatteryEfficiencyOption = sizing.ROUND_TRIP,
    battery_wear: BatteryWearOption = sizing.WEAR_PER_MWH,
    voltage_v: realism.VoltageOption = None,
    min_current_a: realism.MinCurrentOption = 0,
    step_a: realism.StepOption = 0,
    taper: realism.TaperOption = False,
    building_kw: realism.BuildingOption = 0,
    lost_polls: realism.LostPollsOption = 0,
    odd_cars: realism.OddCarsOption = 0,
    stuck_chargers: realism.StuckOption = 0,
    bad_readings: realism.BadReadingsOption = 0,
    timezone: flags.TimezoneOption = None,
    column: flags.ColumnOption = None,
    unit: flags.UnitOption = None,
    date_order: flags.DateOrderOption = None,
    decimal: flags.DecimalOption = None,
    mapping: flags.MapOption = None,
    max_power_kw: flags.MaxPowerOption = None,
) -> None:
    """Compare policies on past sessions and prices, with no server."""
    settings = site_settings.read_site(
        site,
        timezone=timezone,
        limit_kw=limit_kw,
        demand_charge_per_kw=demand_charge,
        demand_window_minutes=demand_window_minutes,
        billing_day=billing_day,
    )
    terms = sizing.Terms(battery_price, battery_efficiency, battery_wear)
    sizes = _sizes(try_batteries, terms)
    others = ALL_POLICIES if sizes is None else ()
    names = list(dict.fromkeys(policy or [settings.policy, *others]))
    _check(names, no_safety=no_safety, has_schedule=schedule is not None)
    if weekly_plans and not blind:
        raise InputError("--weekly-plans", "is for drivers who say nothing else, so give --blind")
    if day_ahead and known_slots not in (KNOWN_SLOTS, DAY_AHEAD_SLOTS):
        raise InputError("--day-ahead", "sets --known-slots, so give only one of them")
    known_slots = DAY_AHEAD_SLOTS if day_ahead else known_slots
    if building and building_kw:
        raise InputError("--building-kw", "generates a load, so it cannot go with --building")
    cases.check_outputs(
        {"--schedule": schedule, "--report": report}, [sessions, prices, forecast, building, site]
    )
    if as_json or report or not schedule:
        names += [name for name in BASELINES if name not in names]
    reading = cases.Reading(timezone, column, unit, date_order, decimal, mapping, max_power_kw)
    case = reading.case(sessions, prices, forecast, known_slots, days, settings, align=align)
    case = structs.replace(case, is_blind=blind, confirms_plans=weekly_plans)
    settings = realism.chargers(settings, case, voltage_v, min_current_a, step_a)
    old_notes = len(case.notes)
    case, settings = with_file_chargers(case, settings)
    for note in case.notes[old_notes:]:
        cases.notices.print(note)
    case = realism.with_conditions(settings, case, building_kw, lost_polls, taper=taper)
    if building:
        case = reading.with_building(case, building, settings)
    case = realism.with_faults(case, odd_cars, stuck_chargers, bad_readings)
    study = None if sizes is None else sizing.Sizing(case, settings, sizes, terms)
    with (
        cases.output_file(schedule, "--schedule") as schedule_file,
        cases.output_file(report, "--report") as report_file,
    ):
        comparison = _compare(case, settings, names, safety=not no_safety, trace=bool(report))
        answer = _try_batteries(case, study) if study else None
        if schedule_file:
            run = comparison.results[names[0]].simulation
            cases.write_schedule(schedule_file, case, run.drawn_kw, run.batteries_kw)
        if report_file:
            report_file.write(report_page(comparison, answer))
    if as_json:
        batteries = {"batteries": to_builtins(answer)} if answer else {}
        print(json.dumps(comparison.as_json() | batteries, indent=2))
        return
    if headline := comparison.headline():
        print(headline, end="\n\n")
    _print(comparison.table(), *comparison.remarks())
    if answer:
        print("\nWould a battery pay?\n")
        _print(answer.table(), answer.headline, *answer.assumptions)


def _sizes(text: str | None, terms: sizing.Terms) -> list[sizing.Size] | None:
    """Return None if no battery is to be tried, and no sizes if they are to be proposed."""
    for flag, value, low, high in (
        ("--battery-price", terms.price_per_kwh, 0.01, 1e9),
        ("--battery-efficiency", terms.round_trip_efficiency, 0.1, 1),
        ("--battery-wear", terms.wear_per_mwh, 0, 1e6),
    ):
        if value is not None and not low <= value <= high:
            raise InputError(flag, f"must be from {low:g} to {high:,.0f}")
    if text is None and terms != sizing.Terms():
        raise InputError("--try-batteries", "is needed with a battery's price, efficiency or wear")
    return None if text is None else sizing.read_sizes(text, "--try-batteries")


def _check(names: list[str], *, no_safety: bool, has_schedule: bool) -> None:
    for name in names:
        if name not in ALL_POLICIES:
            raise InputError("--policy", f"{quoted(name)} is not one of {', '.join(ALL_POLICIES)}")
    if has_schedule and len(names) > 1:
        raise InputError("--schedule", "holds one policy's schedule; give exactly one --policy")
    if no_safety and not set(names) & set(PAPER_POLICIES):
        raise InputError("--no-safety", f"applies only to {' and '.join(PAPER_POLICIES)}")


@contextmanager
def _progress(title: str, case: Case, runs: int) -> Iterator[Callable[[int], None]]:
    with cases.progress_bar() as bar:
        task = bar.add_task(title, total=(case.end_slot - case.first_slot) * runs)
        yield lambda slots: bar.update(task, completed=slots)


def _compare(case: Case, site: Site, names: list[str], *, safety: bool, trace: bool) -> Comparison:
    with _progress("Simulating", case, len(names)) as advance:
        results = run_policies(case, site, names, advance, safety=safety, trace=trace)
    return Comparison.of(case, site, results)


def _try_batteries(case: Case, study: sizing.Sizing) -> sizing.SizingResult:
    jobs = study.jobs()
    with _progress("Trying batteries", case, len(jobs)) as advance:
        return study.answer(run_jobs(case, jobs, advance))


def _print(cells: tuple[list[str], list[list[str]]], *remarks: str | None) -> None:
    console = Console(markup=False, highlight=False)
    headings, rows = cells
    columns = [Column(text.replace(" ", "\n"), justify="right") for text in headings[1:]]
    table = Table(headings[0], *columns, box=None, pad_edge=False, collapse_padding=True)
    for row in rows:
        table.add_row(*row)
    console.width = 200  # a narrow terminal may wrap a row, but must not cut its digits
    console.print(table)
    if lines := [line for line in remarks if line]:
        print("", *lines, sep="\n")
