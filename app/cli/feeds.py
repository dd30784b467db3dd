"""`driftcharge feeds`."""

import json
import time
from contextlib import suppress
from typing import Annotated, Any
from urllib.parse import quote

import typer

from app.cli.options.reading import ColumnOption, TimezoneOption, UnitOption
from app.cli.options.remote import DEFAULT_URL, KeyOption, SiteOption, UrlOption, connect
from app.client import Client
from app.model.errors import InputError
from app.model.pricing.feeds import Publisher

cli = typer.Typer(help="Have a running service fetch its own prices.", no_args_is_help=True)

WAIT_S, EVERY_S = 20, 0.25
"""How long to wait for a feed's fetch, and how often to check."""
FeedId = Annotated[str, typer.Argument(metavar="ID", help="From `feeds list`.")]
Rate = Annotated[
    float | None,
    typer.Option(help="Site currency per unit of the publisher's. The ECB's rate by default."),
]


@cli.command()
def add(
    kind: Annotated[Publisher, typer.Argument(help="The publisher.")],
    where: Annotated[
        str | None,
        typer.Argument(metavar="[ZONE]", help="The price zone, or a url feed's address."),
    ] = None,
    token: Annotated[
        str | None, typer.Option(envvar="DRIFTCHARGE_FEED_TOKEN", help="The publisher's token.")
    ] = None,
    product: Annotated[str | None, typer.Option(help="Octopus's product code.")] = None,
    forecast: Annotated[bool, typer.Option("--forecast", help="The URL gives forecasts.")] = False,
    exchange_rate: Rate = None,
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    site: SiteOption = "default",
) -> None:
    """Add a feed, and print how its first fetch went."""
    feed = {"kind": kind, "url" if kind == "url" else "zone": where, "token": token}
    feed_rate = {"exchange_rate": exchange_rate}
    reading = {"product": product, "column": column, "unit": unit, "timezone": timezone}
    with connect(url, key, site) as client:
        added = client.call(
            "POST", "/feeds", {**feed, **feed_rate, **reading, "forecast": forecast}
        )
        state = _after_first_fetch(client, added)
    print(_describe(state))
    raise typer.Exit(2 if state["last_error"] else 0)


@cli.command()
def edit(
    feed_id: FeedId,
    settings: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME=VALUE]...", help="Such as zone=NO2; zone= resets it."),
    ] = None,
    token: Annotated[
        str | None, typer.Option(envvar="DRIFTCHARGE_FEED_TOKEN", help="A new token.")
    ] = None,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    site: SiteOption = "default",
) -> None:
    """Change a feed's settings, and print how its next fetch went."""
    patch = dict(map(_setting, settings or [])) | ({"token": token} if token else {})
    with connect(url, key, site) as client:
        changed = client.call("PATCH", f"/feeds/{quote(feed_id, safe='')}", patch)
        state = _after_first_fetch(client, changed)
    print(_describe(state))
    raise typer.Exit(2 if state["last_error"] else 0)


def _setting(pair: str) -> tuple[str, Any]:
    name, equals, value = pair.partition("=")
    if not equals:
        raise InputError(pair, "is not NAME=VALUE, such as zone=NO2")
    if name in ("exchange_rate", "every_minutes", "forecast", "map"):
        with suppress(ValueError):
            return name, json.loads(value)
    return name, value or None


def _after_first_fetch(client: Client, state: dict[str, Any]) -> dict[str, Any]:
    for _ in range(int(WAIT_S / EVERY_S)):
        if state["hours_left"] or state["last_error"]:
            break
        time.sleep(EVERY_S)
        feeds = client.call("GET", "/feeds")["feeds"]
        state = next((feed for feed in feeds if feed["id"] == state["id"]), state)
    return state


def _describe(feed: dict[str, Any]) -> str:
    hours = f"{feed['hours_left']:.1f} hours of prices left"
    parts = feed["id"], feed["zone"] or feed["host"], hours, feed["last_error"], feed["licence"]
    return "  ".join(filter(None, parts))


@cli.command("list")
def list_feeds(
    url: UrlOption = DEFAULT_URL, key: KeyOption = None, site: SiteOption = "default"
) -> None:
    """Show each feed, with its hours of prices left and its last error."""
    with connect(url, key, site) as client:
        lines = map(_describe, client.call("GET", "/feeds")["feeds"])
        print("\n".join(lines) or "The site has no feeds.")


@cli.command()
def remove(
    feed_id: FeedId,
    url: UrlOption = DEFAULT_URL,
    key: KeyOption = None,
    site: SiteOption = "default",
) -> None:
    """Remove a feed. The site keeps the prices that it has."""
    with connect(url, key, site) as client:
        client.call("DELETE", f"/feeds/{quote(feed_id, safe='')}")
