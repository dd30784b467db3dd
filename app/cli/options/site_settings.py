"""A backtest's site: a settings file, and the flags that outrank it."""

from pathlib import Path
from typing import Annotated, Any

import typer

from app.files.site import read_settings, to_site
from app.model.site.settings import Site

FileOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Site settings as TOML or JSON; flags outrank it."),
]
LimitOption = Annotated[
    float | None, typer.Option(metavar="KW", help="The most that the site may draw.")
]
DemandChargeOption = Annotated[
    float | None, typer.Option(metavar="PER_KW", help="The price of each kW of the peak.")
]
DemandWindowOption = Annotated[
    int | None,
    typer.Option(metavar="N", help="The peak is the highest mean over this long; 5 by default."),
]
BillingDayOption = Annotated[
    int | None,
    typer.Option(metavar="DAY", help="The peak starts anew on this day of each month, not never."),
]


def read_site(path: Path | None, **flags: Any) -> Site:
    """`flags` are by setting; None for one that was not given."""
    settings = read_settings(path) if path else {}
    if not (settings.get("demand_charge_per_kw") or settings.get("demand_charges")):
        # A file with a demand charge of its own means what it would mean to the service.
        settings = {"demand_window_minutes": 5, "billing_day": None} | settings
    given = {name: value for name, value in flags.items() if value is not None}
    names = {name: "--" + name.removesuffix("_per_kw").replace("_", "-") for name in given}
    return to_site(settings | given, path, names)
