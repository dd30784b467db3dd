"""`driftcharge simulate`."""

import json
from pathlib import Path
from typing import Annotated

import typer
from msgspec import structs
from rich.console import Console
from rich.table import Column, Table

from app.backtest.case import KNOWN_SLOTS, Case
from app.backtest.compare import (
    ALL_POLICIES,
    PAPER_POLICIES,
    YARDSTICKS,
    Comparison,
)
from app.backtest.report import report as report_page
from app.backtest.side_by_side import run_policies
from app.cli.options import cases, realism, site_settings
from app.cli.options import reading as flags
from app.files.tables.names import quoted
from app.model.errors import InputError
from app.model.site import Site

PolicyOption = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help=f"Repeatable; by default all: {', '.join(ALL_POLICIES)}."),
]
ReportOption = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write one page with the charts.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")]
PlansOption = Annotated[
    bool,
    typer.Option("--weekly-plans", help="With --blind: drivers confirm a plan after two weeks."),
]
NoSafetyOption = Annotated[
    bool, typer.Option("--no-safety", help="Let the two paper policies leave cars short.")
]


def simulate(
    sessions: cases.SessionsOption,
    prices: cases.PricesOption = None,
    forecast: cases.ForecastOption = None,
    building: cases.BuildingFileOption = None,
    known_slots: cases.KnownSlotsOption = KNOWN_SLOTS,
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
    names = list(dict.fromkeys(policy or [settings.policy, *ALL_POLICIES]))
    _check(names, no_safety=no_safety, has_schedule=schedule is not None)
    if weekly_plans and not blind:
        raise InputError("--weekly-plans", "is for drivers who say nothing else, so give --blind")
    if building and building_kw:
        raise InputError("--building-kw", "generates a load, so it cannot go with --building")
    cases.check_outputs(
        {"--schedule": schedule, "--report": report}, [sessions, prices, forecast, building, site]
    )
    if as_json or report or not schedule:
        names += [name for name in YARDSTICKS if name not in names]
    reading = cases.Reading(timezone, column, unit, date_order, decimal, mapping, max_power_kw)
    case = reading.case(sessions, prices, forecast, known_slots, days, settings, align=align)
    case = structs.replace(case, is_blind=blind, confirms_plans=weekly_plans)
    settings = realism.chargers(settings, case, voltage_v, min_current_a, step_a)
    case = realism.world(settings, case, building_kw, lost_polls, taper=taper)
    if building:
        case = reading.with_building(case, building, settings)
    case = realism.with_faults(case, odd_cars, stuck_chargers, bad_readings)
    with (
        cases.output_file(schedule, "--schedule") as schedule_file,
        cases.output_file(report, "--report") as report_file,
    ):
        comparison = _compare(case, settings, names, safety=not no_safety, trace=bool(report))
        if schedule_file:
            run = comparison.results[names[0]].simulation
            cases.write_schedule(schedule_file, case, run.drawn_kw, run.batteries_kw)
        if report_file:
            report_file.write(report_page(comparison))
    if as_json:
        print(json.dumps(comparison.as_json(), indent=2))
    else:
        _print(comparison)


def _check(names: list[str], *, no_safety: bool, has_schedule: bool) -> None:
    for name in names:
        if name not in ALL_POLICIES:
            raise InputError("--policy", f"{quoted(name)} is not one of {', '.join(ALL_POLICIES)}")
    if has_schedule and len(names) > 1:
        raise InputError("--schedule", "holds one policy's schedule; give exactly one --policy")
    if no_safety and not set(names) & set(PAPER_POLICIES):
        raise InputError("--no-safety", f"applies only to {' and '.join(PAPER_POLICIES)}")


def _compare(case: Case, site: Site, names: list[str], *, safety: bool, trace: bool) -> Comparison:
    with cases.progress_bar() as bar:
        task = bar.add_task("Simulating", total=(case.end_slot - case.first_slot) * len(names))

        def advance(slots: int) -> None:
            bar.update(task, completed=slots)

        results = run_policies(case, site, names, advance, safety=safety, trace=trace)
    return Comparison.of(case, site, results)


def _print(comparison: Comparison) -> None:
    console = Console(markup=False, highlight=False)
    headings, rows = comparison.table()
    columns = [Column(text.replace(" ", "\n"), justify="right") for text in headings[1:]]
    table = Table(headings[0], *columns, box=None, pad_edge=False, collapse_padding=True)
    for row in rows:
        table.add_row(*row)
    console.width = 200  # a narrow terminal may wrap a row, but must not cut its digits
    console.print(table)
    if lines := [line for line in (comparison.headline(), *comparison.remarks()) if line]:
        print("", *lines, sep="\n")
