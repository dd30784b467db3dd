"""A backtest's site: a settings file, and the flags that outrank it."""

import json
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from app.files.limits import read_file
from app.model.errors import InputError
from app.model.site import Site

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
    settings = _parse(path) if path else {}
    if not settings.get("demand_charge_per_kw"):
        # A file with a demand charge of its own means what it would mean to the service.
        settings = {"demand_window_minutes": 5, "billing_day": None} | settings
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        return Site.model_validate(settings | given)
    except ValidationError as error:
        fault = error.errors()[0]
        field = ".".join(str(part) for part in fault["loc"])
        is_unknown = fault["type"] == "extra_forbidden"
        cause = "is not a known field" if is_unknown else fault["msg"].removeprefix("Value error, ")
        flag = "--" + field.removesuffix("_per_kw").replace("_", "-")
        where = flag if field in given else f"{path}: {field}" if field else str(path)
        raise InputError(where, cause) from None


def _parse(path: Path) -> dict[str, Any]:
    data = read_file(path)
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        raise InputError(str(path), "is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        settings = json.loads(text) if is_json else tomllib.loads("\n".join(text.splitlines()))
    except (ValueError, RecursionError) as error:
        raise InputError(str(path), f"is not {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(settings, dict):
        raise InputError(str(path), 'must hold settings by name, as in {"limit_kw": 50}')
    return settings
