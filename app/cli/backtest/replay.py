"""`driftcharge replay`."""

from typing import Annotated

import typer
from msgspec import structs

from app.backtest.replay import replay as play
from app.cli.options import cases, remote
from app.cli.options import reading as flags
from app.simulation.case import KNOWN_SLOTS


def replay(
    sessions: cases.SessionsOption,
    prices: cases.PricesOption = None,
    url: remote.UrlOption = remote.DEFAULT_URL,
    key: remote.KeyOption = None,
    site: remote.SiteOption = "default",
    forecast: cases.ForecastOption = None,
    known_slots: cases.KnownSlotsOption = KNOWN_SLOTS,
    days: cases.DaysOption = None,
    blind: cases.BlindOption = False,
    ocpp: Annotated[
        bool, typer.Option("--ocpp", help="Put the cars on simulated stations that speak OCPP.")
    ] = False,
    schedule: cases.ScheduleOption = None,
    timezone: flags.TimezoneOption = None,
    column: flags.ColumnOption = None,
    unit: flags.UnitOption = None,
    date_order: flags.DateOrderOption = None,
    decimal: flags.DecimalOption = None,
    mapping: flags.MapOption = None,
    max_power_kw: flags.MaxPowerOption = None,
) -> None:
    """Play past sessions and prices through a service that runs with --clock manual."""
    reading = cases.Reading(timezone, column, unit, date_order, decimal, mapping, max_power_kw)
    case = reading.case(sessions, prices, forecast, known_slots, days)
    case = structs.replace(case, is_blind=blind)
    with remote.connect(url, key, site) as client, cases.output_file(schedule, "--schedule") as out:
        with cases.progress_bar() as bar:
            task = bar.add_task("Replaying", total=case.end_slot - case.first_slot)
            simulated = play(
                case,
                client,
                lambda slot: bar.update(task, completed=max(slot - case.first_slot, 0)),
                ocpp=ocpp,
            )
        if out:
            cases.write_schedule(out, case, simulated.drawn_kw, simulated.batteries_by_id_kw())
        remote.print_comparison(client.call("GET", "/comparison")["policies"])
