"""`driftcharge study`."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Column, Table

from app.cli.options.cases import (
    ForecastOption,
    PricesOption,
    Reading,
    notices,
    output_file,
    progress_bar,
)
from app.cli.options.reading import (
    ColumnOption,
    DateOrderOption,
    DecimalOption,
    TimezoneOption,
    UnitOption,
)
from app.model.errors import InputError

DAYS = 4


def study(
    prices: PricesOption,
    forecast: ForecastOption = None,
    day: Annotated[
        list[datetime] | None,
        typer.Option(formats=["%Y-%m-%d"], metavar="DATE", help="A day to run; repeat as needed."),
    ] = None,
    days: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help=f"Run N days spread over the file; {DAYS} by default."
        ),
    ] = None,
    sweep_days: Annotated[
        int, typer.Option(min=0, metavar="N", help="On how many of them to vary V, w, α and cars.")
    ] = 1,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The random seed.")] = 0,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output folder.")] = Path("study"),
    timezone: TimezoneOption = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
) -> None:
    """Rerun the paper's experiments on generated cars, whose working day is in --timezone."""
    from app.backtest.paper.study import output
    from app.backtest.paper.study.experiments import Study
    from app.backtest.paper.study.scenario import Scenario, spread

    if day and days:
        raise InputError("--days", "give --day or --days, not both")
    reading = Reading(timezone, column, unit, date_order, decimal)
    true, expected = reading.prices(prices), reading.prices(forecast) if forecast else []
    scenario = Scenario(true, expected, timezone or "UTC", seed)
    chosen = scenario.days([named.date() for named in day or []], days or DAYS)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError("--out", f"cannot create {out}: {error.strerror}") from None
    hint = "" if timezone else " (set --timezone to change that)"
    notices.print(f"Cars park from about 08:00 to 18:00 in {scenario.timezone}{hint}, on")
    notices.print(", ".join(map(str, chosen)))

    experiments = Study(scenario, chosen, spread(chosen, sweep_days))
    with output_file(out / output.PAGE, "--out") as page, progress_bar() as bar:
        for task in bar.track(experiments.tasks, description="Running the experiments"):
            task()
        for name, text in output.tables(experiments.results).items():
            with output_file(out / name, "--out") as file:
                print(text, end="", file=file)
        print(output.html(scenario, experiments.results), file=page)

    (first, *others), rows = output.summary(experiments.results)
    columns = (
        Column(first, no_wrap=True),
        *(Column(name, justify="right", max_width=8) for name in others),
    )
    table = Table(*columns, box=None, pad_edge=False, collapse_padding=True)
    for row in rows:
        table.add_row(*map(str, row))
    Console(width=200).print(table)
    notices.print(f"Figures are in {out / output.PAGE}, and tables beside it.")
