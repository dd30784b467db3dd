"""Flags and helpers for the commands that talk to a running service."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import httpx
import typer
from rich.console import Console
from rich.table import Column, Table

from app.client import Client
from app.model.errors import InputError

TIMEOUT_S = 120
DEFAULT_URL = "http://127.0.0.1:8000"
UrlOption = Annotated[str, typer.Option(envvar="DRIFTCHARGE_URL", help="The service's address.")]
KeyOption = Annotated[
    str | None,
    typer.Option(envvar=["DRIFTCHARGE_KEY", "DRIFTCHARGE_ADMIN_KEY"], help="An API key."),
]
SiteOption = Annotated[str, typer.Option(metavar="ID", help="The site's id.")]


@contextmanager
def connect(url: str, key: str | None, site: str = "default") -> Iterator[Client]:
    if key and not (key.isascii() and key.isprintable()):
        raise InputError("--key", "may hold only printable ASCII")
    try:
        base = httpx.URL(url)
    except httpx.InvalidURL as error:
        raise InputError("--url", str(error)) from None
    # A proxy from the environment could not reach this machine's own service.
    is_local = base.host in ("127.0.0.1", "localhost", "::1")
    with httpx.Client(base_url=base, timeout=TIMEOUT_S, trust_env=not is_local) as http:
        yield Client(http, key, site)


def print_comparison(policies: list[dict[str, Any]]) -> None:
    headings = ("Cost", "Energy per MWh", "kWh", "Cars short", "Peak kW", "Saving")
    table = Table("Policy", *(Column(text, justify="right") for text in headings), box=None)
    for run in policies:
        table.add_row(
            run["policy"] + (" (live)" if run["live"] else ""),
            f"{run['cost']:,.2f}",
            "" if run["energy_per_mwh"] is None else f"{run['energy_per_mwh']:,.2f}",
            f"{run['energy_kwh']:,.1f}",
            f"{run['cars_short']} of {run['cars']}",
            f"{run['peak_kw']:,.1f}",
            "" if run["saving"] is None else f"{run['saving']:z,.2f}",
        )
    Console().print(table)
