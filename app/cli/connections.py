"""`driftcharge connections`."""

import typer

from app.cli.options.remote import DEFAULT_URL, KeyOption, UrlOption, connect

cli = typer.Typer(
    help="Connections to meters and other servers, which a restore can leave off.",
    no_args_is_help=True,
)


@cli.command()
def show(url: UrlOption = DEFAULT_URL, key: KeyOption = None) -> None:
    """Say whether a running service calls other servers."""
    _call("GET", url, key)


@cli.command()
def on(url: UrlOption = DEFAULT_URL, key: KeyOption = None) -> None:
    """Switch outside connections on, for every site. Needs a global admin's key."""
    _call("POST", url, key)


def _call(method: str, url: str, key: str | None) -> None:
    with connect(url, key, "default") as client:
        is_on = client.call(method, "/outside-connections")["on"]
    print(f"Outside connections are {'on' if is_on else 'off'}.")
