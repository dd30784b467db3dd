"""`driftcharge tune`."""

import json

from app.backtest.paper.tune import MAX_RUNS, Tuned, Tuner
from app.cli.options import cases, site_settings
from app.cli.options import reading as flags
from app.simulation.case import KNOWN_SLOTS


def tune(
    sessions: cases.SessionsOption,
    prices: cases.PricesOption = None,
    forecast: cases.ForecastOption = None,
    known_slots: cases.KnownSlotsOption = KNOWN_SLOTS,
    days: cases.DaysOption = None,
    align: cases.AlignOption = False,
    site: site_settings.FileOption = None,
    limit_kw: site_settings.LimitOption = None,
    demand_charge: site_settings.DemandChargeOption = None,
    demand_window_minutes: site_settings.DemandWindowOption = None,
    billing_day: site_settings.BillingDayOption = None,
    timezone: flags.TimezoneOption = None,
    column: flags.ColumnOption = None,
    unit: flags.UnitOption = None,
    date_order: flags.DateOrderOption = None,
    decimal: flags.DecimalOption = None,
    mapping: flags.MapOption = None,
    max_power_kw: flags.MaxPowerOption = None,
) -> None:
    """Find lyapunov-paper's best V and V_g, and print them as JSON for PATCH /site."""
    settings = site_settings.read_site(
        site,
        timezone=timezone,
        limit_kw=limit_kw,
        demand_charge_per_kw=demand_charge,
        demand_window_minutes=demand_window_minutes,
        billing_day=billing_day,
    )
    reading = cases.Reading(timezone, column, unit, date_order, decimal, mapping, max_power_kw)
    case = reading.case(sessions, prices, forecast, known_slots, days, settings, align=align)
    with cases.progress_bar() as bar:
        task = bar.add_task("Tuning", total=MAX_RUNS)
        tuner = Tuner(case, settings, lambda: bar.advance(task))
        single, grouped = tuner.best_v(), tuner.best_group_v()

    v = single.site.penalty_v
    cases.notices.print(f"V = {v:g}: {_outcome(single)}\nV_g per group: {_outcome(grouped)}")
    if grouped.figures.cars_short:
        cases.notices.print(
            "No V that was tried charges every car without the safety layer; these settings leave "
            "the fewest short. A live site always has the safety layer."
        )
    # A patch is merged, so each group is named: otherwise an earlier V_g would stay in force.
    every_group = dict.fromkeys([*tuner.groups, *settings.group_penalty_v], v)
    patch = {"penalty_v": v, "group_penalty_v": every_group | grouped.site.group_penalty_v}
    print(json.dumps(patch, indent=2))


def _outcome(tuned: Tuned) -> str:
    own = tuned.figures
    cost = f"cost {own.cost:,.2f} for {own.energy_kwh:,.0f} kWh"
    return f"{cost}, {own.cars_short:,} of {own.cars:,} cars short"
