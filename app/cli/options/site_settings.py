"""A backtest's site: a settings file, and the flags that override it."""

from pathlib import Path
from typing import Annotated, Any

import typer

from app.files.site import read_settings, to_site
from app.model.site.settings import Site

FileOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Site settings as TOML or JSON; flags override it."),
]
LimitOption = Annotated[
    float | None, typer.Option(metavar="KW", help="The site's maximum import power.")
]
DemandChargeOption = Annotated[
    float | None, typer.Option(metavar="PER_KW", help="The demand charge per kW of the peak.")
]
DemandWindowOption = Annotated[
    int | None,
    typer.Option(metavar="N", help="The minutes over which the peak is averaged; 5 by default."),
]
BillingDayOption = Annotated[
    int | None,
    typer.Option(
        metavar="DAY", help="The day of the month on which the peak resets; never by default."
    ),
]


def read_site(path: Path | None, **flags: Any) -> Site:
    """Read the settings file, and apply `flags`: values by setting, or None where not given."""
    settings = read_settings(path) if path else {}
    if not (settings.get("demand_charge_per_kw") or settings.get("demand_charges")):
        # Backtest defaults. A file that has a demand charge gets the service's defaults.
        settings = {"demand_window_minutes": 5, "billing_day": None} | settings
    given = {name: value for name, value in flags.items() if value is not None}
    names = {name: "--" + name.removesuffix("_per_kw").replace("_", "-") for name in given}
    return to_site(settings | given, path, names)
